"""The one error that users can mend, and helpers to word it."""

import difflib
import importlib
import sys
import traceback
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input, config or launch. The command prints the message and exits with status 2."""

    # True once every rank raises it, so that the job can end without an abort.
    shared = False

    def on_every_rank(self) -> "InputError":
        self.shared = True
        return self


class RanksFailed(RuntimeError):
    """The ranks that we started have failed. The message says all that is known."""


def announce(error: BaseException) -> int:
    """Tell the user of an error, and return the exit status."""
    if isinstance(error, InputError):
        print(f"p2p: error: {error}", file=sys.stderr, flush=True)
        return 2
    if isinstance(error, KeyboardInterrupt | MemoryError):
        print(f"p2p: {'interrupted' if isinstance(error, KeyboardInterrupt) else 'out of memory'}", file=sys.stderr)
    elif isinstance(error, RanksFailed):
        print(f"p2p: failed: {error}", file=sys.stderr, flush=True)
    else:
        print("p2p: failed:", "".join(traceback.format_exception(error)), end="", file=sys.stderr, flush=True)
    return 1


def suggest(name: str, valid: Iterable[str]) -> str:
    """Name the nearest valid spelling, and list all of them when they are few."""
    options = sorted(valid)
    nearest = difflib.get_close_matches(name.lower(), options, 1, 0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = f"Valid: {', '.join(options)}" if len(options) <= 12 or not nearest else ""
    return (hint + listed).strip()


def quoted(text: str) -> str:
    """Quote users' text for a message: short, and with control characters escaped."""
    return repr(text if len(text) <= 100 else text[:97] + "...")


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0].replace("_", "-")
        raise InputError(
            f"{purpose} needs {package}: run `pip install {package}`, or install the `all` extra"
        ) from None
