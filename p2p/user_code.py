"""Users' classes and functions: the text that stands for one in the settings, finding it again, and sending it on."""

import hashlib
import importlib
import io
import marshal
import os
import pickle
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from p2p.errors import InputError, is_installed, place_of, suggest

# By their references: what no import would find, and what another process has sent.
_given: dict[str, Any] = {}


def reference_to(code: Any) -> str:
    """Return `module:name`. What has no such name of its own, like a lambda, gets a number too."""
    module, name = getattr(code, "__module__", None) or "__main__", getattr(code, "__name__", type(code).__name__)
    if getattr(sys.modules.get(module), name, None) is code:
        return f"{module}:{name}"
    stem = f"{module}:{name}#"
    alike = {reference: other for reference, other in _given.items() if reference.startswith(stem)}
    reference = next((reference for reference, other in alike.items() if other is code), f"{stem}{len(alike) + 1}")
    _given[reference] = code
    return reference


def metric_references(metrics: Any) -> Any:
    """Write functions, or a dict of names and functions, as the setting has them: `module:function` or `name=` that."""

    def text_of(metric: Any) -> Any:
        return reference_to(metric) if callable(metric) else metric

    if isinstance(metrics, Mapping):
        return [f"{name}={text_of(metric)}" for name, metric in metrics.items()]
    return [text_of(metric) for metric in (metrics if isinstance(metrics, list | tuple) else [metrics])]


def found_from(folder: Path, reference: str) -> str:
    """Name the module by its path, if it lies in `folder` and the working folder has no such module."""
    label, equals, rest = reference.partition("=") if re.match(r"[^:/]*=", reference) else ("", "", reference)
    module, _, name = rest.rpartition(":")
    file = f"{module.removesuffix('.py')}.py"
    if module and os.path.isfile(folder / file) and (os.sep in file or not os.path.isfile(file)):
        return f"{label}{equals}{os.path.abspath(folder / file)}:{name}"
    return reference


def named_metrics(metrics: Iterable[str]) -> dict[str, str]:
    """Return the reference of each metric, by its name."""
    named: dict[str, str] = {}
    for metric in metrics:
        name, _, reference = (
            metric.partition("=") if re.match(r"[^:]*=", metric) and metric[0] != "/" else ("", "", metric)
        )
        if ":" not in reference:
            raise InputError(f"metrics: {metric!r} is not valid; write module:function")
        name = name or reference.rpartition(":")[2].partition("#")[0]
        if not re.fullmatch(r"[\w -]{1,100}", name):
            raise InputError(
                f"metrics: {name!r} is no name of letters, digits, blanks and dashes; give {{name: function}}"
            )
        if name in named:
            raise InputError(f"metrics: two are called {name!r}; write NAME=module:function")
        named[name] = reference
    return named


def find(reference: str, key: str, directory: str = ".") -> Any:
    """Return what the setting `key` refers to. A module is looked for in `directory` too."""
    if reference in _given:
        return _given[reference]
    module_name, _, name = reference.rpartition(":")
    if "#" in name:
        raise InputError(f"{key}: {reference} was in memory; call p2p.resume(path, {key}=...) with the same")
    module = _imported(module_name.removesuffix(".py"), key, directory)
    if not hasattr(module, name):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{key}: {module.__name__} has no {key.rstrip('s')} {name!r}. {suggest(name, own)}")
    return getattr(module, name)


def _imported(name: str, key: str, directory: str) -> ModuleType:
    home, name = os.path.split(name)
    # A console script does not look in the working directory, where users keep their module.
    folders = [home] if home else [os.path.abspath(directory), os.getcwd()]
    sys.path += [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    try:
        module = importlib.import_module(name)
    except (ImportError, SyntaxError, TypeError) as error:
        raise InputError(f"{key}: cannot import {name!r} from here or PYTHONPATH: {error}{place_of(error)}") from None
    if home and os.path.realpath(getattr(module, "__file__", "")) != os.path.realpath(f"{home}/{name}.py"):
        raise InputError(
            f"{key}: Python finds another module called {name!r} before {home}/{name}.py; rename that file"
        )
    return module


def is_only_here(reference: str) -> bool:
    """Whether another process could not import it."""
    return reference in _given or reference.startswith("__main__:")


def source_digest(reference: str) -> str:
    """Return a digest of the module that a class was imported from; of a script or a notebook, nothing."""
    path = (
        None if is_only_here(reference) else getattr(sys.modules.get(find(reference, "").__module__), "__file__", None)
    )
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if path and not is_installed(path) else ""


def own_modules(module: ModuleType, found: dict[str, ModuleType]) -> dict[str, ModuleType]:
    """Add a user's module to `found`, and those of the user's own that it imports."""
    path = getattr(module, "__file__", None)
    if not path or module.__name__ in (*found, "__main__") or not path.endswith(".py") or is_installed(path):
        return found
    found[module.__name__] = module
    with open(path, errors="replace") as file:
        imported = re.findall(r"(?m)^\s*(?:from|import)\s+([\w.]+)", file.read())
    names = [f"{module.__package__}{name}" if name.startswith(".") else name for name in imported]
    for value in list(vars(module).values()):
        names.append(value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", "")))
    for other in filter(None, map(sys.modules.get, names)):
        own_modules(other, found)
    return found


def packed(codes: dict[str, Any]) -> bytes:
    """Return classes and functions as they are now, with the globals that they use, for another process."""
    if not codes:
        return b""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # Its own way drops the file's name, which a traceback needs.
            if isinstance(value, CodeType):
                return marshal.loads, (marshal.dumps(value),)
            return super().reducer_override(value)

    modules: dict[str, ModuleType] = {}
    for module in filter(None, (sys.modules.get(getattr(code, "__module__", "")) for code in codes.values())):
        own_modules(module, modules)
    registered = cloudpickle.list_registry_pickle_by_value()
    by_value = [module for name, module in modules.items() if name not in registered]
    try:
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        pickler = Pickler(pickled := io.BytesIO())
        pickler.dump(codes)
        return pickled.getvalue()
    except Exception as error:
        raise InputError(
            f"{', '.join(codes)}: cannot be sent to other processes ({error}). Save it in a file of its own, such as "
            "mine.py, and give 'mine:NAME'; or give simulate in place of ranks"
        ) from None
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)


def unpack(codes: bytes) -> None:
    if codes:
        _given.update(pickle.loads(codes))
