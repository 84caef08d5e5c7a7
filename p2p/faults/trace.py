"""Recorded outages or contacts are played back. `p2p.recordings.trace` reads the file."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

from msgspec import Meta

from p2p.errors import InputError
from p2p.faults.base import MOST_EVENTS, Event, Fault, LinkRule, ServerRule

if TYPE_CHECKING:
    from p2p.faults.scene import Pairs, Scene

Time = Annotated[float, Meta(ge=0, le=1e18)]


class Replay(Fault, frozen=True):
    trace: str | None = None
    trace_step: Annotated[float, Meta(gt=0, le=1e18)] | None = None  # the trace's time for one round
    trace_repeat: bool = False
    trace_kind: Literal["contacts", "outages"] | None = None  # whether a span is up or down
    trace_servers: tuple[str, ...] = ()  # the part to play, in the order of our servers
    trace_window: tuple[Time, Time] | None = None

    def check(self) -> None:
        if self.trace is None:
            given = next(key for key in self.__struct_fields__ if getattr(self, key))
            raise InputError(f"faults.{given}: needs faults.trace")
        if self.trace_window and self.trace_window[1] <= self.trace_window[0]:
            raise InputError("faults.trace_window: must end after it starts")
        if len(set(self.trace_servers)) < len(self.trace_servers):
            raise InputError("faults.trace_servers: names a server twice")

    def cuts(self, scene: "Scene", links: "Pairs") -> LinkRule:
        trace = scene.trace
        has_contacts = len(trace.contacts) > 0
        spans = scene.link_spans(trace.contacts if has_contacts else trace.outages, trace.period)

        def rule(round: int, which: Any) -> Any:
            return spans.cover(links.keys[which], round) != has_contacts

        return rule

    def downs(self, scene: "Scene") -> ServerRule | None:
        outages = scene.trace.outages
        own = outages[outages[:, 0] == outages[:, 1], 1:]
        spans = scene.spans(own, scene.trace.period)
        return (lambda now, servers, rounds: spans.cover(servers, rounds)) if len(own) else None

    def events(self, scene: "Scene", rounds: int) -> Iterator[Event]:
        trace = scene.trace
        for shift in range(0, rounds + 1, trace.period or rounds + 1)[: MOST_EVENTS // max(len(trace.outages), 1) + 1]:
            for source, target, start, end in trace.outages[:MOST_EVENTS].tolist():
                kind, target = ("server outage", -1) if source == target else ("outage", target)
                yield Event(kind, start + shift, end + shift, source, target)

    def lasting(self, scene: "Scene", round: int) -> str | None:
        trace = scene.trace
        if trace.period:
            return None
        if ((trace.outages[:, 2] <= round) & (round < trace.outages[:, 3])).any():
            return "an outage of the trace"
        if len(trace.contacts) and round > trace.contacts[:, 3].max():
            return "the silence after the trace's last contact"
        return None
