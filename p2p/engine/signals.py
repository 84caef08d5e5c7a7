"""Requests from outside, for a checkpoint or a stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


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
    usable = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, REQUESTS.notice) for number in signals if usable}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        REQUESTS.stop = False
