"""What happens to each message and server: a function of (seed, link, round) alone.

So sender and receiver each work out a link's fate with no message, two protocols can face the very
same faults, and a checkpoint needs no state of the faults.
"""

from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.config.faults import Bursts, Faults
from p2p.jit import FLOATS, INTEGERS, WHOLE_TABLE, kernel
from p2p.network.trace import Trace
from p2p.randomness import BURST, CHURN, DELAY, DUPLICATE, LOSS, step_key, uniform

# In place of a copy's delay.
DROPPED, NO_COPY = -1, -2
_MOST_EVENTS = 10_000


class Event(NamedTuple):
    """A span of rounds in which a server, or its link to a target, was out. -1 is no server."""

    kind: str
    start: int
    end: int
    server: int
    target: int = -1


def _rates(chain: Bursts | None) -> tuple[float, float]:
    return (chain.fail, chain.repair) if chain else (0.0, 1.0)


def _table(rows: Any, columns: int) -> Array:
    return np.array(rows, np.int64).reshape(-1, columns)


class LinkFaults:
    """The faults of some directed links, each a row of a source and a target."""

    def __init__(self, faults: Faults, seed: int, trace: Trace, links: Any) -> None:
        self.faults = faults
        self.seed = seed
        self.links = np.ascontiguousarray(_table(links, 2))
        keys = _keys(self.links)
        self.loss = np.full(len(keys), float(faults.loss))
        for entry in faults.link_loss:
            self.loss[np.isin(keys, _keys(_table(entry.links, 2)))] = entry.loss
        self.outages = _table([(*outage.rounds, outage.period) for outage in faults.outage], 3)
        self.cuts = np.zeros((len(keys), len(faults.outage)), bool)
        for at, outage in enumerate(faults.outage):
            sides = np.full(self.links.shape, -1)
            for side, servers in enumerate(outage.split):
                sides[np.isin(self.links, servers)] = side
            apart = (sides >= 0).all(axis=1) & (sides[:, 0] != sides[:, 1])
            self.cuts[:, at] = apart | np.isin(keys, _keys(_table(outage.links, 2)))
        crashes = _table([(crash.server, crash.server, *crash.rounds) for crash in faults.crash], 4)
        # A server's own spans are listed as those of its link to itself.
        self.spans = _merged_spans(crashes)
        self.replayed = _merged_spans(trace.outages)
        self.contacts = _merged_spans(trace.contacts)
        self.period = trace.period
        self.rates = np.array([faults.duplicate, *_rates(faults.bursts), *_rates(faults.churn)])
        # For each link, its source and its target: a round, and the chain's state then. It only saves time.
        self.known = np.zeros((3 * len(keys), 2), np.int64)

    def delays(self, round: int, which: Array) -> Array:
        """For the links in `which`, the delay of this round's message and of its duplicate."""
        return _delays(
            self.seed, round, *self.faults.delay, which, self.links, self.loss, self.outages, self.cuts, self.spans,
            self.replayed, self.contacts, self.period, self.rates, self.known,
        )  # fmt: skip

    def arriving(self, round: int, link: int) -> list[int]:
        """Return the delay of each copy that gets through."""
        return [delay for delay in self.delays(round, np.array([link]))[0].tolist() if delay >= 0]


def _keys(pairs: Array) -> Array:
    return pairs[:, 0] << 32 | pairs[:, 1]


def _merged_spans(rows: Array) -> Array:
    """Turn rows of source, target, start and end into sorted rows of a key, a start and the latest end so far."""
    spans = np.column_stack([_keys(rows), rows[:, 2:]])
    spans = spans[np.lexsort((spans[:, 1], spans[:, 0]))]
    for same_key in np.split(spans, np.flatnonzero(np.diff(spans[:, 0])) + 1):
        np.maximum.accumulate(same_key[:, 2], out=same_key[:, 2])
    return spans


