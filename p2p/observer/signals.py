"""Requests from outside, for a checkpoint or a stop."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

# Seconds, after a second request to stop.
_PATIENCE = 2.0


class Requests:
    """Set by signals, or by files in `folder`, where the process that started the ranks puts them."""

    def __init__(self) -> None:
        self.checkpoint = self.stop = False
        self.folder: Path | None = None

    def notice(self, number: int, frame: Any) -> None:
        if number == signal.SIGUSR1:
            self.checkpoint = True
        elif self.stop:
            raise KeyboardInterrupt
        else:
            self.stop = True

    def write_folder(self, folder: Path) -> None:
        if self.checkpoint:
            self.checkpoint = False
            (folder / "checkpoint").touch()
        if self.stop:
            (folder / "stop").touch()

    def read_folder(self) -> None:
        for name in ("checkpoint", "stop") if self.folder else ():
            if (request := Path(str(self.folder), name)).exists():
                request.unlink()
                setattr(self, name, True)


REQUESTS = Requests()


@contextmanager
def listening(*signals: signal.Signals) -> Iterator[None]:
    """Turn signals into requests. A second Ctrl-C does not wait."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, REQUESTS.notice) for number in signals}
    heard, teller = socket.socketpair()
    teller.setblocking(False)
    earlier_teller = signal.set_wakeup_fd(teller.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=_end_if_stuck, args=[heard], daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier_teller)
        teller.close()
        for number, handler in before.items():
            signal.signal(number, handler)
        REQUESTS.stop = False


def _end_if_stuck(heard: socket.socket) -> None:
    """Python handles no signal while a kernel runs, and one round can be asked to last for days."""
    stops = 0
    with heard, suppress(TimeoutError):
        while numbers := heard.recv(64):
            stops += sum(number in (signal.SIGINT, signal.SIGTERM) for number in numbers)
            heard.settimeout(_PATIENCE if stops > 1 else None)
        return
    os.write(2, b"p2p: interrupted in the middle of a round\n")
    os._exit(1)
