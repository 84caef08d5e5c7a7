"""The virtual clock: when each server's rounds would end on a given network.

In a round a server computes, puts its messages on its uplink one after another, and waits for the round to end.
"""

import numpy as np

from p2p.arrays import Array, State
from p2p.jit import FLOATS, INTEGERS, TABLE, WHOLE_TABLE, kernel
from p2p.network.geography import Geography
from p2p.randomness import JITTER, step_key, uniform

COMPUTING, SENDING, WAITING = range(3)
IDLE = np.empty((0, 0))


class Clock:
    """Is told the messages of the servers that it times, and so belongs to the network or to the observer."""

    saved: tuple[str, ...] = ("now", "spent", "waited")

    def __init__(
        self, geography: Geography, jitter: float, seed: int, links: Array, together: bool, length: float
    ) -> None:
        """`links` has a row of source and target for each link, sorted.

        A round ends for each server when its own messages have come, or for all `together`: after `length` seconds,
        or with none, when the slowest server and message are done.
        """
        self.geography, self.jitter, self.seed, self.links = geography, jitter, seed, links
        self.together, self.length = together, length
        ends = tuple(geography.places[links.T])
        self.latencies, self.seconds_a_byte = geography.latency[ends], 8 / geography.bandwidth[ends]
        self.now = np.zeros(len(geography.places))
        self.spent = np.zeros((len(self.now), 3))
        # For each link, how long its target has waited for it alone.
        self.waited = np.zeros(len(links))

    def seconds_at(self, round: int) -> float:
        """Return the time, given the round that has just ended. A round of a set length waits for no server."""
        return round * self.length if self.together and self.length else self.now.max()

    def advance(self, first_round: int, starts: Array, messages: Array, busy: Array = IDLE) -> Array:
        """Take some rounds, and return when each message arrives.

        `messages` has rows of link and wire bytes, by round and then by link; `starts` says where each round's
        begin. `busy` has the seconds of computing, by round and server.
        """
        return _advance(
            first_round, starts, messages, busy, self.seed, self.jitter, self.together, self.length, self.links,
            self.latencies, self.seconds_a_byte, self.now, self.spent, self.waited,
        )  # fmt: skip

    def state(self) -> State:
        return {name: getattr(self, name) for name in self.saved}

    def restore(self, state: State) -> None:
        for name in state.keys() & self.saved:
            setattr(self, name, np.array(state[name], getattr(self, name).dtype))


@kernel()
def compute_and_send(
    key: int, messages: Array, busy: Array, jitter: float, links: Array, latencies: Array, seconds_a_byte: Array,
    now: Array, spent: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Take the first two parts of a round. Return when each message leaves, and when it arrives."""
    for server, seconds in enumerate(busy):
        now[server] += seconds
        spent[server, COMPUTING] += seconds
    departures, arrivals = np.empty(len(messages)), np.empty(len(messages))
    for at in range(len(messages)):
        link = messages[at, 0]
        source, sending = links[link, 0], messages[at, 1] * seconds_a_byte[link]
        now[source] += sending
        spent[source, SENDING] += sending
        way = latencies[link]
        if jitter:
            way = max(way + jitter * (2 * uniform(key, source << 32 | links[link, 1]) - 1), 0.0)
        departures[at], arrivals[at] = now[source], now[source] + way
    return departures, arrivals


@kernel()
def wait(server: int, until: float, link: int, now: Array, spent: Array, waited: Array) -> None:
    """Let a server wait for a link, or with -1 for no link."""
    if until > now[server]:
        spent[server, WAITING] += until - now[server]
        if link >= 0:
            waited[link] += until - now[server]
        now[server] = until


@kernel("i8", INTEGERS, WHOLE_TABLE, TABLE, "i8,f8,b1,f8", WHOLE_TABLE, FLOATS, FLOATS, FLOATS, TABLE, FLOATS)
def _advance(
    first_round: int, starts: Array, messages: Array, busy: Array, seed: int, jitter: float, together: bool,
    length: float, links: Array, latencies: Array, seconds_a_byte: Array, now: Array, spent: Array, waited: Array,
) -> Array:  # fmt: skip
    arrivals = np.empty(len(messages))
    slowest = latencies.argmax() if len(links) else -1
    for step in range(len(starts) - 1):
        round, start, end, began = first_round + step, starts[step], starts[step + 1], now.max()
        _, arrivals[start:end] = compute_and_send(
            step_key(seed, JITTER, round), messages[start:end], busy[step] if len(busy) else now[:0], jitter, links,
            latencies, seconds_a_byte, now, spent,
        )  # fmt: skip
        if length:
            until = round * length
        elif together:
            # Silence cannot be told from a message that is on its way, so even a silent round takes a latency.
            until, link = began + (latencies[slowest] if len(links) else 0.0), slowest
            for at in range(start, end):
                until, link = (arrivals[at], messages[at, 0]) if arrivals[at] > until else (until, link)
            if until > now.max():
                wait(links[link, 1], until, link, now, spent, waited)
            until = now.max()
        else:
            deadlines, last_links = np.zeros(len(now)), np.zeros(len(now), np.int64)
            for at in range(start, end):
                target = links[messages[at, 0], 1]
                if arrivals[at] > deadlines[target]:
                    deadlines[target], last_links[target] = arrivals[at], messages[at, 0]
            for server in range(len(now)):
                wait(server, deadlines[server], last_links[server], now, spent, waited)
            continue
        for server in range(len(now)):
            wait(server, until, -1, now, spent, waited)
    return arrivals
