"""A digest of a user's class or function as it is now, with every value that its code can reach by name.

Its source alone will not do: in a notebook, the same source meets other globals from one sweep to the next.
"""

import dis
import hashlib
import importlib.util
import marshal
import sys
from functools import cached_property
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from p2p.errors import is_installed

# Code that uses one of these may read what no name of its own leads to.
_WAYS_OUT = {
    "open", "eval", "exec", "globals", "input", "__import__", "import_module", "modules", "environ", "getenv", "argv",
    "load", "loadtxt", "genfromtxt", "fromfile", "memmap", "load_npz", "loadmat", "mmread", "File", "Path", "getoutput",
    "check_output", "urlopen", "connect", "get_ipython",
}  # fmt: skip
# What Python and its libraries keep on a class or a module for themselves.
_BOOKKEEPING = {
    "__dict__", "__weakref__", "_abc_impl", "__abstractmethods__", "__doc__", "__annotations__", "__slotnames__",
    "__firstlineno__", "__static_attributes__", "__builtins__", "__spec__", "__loader__", "__cached__", "__file__",
    "__path__", "__warningregistry__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__",
}  # fmt: skip


class Unknowable(Exception):
    """The code may depend on something that cannot be looked at. The message says what."""


def fingerprint(code: Any) -> str:
    walk = _Walk()
    try:
        walk.add(code)
    except RecursionError:
        raise Unknowable("uses values that are nested too deeply") from None
    return walk.digest.hexdigest()


def _is_a_users(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return True
    path = getattr(module, "__file__", None)
    return path is not None and not is_installed(path)


def _codes_in(code: CodeType) -> list[CodeType]:
    inner = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    return [code, *(each for constant in inner for each in _codes_in(constant))]


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # The values are kept, so that no id is used twice.
        self._met: dict[int, tuple[int, Any]] = {}

    def _note(self, *facts: Any) -> None:
        self.digest.update(repr(facts).encode())

    def add(self, value: Any) -> None:
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, type(...)):
            return self._note(value)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self._note(str(value.dtype), value.shape, type(value).__name__)
            return self.digest.update(value.tobytes())
        if type(value) is tuple:
            return self._add_all("tuple", value)
        if id(value) in self._met:
            return self._note("again", self._met[id(value)][0])
        self._met[id(value)] = len(self._met), value
        if type(value) in (set, frozenset):
            return self._note("set", sorted(map(fingerprint, value)))
        if type(value) in (list, dict):
            return self._add_all(type(value).__name__, list(value.items()) if isinstance(value, dict) else value)
        if isinstance(value, ModuleType | type | FunctionType):
            return self._add_code(value)
        return self._add_object(value)

    def _add_all(self, kind: str, items: Any) -> None:
        self._note(kind, len(items))
        for item in items:
            self.add(item)

    def _add_code(self, value: Any) -> None:
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        if isinstance(value, FunctionType) and not is_installed(value.__code__.co_filename):
            return self._add_function(value)
        if module and not _is_a_users(module):
            package = sys.modules.get(module.__name__.partition(".")[0])
            version = vars(package).get("__version__") if package else None
            self._note(module.__name__, getattr(value, "__qualname__", ""), str(version))
        elif not isinstance(value, FunctionType):
            members = [(name, member) for name, member in vars(value).items() if name not in _BOOKKEEPING]
            self._add_all(value.__name__, [*getattr(value, "__bases__", ()), *members])
        # A library's wrapper holds what it wraps.
        if isinstance(value, FunctionType) and (hasattr(value, "__wrapped__") or "<locals>" in value.__qualname__):
            self._add_all("wrapped", [getattr(value, "__wrapped__", None), *_cells_of(value)])
        return None

    def _add_function(self, function: FunctionType) -> None:
        codes = _codes_in(function.__code__)
        names = {name for code in codes for name in code.co_names}
        if way_out := min((name for name in names if name in _WAYS_OUT or name.startswith("read_")), default=None):
            raise Unknowable(f"uses `{way_out}` in {function.__qualname__}, and so may read what has changed")
        for code in codes:
            constants = tuple(each for each in code.co_consts if not isinstance(each, CodeType | frozenset))
            bare = code.replace(co_filename="", co_firstlineno=1, co_linetable=b"", co_consts=constants)
            # Version 2 of the format has no marks that depend on what else is in memory.
            self.digest.update(marshal.dumps(bare, 2))
            self._add_all("sets", [each for each in code.co_consts if isinstance(each, frozenset)])
        steps = [step for code in codes for step in dis.get_instructions(code)]
        used = sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})
        self._add_all("globals", [(name, function.__globals__[name]) for name in used if name in function.__globals__])
        self._add_all("imports", [_module(step.argval, function) for step in steps if step.opname == "IMPORT_NAME"])
        self._add_all("own", [function.__defaults__, function.__kwdefaults__, vars(function), *_cells_of(function)])

    def _add_object(self, value: Any) -> None:
        wrapped = {
            staticmethod: ("__func__",), classmethod: ("__func__",), property: ("fget", "fset"),
            cached_property: ("func",), MethodType: ("__func__", "__self__"),
        }  # fmt: skip
        # Numba's functions, and those that `functools` caches.
        names = wrapped.get(type(value)) or next(((n,) for n in ("py_func", "__wrapped__") if hasattr(value, n)), ())
        if names:
            return self._add_all(type(value).__name__, [getattr(value, name) for name in names])
        if isinstance(value, np.ufunc):
            return self._note("ufunc", value.__name__)
        try:
            parts = value.__reduce_ex__(4)
        except Exception:
            raise Unknowable(f"uses a {type(value).__name__}, whose content cannot be compared") from None
        if isinstance(parts, str):
            return self._note(getattr(value, "__module__", ""), parts)
        return self._add_all("object", [*parts[:3], *(None if items is None else list(items) for items in parts[3:5])])


def _cells_of(function: FunctionType) -> list[Any]:
    try:
        return [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise Unknowable(f"uses, in {function.__qualname__}, a variable that has no value yet") from None


def _module(name: str, function: FunctionType) -> Any:
    """Return a module that a function imports when it runs."""
    try:
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        return name if spec and is_installed(spec.origin or "<frozen") else importlib.import_module(name)
    except (ImportError, ValueError):
        raise Unknowable(f"imports {name!r} in {function.__qualname__}, which cannot be looked at") from None
