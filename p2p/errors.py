"""The one error that users can mend, and helpers to word it."""

import difflib
import importlib
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from types import ModuleType, TracebackType

# In a note, of a setting. A call from Python, which prints no notes, warns of these.
IGNORED = "was ignored, as it does not apply to"


class InputError(ValueError):
    """Bad input, config or launch. The command prints the message and exits with status 2.

    Args:
        *args: the message, which names the cause: a file and line, or a key.

    Example:
        >>> try:
        ...     p2p.pagerank("six-page", damping=2)
        ... except p2p.InputError as error:
        ...     print(str(error).partition(".")[0])
        damping: 2 is not valid
    """

    # True once every rank raises it, so that the job can end without an abort.
    shared = False

    def on_every_rank(self) -> "InputError":
        self.shared = True
        return self


class RanksFailed(RuntimeError):
    """Another process has failed. The message says all that is known."""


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
        print("p2p: failed:", traceback_text(error), file=sys.stderr, flush=True)
    return 1


def is_installed(path: str) -> bool:
    """Whether a file is ours, Python's or a library's, and so not one that the user is writing."""
    homes = [os.path.dirname(__file__), *map(sysconfig.get_path, ("stdlib", "purelib", "platlib", "scripts"))]
    return path.startswith(("<frozen", *(home + os.sep for home in homes))) or "site-packages" in path.split(os.sep)


def users_frames(error: BaseException) -> TracebackType | None:
    """Return the traceback from where we first called the user's code, if the error came from there."""
    frames, is_inside = error.__traceback__, False
    while frames:
        is_ours = is_installed(frames.tb_frame.f_code.co_filename)
        if is_inside and not is_ours:
            break
        frames, is_inside = frames.tb_next, is_inside or is_ours
    return frames


def traceback_text(error: BaseException) -> str:
    """Our own frames only hide a mistake in a user's code."""
    return "".join(traceback.format_exception(type(error), error, users_frames(error) or error.__traceback__)).rstrip()


def place_of(error: BaseException) -> str:
    """Name the user's own line from which an error came, if there is one."""
    own = [frame for frame in traceback.extract_tb(users_frames(error)) if not is_installed(frame.filename)]
    return f" ({os.path.basename(own[-1].filename)}, line {own[-1].lineno}, in {own[-1].name})" if own else ""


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
