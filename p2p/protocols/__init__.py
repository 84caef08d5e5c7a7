"""One server's logic for each method, with no I/O in it."""

import importlib
import os
import sys

from p2p.config import Config
from p2p.config.conditions import conditions_of
from p2p.errors import InputError, suggest
from p2p.protocols.base import Protocol
from p2p.protocols.method import Method

BUILT_IN = ("push", "anderson", "gossip", "power", "aggregate", "consensus", "average", "two-state", "trimmed")


def find_method(config: Config, name: str | None = None, directory: str = ".") -> Method:
    """Return the method that `config` asks for, or the built-in one `name` with its settings."""
    protocol = _find_protocol(config, name or config.protocol, directory)
    return protocol.method(protocol, config, conditions_of(config))


def _find_protocol(config: Config, name: str, directory: str) -> type[Protocol]:
    if name in BUILT_IN:
        return importlib.import_module(f"p2p.protocols.{name.replace('-', '_')}").choose(config)
    module_name, _, class_name = name.rpartition(":")
    module_name = module_name.removesuffix(".py")
    if not module_name:
        raise InputError(f"protocol: {name!r} is not valid: {suggest(name, [*BUILT_IN, 'module:Class'])}")
    # A console script does not look in the working directory, where users keep their module.
    sys.path += [
        folder for folder in dict.fromkeys([os.path.abspath(directory), os.getcwd()]) if folder not in sys.path
    ]
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError, TypeError) as error:
        raise InputError(f"protocol: cannot import {module_name!r} from here or PYTHONPATH: {error}") from None
    offered = {
        key: value for key, value in vars(module).items() if isinstance(value, type) and issubclass(value, Protocol)
    }
    if class_name not in offered:
        raise InputError(f"protocol: {module_name} has no protocol {class_name!r}. {suggest(class_name, offered)}")
    found = offered[class_name]
    if found.__abstractmethods__:
        raise InputError(f"protocol: {name} must define {', '.join(sorted(found.__abstractmethods__))}")
    if not hasattr(found, "method"):
        raise InputError(f"protocol: {name} must subclass p2p.PageRankProtocol or p2p.ConsensusProtocol")
    return found
