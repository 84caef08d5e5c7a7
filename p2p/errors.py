"""The one error that users can mend, and helpers to word it."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input, config or launch. The command prints the message and exits with status 2."""

    # True once every rank raises it, so that the job can end without an abort.
    shared = False

    def on_every_rank(self) -> "InputError":
        self.shared = True
        return self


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


def optional_module(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}: run `pip install {package}`, or install the `all` extra"
        ) from None
