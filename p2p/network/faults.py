"""What happens to each message and server: a function of (seed, link, round) alone.

So sender and receiver each work out a link's fate with no message, two protocols can face the very
same faults, and a checkpoint needs no state of the faults.
"""

from typing import Any, NamedTuple

import numpy as np

from p2p.arrays import Array
from p2p.config.faults import Bursts, Faults
from p2p.jit import FLOATS, INTEGERS, kernel
from p2p.randomness import BURST, CHURN, DELAY, DUPLICATE, LOSS, step_key, uniform

# In place of a copy's delay.
DROPPED, NO_COPY = -1, -2
_ROWS = "i8[:,::1]"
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
    """The faults of some directed links."""

    def __init__(self, faults: Faults, seed: int, trace: Array, links: list[tuple[int, int]]) -> None:
        self.faults, self.seed, self.links = faults, seed, _table(links, 2)
        special = {link: entry.loss for entry in faults.link_loss for link in entry.links}
        self.loss = np.array([special.get(link, faults.loss) for link in links], np.float64)
        outages = []
        for outage in faults.outage:
            side = {server: at for at, servers in enumerate(outage.split) for server in servers}
            for at, (source, target) in enumerate(links):
                apart = source in side and target in side and side[source] != side[target]
                if apart or (source, target) in outage.links:
                    outages.append((at, *outage.rounds, outage.period))
        replayed = [
            np.column_stack([np.full(len(rows), at), rows[:, 2:], np.zeros(len(rows), np.int64)])
            for at, link in enumerate(links)
            if len(rows := trace[(trace[:, :2] == link).all(axis=1)])
        ]
        self.outages = np.concatenate([_table(outages, 4), *replayed])
        self.crashes = _table([(crash.server, *crash.rounds) for crash in faults.crash], 3)
        self.rates = np.array([faults.duplicate, *_rates(faults.bursts), *_rates(faults.churn)])
        # For each link, its source and its target: a round, and the chain's state then. It only saves time.
        self.known = np.zeros((3 * len(links), 2), np.int64)

    def delays(self, round: int) -> list[list[int]]:
        """For each link, the delay of this round's message and of its duplicate."""
        return _delays(
            self.seed, round, *self.faults.delay, self.links, self.loss, self.outages, self.crashes, self.rates,
            self.known,
        ).tolist()  # fmt: skip


class ServerFaults:
    """When one server is down, and what it remembers afterwards."""

    def __init__(self, faults: Faults, seed: int, server: int) -> None:
        self.seed, self.server, self.churn = seed, server, faults.churn
        self.crashes = [crash for crash in faults.crash if crash.server == server]
        self.known = np.zeros(2, np.int64)

    def churned(self, round: int) -> bool:
        if self.churn is None:
            return False
        return _chain_is_down(self.seed, CHURN, self.server, round, *_rates(self.churn), self.known, True)

    def at(self, round: int) -> tuple[bool, str]:
        """Return whether it is down, and the memory that a crash starting in this round leaves it."""
        current = [crash for crash in self.crashes if crash.rounds[0] <= round < crash.rounds[1]]
        memories = {crash.memory for crash in current if max(crash.rounds[0], 1) == round}
        before, now = self.churned(round - 1), self.churned(round)
        if self.churn and now and not before:
            memories.add(self.churn.memory)
        return bool(current) or now, next((worst for worst in ("lost", "checkpoint") if worst in memories), "kept")


