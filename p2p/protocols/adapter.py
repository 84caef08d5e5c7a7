"""A user's protocol, as the engine sees it: a protocol of our own, which holds theirs and calls only its hooks."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.shard import Shard
from p2p.problems.exchange import Exchange
from p2p.protocols import authoring
from p2p.protocols.base import ConsensusProtocol, PageRankProtocol, Protocol
from p2p.protocols.own_values import Heard, OwnValues
from p2p.protocols.wire import Inbox, Wire, rows_of

_GIVEN = ("shard", "config", "wire")
_LINKS = ("in_links", "out_links", "loop_weights")
# The engine asks whether a protocol has these, so an adapter gets one only if its author wrote it.
_OPTIONAL = ("current", "links_worked", "error_estimate", "warm_start")


def adapted(authored: type[authoring.Authored], name: str) -> type[Protocol]:
    if authored.__abstractmethods__:
        raise InputError(f"protocol: {name} must define {', '.join(sorted(authored.__abstractmethods__))}")
    if not issubclass(authored, authoring.PageRankProtocol | authoring.ConsensusProtocol):
        raise InputError(f"protocol: {name} must subclass p2p.PageRankProtocol or p2p.ConsensusProtocol")
    hears_each = issubclass(authored, authoring.OwnValues)
    problem = ConsensusProtocol if issubclass(authored, authoring.ConsensusProtocol) else PageRankProtocol
    members: dict[str, Any] = {"authored": authored, "sends": authored.sends}
    members |= {hook: _calling(hook) for hook in _OPTIONAL if _has_own(authored, hook)}
    return type(authored.__name__, (_HearsEach if hears_each else _HearsSums, problem), members)


def _has_own(authored: type, hook: str) -> bool:
    """A number or a property of that name is no hook, and nor is an attribute of an instance."""
    own = inspect.getattr_static(authored, hook)
    is_a_method = callable(own) or isinstance(own, classmethod)
    return is_a_method and own is not inspect.getattr_static(authoring.Authored, hook, None)


def _calling(hook: str) -> Callable[..., Any]:
    def call(self: _Adapter, *arguments: Any) -> Any:
        return inspect.getattr_static(self.authored, hook).__get__(self.own, self.authored)(*arguments)

    return call


class _Adapter(Protocol):
    authored: ClassVar[Any]

    def __init__(self, shard: Shard, config: Config) -> None:
        # Our base classes set a wire, which the author's then replaces.
        self.own: Any = _Unborn()
        super().__init__(shard, config)
        self.own = self.authored(shard, config)
        if not isinstance(getattr(self.own, "wire", None), Wire):
            raise InputError(
                f"protocol: {config.protocol} must call super().__init__(shard, config), and keep its wire"
            )

    @property
    def wire(self) -> Any:
        return self.own.wire

    @wire.setter
    def wire(self, wire: Any) -> None:
        self.own.wire = wire

    def setup(self) -> Exchange[None]:
        before = self.shard
        yield from super().setup()
        if self.shard is not before:
            self.own.shard = self.shard

    def work(self, round: int) -> None:
        self.own.work(round)

    def estimate(self) -> Array:
        return np.asarray(self.own.estimate())

    def restarted(self, round: int) -> None:
        self.own.restarted(round)

    def set_values(self, values: Array) -> None:
        setter = self.authored.set_values if _has_own(self.authored, "set_values") else None
        (setter or authoring.ConsensusProtocol.set_values)(self.own, values)

    def state(self) -> State:
        names = self.own.saved or sorted(vars(self.own).keys() - {*_GIVEN, *(_LINKS if self.hears_each else ())})
        return {name: getattr(self.own, name) for name in names}

    def restore(self, state: State) -> None:
        vars(self.own).update(state)


class _Unborn:
    wire: Wire


class _HearsSums(_Adapter):
    def send(self, round: int) -> Array | None:
        said, wire = self.own.send(round), self.own.wire
        return None if said is None else rows_of(said, wire, len(wire.boundary.out_pages), "send", "an out-slot")

    def receive(self, round: int, inbox: Inbox) -> None:
        self.own.receive(round, inbox._replace(values=inbox.values[:, :-1]) if inbox.named else inbox)


class _HearsEach(_Adapter, OwnValues):
    @property
    def chooses_receivers(self) -> bool:  # type: ignore[override]
        return bool(getattr(self.own, "chooses_receivers", self.authored.chooses_receivers))

    def prepare(self) -> None:
        vars(self.own).update({name: getattr(self, name) for name in _LINKS})
        self.own.prepare()

    def say(self, round: int) -> Any:
        return self.own.say(round)

    def receivers(self, round: int) -> Array:
        return self.own.receivers(round)

    def hear(self, round: int, heard: Heard) -> None:
        self.own.hear(round, heard)
