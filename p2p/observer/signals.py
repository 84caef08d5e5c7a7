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
_CHECKPOINT, _STOP = b"c", b"s"


class Requests:
    """Set by signals, or through `file` by the process that started the ranks."""

    def __init__(self) -> None:
        self.checkpoint = self.stop = False
        self.file: Path | None = None
        self._read = 0

    def notice(self, number: int, frame: Any) -> None:
        if number == signal.SIGUSR1:
            self.checkpoint = True
        elif self.stop:
            raise KeyboardInterrupt
        else:
            self.stop = True

    def pass_on(self, file: Path) -> None:
        """Add a letter for each request."""
        checkpoint, self.checkpoint = self.checkpoint, False
        if checkpoint or self.stop:
            with open(file, "ab") as letters:
                letters.write(_CHECKPOINT * checkpoint + _STOP * self.stop)

    def read_file(self) -> None:
        """NFS remembers for a minute that a file was missing, but asks anew for its content when it is opened."""
        if self.file:
            with open(self.file, "rb") as letters:
                letters.seek(self._read)
                new = letters.read()
            self._read += len(new)
            self.checkpoint |= _CHECKPOINT in new
            self.stop |= _STOP in new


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
    """Python handles no signal while a kernel runs, and one round can be asked to last for minutes."""
    stops = 0
    with heard, suppress(TimeoutError):
        while numbers := heard.recv(64):
            stops += sum(number in (signal.SIGINT, signal.SIGTERM) for number in numbers)
            heard.settimeout(_PATIENCE if stops > 1 else None)
        return
    os.write(2, b"p2p: interrupted in the middle of a round\n")
    os._exit(1)
