"""The keys of all faults as one table of a config."""

import functools
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import msgspec

from p2p.errors import InputError
from p2p.faults import KINDS
from p2p.faults.base import Fault

Kind = TypeVar("Kind", bound=Fault)


class _Table(msgspec.Struct, frozen=True, omit_defaults=True):
    # "auto" is "sums" wherever messages can be lost or late.
    recovery: Literal["auto", "sums", "none"] = "auto"
    # Both ends know when their link is down. None is true for a trace of contacts, and else false.
    known: bool | None = None

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any: ...

    def of_kind(self, kind: type[Kind]) -> Kind:
        return kind(*(getattr(self, key) for key in kind.__struct_fields__))

    def in_force(self) -> tuple[Fault, ...]:
        return _in_force(self)

    @property
    def take_down(self) -> bool:
        return any(fault.takes_down for fault in self.in_force())

    @property
    def lose_or_repeat(self) -> bool:
        strikes_unseen = any(fault.strikes_unseen for fault in self.in_force())
        return strikes_unseen or self.wipe_memory or (self.take_down and not self.known)

    @property
    def touch_messages(self) -> bool:
        return self.lose_or_repeat or self.take_down or self.delay[1] > 0

    @property
    def need_recovery(self) -> bool:
        return self.recovery == "sums" or (self.recovery == "auto" and (self.lose_or_repeat or self.delay[1] > 0))

    @property
    def memories(self) -> set[str]:
        """What crashed servers come back with."""
        return {crash.memory for crash in self.crash} | ({self.churn.memory} if self.churn else set())

    @property
    def wipe_memory(self) -> bool:
        return bool(self.memories - {"kept"})

    def starting_after(self, round: int) -> list[str]:
        """Return the keys of the timed faults that have not begun by `round`."""
        starts = {key: start for fault in self.in_force() for key, start in fault.starts().items() if start > round}
        return [f"faults.{key}" for key in sorted(starts, key=starts.__getitem__)]

    def check(self) -> None:
        for fault in self.in_force():
            fault.check()

    def check_servers(self, count: int) -> None:
        for key, servers in (named for fault in self.in_force() for named in fault.named_servers()):
            if max(servers, default=0) >= count:
                raise InputError(
                    f"faults.{key}: there is no server {max(servers)}; this run has servers 0 to {count - 1}"
                )


@functools.lru_cache(maxsize=16)
def _in_force(table: _Table) -> tuple[Fault, ...]:
    return tuple(fault for kind in KINDS if (fault := table.of_kind(kind)) != kind())


if TYPE_CHECKING:
    Faults = _Table
else:
    _KEYS = [(key.name, key.type, key.default) for kind in KINDS for key in msgspec.structs.fields(kind)]
    Faults = msgspec.defstruct("Faults", _KEYS, bases=(_Table,), module=__name__)
