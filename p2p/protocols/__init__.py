"""One server's logic for each method, with no I/O in it."""

import importlib

from p2p import user_code
from p2p.config import Config
from p2p.config.conditions import conditions_of
from p2p.config.schema import PAGERANK_PROTOCOLS
from p2p.errors import InputError, suggest
from p2p.protocols.base import Protocol
from p2p.protocols.method import Method

BUILT_IN = (*PAGERANK_PROTOCOLS, "consensus", "average", "trimmed")


def find_method(config: Config, name: str | None = None, directory: str = ".") -> Method:
    """Return the method that `config` asks for, or the built-in one `name` with its settings."""
    protocol = _find_protocol(config, name or config.protocol, directory)
    return protocol.method(protocol, config, conditions_of(config))


def _find_protocol(config: Config, name: str, directory: str) -> type[Protocol]:
    if name in BUILT_IN:
        return importlib.import_module(f"p2p.protocols.{name.replace('-', '_')}").choose(config)
    if not name.rpartition(":")[0]:
        raise InputError(f"protocol: {name!r} is not valid: {suggest(name, [*BUILT_IN, 'module:Class'])}")
    found = user_code.find(name, "protocol", directory)
    if isinstance(found, type) and issubclass(found, Protocol):
        return found
    from p2p.protocols.adapter import adapted
    from p2p.protocols.authoring import Authored

    if not (isinstance(found, type) and issubclass(found, Authored)):
        raise InputError(f"protocol: {name} is no protocol; subclass p2p.PageRankProtocol or p2p.ConsensusProtocol")
    return adapted(found, name)