class ServerFaults:
    """When one server is down, and what it remembers afterwards."""

    def __init__(self, faults: Faults, seed: int, trace: Trace, server: int) -> None:
        self.seed, self.server, self.churn = seed, server, faults.churn
        self.crashes = [crash for crash in faults.crash if crash.server == server]
        self.replayed = _merged_spans(trace.outages[(trace.outages[:, :2] == server).all(axis=1)])
        self.period = trace.period
        self.known = np.zeros(2, np.int64)

    @property
    def may_fail(self) -> bool:
        return bool(self.crashes or self.churn or len(self.replayed))

    def churned(self, round: int) -> bool:
        if self.churn is None:
            return False
        return chain_is_down(self.seed, CHURN, self.server, round, *_rates(self.churn), self.known, True)

    def at(self, round: int) -> tuple[bool, str]:
        """Return whether it is down, and the memory that a crash starting in this round leaves it."""
        current = [crash for crash in self.crashes if crash.rounds[0] <= round < crash.rounds[1]]
        memories = {crash.memory for crash in current if max(crash.rounds[0], 1) == round}
        before, now = self.churned(round - 1), self.churned(round)
        if self.churn and now and not before:
            memories.add(self.churn.memory)
        key = self.server << 32 | self.server
        replayed = len(self.replayed) > 0 and _is_in_span(self.replayed, key, round, self.period)
        memory = next((worst for worst in ("lost", "checkpoint") if worst in memories), "kept")
        return bool(current) or now or replayed, memory