def fault_events(faults: Faults, seed: int, trace: Array, servers: int, rounds: int) -> list[Event]:
    """List what began by round `rounds`."""
    events: list[tuple] = [("slow", 1, rounds + 1, slow.server, -1) for slow in faults.slow]
    events += [(f"crash, memory {crash.memory}", *crash.rounds, crash.server, -1) for crash in faults.crash]
    for outage in faults.outage:
        start, end = outage.rounds
        for shift in range(0, max(rounds - start + 1, 1), outage.period or rounds + 1)[:_MOST_EVENTS]:
            kind = "outage" if outage.links else "split"
            events += [(kind, start + shift, end + shift, *link) for link in outage.links or [(-1, -1)]]
    events += [("outage", *row[2:], *row[:2]) for row in trace[:_MOST_EVENTS].tolist()]
    if faults.churn:
        for server in range(servers):
            spans = _down_spans(seed, server, rounds, *_rates(faults.churn), _MOST_EVENTS // servers + 1)
            events += [(f"churn, memory {faults.churn.memory}", *span, server, -1) for span in spans.tolist()]
    happened = [event for event in map(Event._make, events) if event.start <= rounds and event.end > event.start]
    return sorted(happened, key=lambda event: event.start)[:_MOST_EVENTS]


def lasting_faults(faults: Faults, seed: int, trace: Array, servers: int, round: int) -> str | None:
    """Name a fault that cuts servers off in `round`, and is not one that comes and goes."""
    for outage in faults.outage:
        start, end = outage.rounds
        if start <= round and (round < end or 0 < outage.period == end - start):
            return f"the {'outage' if outage.links else 'split'} from round {start:,}"
    for crash in faults.crash:
        if crash.rounds[0] <= round < crash.rounds[1]:
            return f"the crash of server {crash.server}"
    if ((trace[:, 2] <= round) & (round < trace[:, 3])).any():
        return "an outage of the trace"
    if faults.loss == 1 or any(entry.loss == 1 for entry in faults.link_loss):
        return "the loss of every message on a link"
    if faults.bursts and faults.bursts.fail and not faults.bursts.repair:
        return "a burst that is never repaired"
    never_repaired = faults.churn and not faults.churn.repair
    if never_repaired and any(ServerFaults(faults, seed, server).churned(round) for server in range(servers)):
        return "churn that is never repaired"
    return None


@kernel("i8,i8,i8,i8,f8,f8", INTEGERS, "b1")
def _chain_is_down(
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
    spans, count, known = np.empty((most, 2), np.int64), 0, np.zeros(2, np.int64)
    for round in range(1, rounds + 1):
        was_down = known[1] == 1
        if _chain_is_down(seed, CHURN, server, round, fail, repair, known, True):
            if not was_down:
                if count == most:
                    break
                spans[count, 0] = round
                count += 1
            spans[count - 1, 1] = round + 1
    return spans[:count]


@kernel()
def _is_down(seed: int, server: int, round: int, crashes: Array, rates: Array, known: Array, now: bool) -> bool:
    for crashed, start, end in crashes:
        if crashed == server and start <= round < end:
            return True
    return rates[3] > 0 and _chain_is_down(seed, CHURN, server, round, rates[3], rates[4], known, now)


@kernel("i8,i8,i8,i8", _ROWS, FLOATS, _ROWS, _ROWS, FLOATS, _ROWS)
def _delays(
    seed: int, round: int, shortest: int, longest: int,
    links: Array, loss: Array, outages: Array, crashes: Array, rates: Array, known: Array,
) -> Array:  # fmt: skip
    delays = np.full((len(links), 2), NO_COPY, np.int64)
    cut = np.zeros(len(links), np.bool_)
    for link, start, end, period in outages:
        cut[link] |= round >= start and ((round - start) % period if period else round - start) < end - start
    for link, (source, target) in enumerate(links):
        item = source << 32 | target
        _is_down(seed, target, round, crashes, rates, known[3 * link + 2], True)
        if _is_down(seed, source, round, crashes, rates, known[3 * link + 1], True):
            continue
        in_burst = rates[1] > 0 and _chain_is_down(seed, BURST, item, round, rates[1], rates[2], known[3 * link], True)
        if cut[link] or in_burst or uniform(step_key(seed, LOSS, round), item) < loss[link]:
            delays[link, 0] = DROPPED
            continue
        for copy in range(1 + (uniform(step_key(seed, DUPLICATE, round), item) < rates[0])):
            delay = shortest + int(uniform(step_key(seed, DELAY, round), 2 * item + copy) * (longest - shortest + 1))
            unheard = _is_down(seed, target, round + delay, crashes, rates, known[3 * link + 2], False)
            delays[link, copy] = DROPPED if unheard else delay
    return delays