def fault_events(faults: Faults, seed: int, trace: Trace, servers: int, rounds: int) -> list[Event]:
    """List what began by round `rounds`."""
    events: list[tuple] = [("slow", 1, rounds + 1, slow.server, -1) for slow in faults.slow]
    events += [(f"crash, memory {crash.memory}", *crash.rounds, crash.server, -1) for crash in faults.crash]
    for outage in faults.outage:
        start, end = outage.rounds
        for shift in range(0, max(rounds - start + 1, 1), outage.period or rounds + 1)[:_MOST_EVENTS]:
            kind = "outage" if outage.links else "split"
            events += [(kind, start + shift, end + shift, *link) for link in outage.links or [(-1, -1)]]
    for shift in range(0, rounds + 1, trace.period or rounds + 1)[: _MOST_EVENTS // max(len(trace.outages), 1) + 1]:
        for source, target, start, end in trace.outages[:_MOST_EVENTS].tolist():
            kind, target = ("server outage", -1) if source == target else ("outage", target)
            events.append((kind, start + shift, end + shift, source, target))
    if faults.churn:
        for server in range(servers):
            spans = _down_spans(seed, server, rounds, *_rates(faults.churn), _MOST_EVENTS // servers + 1)
            events += [(f"churn, memory {faults.churn.memory}", *span, server, -1) for span in spans.tolist()]
    happened = [event for event in map(Event._make, events) if event.start <= rounds and event.end > event.start]
    return sorted(happened, key=lambda event: event.start)[:_MOST_EVENTS]


def lasting_faults(faults: Faults, seed: int, trace: Trace, servers: int, round: int) -> str | None:
    """Name a fault that cuts servers off in `round`, and is not one that comes and goes."""
    for outage in faults.outage:
        start, end = outage.rounds
        if start <= round and (round < end or 0 < outage.period == end - start):
            return f"the {'outage' if outage.links else 'split'} from round {start:,}"
    for crash in faults.crash:
        if crash.rounds[0] <= round < crash.rounds[1]:
            return f"the crash of server {crash.server}"
    if not trace.period and ((trace.outages[:, 2] <= round) & (round < trace.outages[:, 3])).any():
        return "an outage of the trace"
    if not trace.period and len(trace.contacts) and round > trace.contacts[:, 3].max():
        return "the silence after the trace's last contact"
    if faults.loss == 1 or any(entry.loss == 1 for entry in faults.link_loss):
        return "the loss of every message on a link"
    if faults.bursts and faults.bursts.fail and not faults.bursts.repair:
        return "a burst that is never repaired"
    never_repaired = faults.churn and not faults.churn.repair
    if never_repaired and any(ServerFaults(faults, seed, trace, server).churned(round) for server in range(servers)):
        return "churn that is never repaired"
    return None


@kernel("i8,i8,i8,i8,f8,f8", INTEGERS, "b1")
def chain_is_down(
    seed: int, stream: int, item: int, round: int, fail: float, repair: float, known: Array, remember: bool
) -> bool:
    """Return the state of a two-state Markov chain that is up in round 0.

    One draw a round moves both states. Look back to a draw that sends both to the same place.
    """
    since, down = (known[0], known[1] == 1) if known[0] <= round else (0, False)
    flipped = False
    for step in range(round, since, -1):
        draw = uniform(step_key(seed, stream, step), item)
        if (draw < fail) == (draw < 1 - repair):
            down = draw < fail
            break
        flipped ^= draw < fail
    if remember:
        known[0], known[1] = round, down != flipped
    return down != flipped


@kernel()
def _down_spans(seed: int, server: int, rounds: int, fail: float, repair: float, most: int) -> Array:
    spans = np.empty((most, 2), np.int64)
    count = 0
    known = np.zeros(2, np.int64)
    for round in range(1, rounds + 1):
        was_down = known[1] == 1
        if chain_is_down(seed, CHURN, server, round, fail, repair, known, True):
            if not was_down:
                if count == most:
                    break
                spans[count, 0] = round
                count += 1
            spans[count - 1, 1] = round + 1
    return spans[:count]


@kernel(WHOLE_TABLE, "i8,i8,i8")
def _is_in_span(spans: Array, key: int, round: int, period: int) -> bool:
    round = (round - 1) % period + 1 if period else round
    low, high = 0, len(spans)
    while low < high:
        middle = (low + high) // 2
        if (spans[middle, 0], spans[middle, 1]) <= (key, round):
            low = middle + 1
        else:
            high = middle
    return low > 0 and spans[low - 1, 0] == key and round < spans[low - 1, 2]


@kernel()
def _is_down(
    seed: int,
    server: int,
    round: int,
    spans: Array,
    replayed: Array,
    period: int,
    rates: Array,
    known: Array,
    now: bool,
) -> bool:
    key = server << 32 | server
    if _is_in_span(spans, key, round, 0) or _is_in_span(replayed, key, round, period):
        return True
    return rates[3] > 0 and chain_is_down(seed, CHURN, server, round, rates[3], rates[4], known, now)


@kernel(
    "i8,i8,i8,i8", INTEGERS, WHOLE_TABLE, FLOATS, WHOLE_TABLE, "b1[:,::1]", WHOLE_TABLE,
    WHOLE_TABLE, WHOLE_TABLE, "i8", FLOATS, WHOLE_TABLE,
)  # fmt: skip
def _delays(
    seed: int, round: int, shortest: int, longest: int, which: Array, links: Array, loss: Array, outages: Array,
    cuts: Array, spans: Array, replayed: Array, contacts: Array, trace_period: int, rates: Array, known: Array,
) -> Array:  # fmt: skip
    delays = np.full((len(which), 2), NO_COPY, np.int64)
    lasting = np.zeros(len(outages), np.bool_)
    for at, (start, end, period) in enumerate(outages):
        lasting[at] = round >= start and ((round - start) % period if period else round - start) < end - start
    losses = step_key(seed, LOSS, round)
    duplicates = step_key(seed, DUPLICATE, round)
    lateness = step_key(seed, DELAY, round)
    servers_fail = len(spans) + len(replayed) > 0 or rates[3] > 0
    for row, link in enumerate(which):
        source, target = links[link, 0], links[link, 1]
        item = source << 32 | target
        if servers_fail:
            _is_down(seed, target, round, spans, replayed, trace_period, rates, known[3 * link + 2], True)
            if _is_down(seed, source, round, spans, replayed, trace_period, rates, known[3 * link + 1], True):
                continue
        lost = rates[1] > 0 and chain_is_down(seed, BURST, item, round, rates[1], rates[2], known[3 * link], True)
        for at in range(len(outages)):
            lost |= lasting[at] and cuts[link, at]
        if len(replayed):
            lost |= _is_in_span(replayed, item, round, trace_period)
        if len(contacts):
            lost |= not _is_in_span(contacts, item, round, trace_period)
        if lost or uniform(losses, item) < loss[link]:
            delays[row, 0] = DROPPED
            continue
        for copy in range(1 + (uniform(duplicates, item) < rates[0])):
            delay = shortest + int(uniform(lateness, 2 * item + copy) * (longest - shortest + 1))
            unheard = servers_fail and _is_down(
                seed, target, round + delay, spans, replayed, trace_period, rates, known[3 * link + 2], False
            )
            delays[row, copy] = DROPPED if unheard else delay
    return delays
