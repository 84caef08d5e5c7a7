"""The virtual clock: when each server's rounds would end on a given network.

In a round a server computes, puts its messages on its uplink one after another, and waits for the round to end.
"""

from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, State
from p2p.jit import FLOATS, INTEGERS, TABLE, WHOLE_TABLE, kernel
from p2p.network.geography import Geography
from p2p.randomness import JITTER, SPEED, step_key, uniform

COMPUTING, SENDING, WAITING = range(3)
IDLE = np.empty((0, 0))
_SAVED = ("now", "spent", "waited", "deadlines", "last_senders", "unread", "unread_links")


class Beat(NamedTuple):
    """When a round ends. By default, for each server when its own messages have come."""

    together: bool = False  # for all servers at once
    length: float = 0.0  # after this many seconds. With none, when the slowest server and message are done
    lead: int = 0  # asynchronous servers wait only for the messages of this many rounds before


class Clock:
    """Is told the messages of the servers that it times, and so belongs to the network or to the observer."""

    def __init__(self, geography: Geography, jitter: float, seed: int, beat: Beat, links: Array) -> None:
        """`links` has a row of source and target for each link, sorted."""
        self.geography, self.jitter, self.seed, self.beat, self.links = geography, jitter, seed, beat, links
        self.seconds_a_byte = 8 / geography.bandwidth
        servers = len(geography.places)
        latencies = geography.latency[tuple(geography.places[links.T])]
        self.slowest_link = int(latencies.argmax()) if len(links) else -1
        self.now = np.zeros(servers)
        self.spent = np.zeros((servers, 3))
        # For each link, how long its target has waited for it alone.
        self.waited = np.zeros(len(links))
        # For the last rounds and each server: when that round's messages for it are all there, and the last one's link.
        self.deadlines = np.zeros((beat.lead + 1, servers))
        self.last_senders = np.zeros((beat.lead + 1, servers), np.int64)
        # The messages that an asynchronous server has not yet read: their times of arrival, and links.
        self.unread, self.unread_links = np.empty(0), np.empty(0, np.int64)

    def seconds_at(self, round: int) -> float:
        """Return the time, given the round that has just ended. A round of a set length waits for no server."""
        return round * self.beat.length if self.beat.together and self.beat.length else self.now.max()

    def advance(self, first_round: int, starts: Array, messages: Array, busy: Array = IDLE) -> Array:
        """Take some rounds, and return when each message arrives.

        `messages` has rows of link and wire bytes, by round and then by link; `starts` says where each round's
        begin. `busy` has the seconds of computing, by round and server.
        """
        geography = self.geography
        arrivals, self.unread, self.unread_links = _advance(
            first_round, starts, messages, busy, self.seed, self.jitter, self.beat.together, self.beat.length,
            self.slowest_link, self.links, geography.places, geography.latency, self.seconds_a_byte, self.now,
            self.spent, self.waited, self.deadlines, self.last_senders, self.unread, self.unread_links,
        )  # fmt: skip
        return arrivals

    def state(self) -> State:
        return {name: getattr(self, name) for name in _SAVED}

    def restore(self, state: State) -> None:
        for name in _SAVED:
            setattr(self, name, np.array(state[name], getattr(self, name).dtype))


@kernel("i8,i8", FLOATS)
def nominal_durations(seed: int, round: int, slowdowns: Array) -> Array:
    """With no network given, asynchronous servers differ by seeded speeds alone. The unit is a typical round."""
    speeds, luck = step_key(seed, SPEED, 0), step_key(seed, SPEED, round)
    durations = np.empty((1, len(slowdowns)))
    for server, slowdown in enumerate(slowdowns):
        durations[0, server] = slowdown * (0.75 + 0.5 * uniform(speeds, server)) * (0.5 + uniform(luck, server))
    return durations


@kernel(
    "i8", INTEGERS, WHOLE_TABLE, TABLE, "i8,f8,b1,f8,i8", WHOLE_TABLE, INTEGERS, TABLE,
    TABLE, FLOATS, TABLE, FLOATS, TABLE, WHOLE_TABLE, FLOATS, INTEGERS,
)  # fmt: skip
def _advance(
    first_round: int, starts: Array, messages: Array, busy: Array, seed: int, jitter: float, together: bool,
    length: float, slowest_link: int, links: Array, places: Array, latency: Array, seconds_a_byte: Array, now: Array,
    spent: Array, waited: Array, deadlines: Array, last_senders: Array, unread: Array, unread_links: Array,
) -> tuple[Array, Array, Array]:  # fmt: skip
    arrivals, window = np.empty(len(messages)), len(deadlines)
    for step in range(len(starts) - 1):
        round, start, end, began = first_round + step, starts[step], starts[step + 1], now.max()
        for server in range(busy.shape[1]):
            now[server] += busy[step, server]
            spent[server, COMPUTING] += busy[step, server]
        newest = round % window
        oldest = (round + 1) % window
        key = step_key(seed, JITTER, round)
        deadlines[newest] = 0
        for at in range(start, end):
            link = messages[at, 0]
            source, target = links[link, 0], links[link, 1]
            sending = messages[at, 1] * seconds_a_byte[places[source], places[target]]
            now[source] += sending
            spent[source, SENDING] += sending
            way = latency[places[source], places[target]]
            if jitter:
                way = max(way + jitter * (2 * uniform(key, source << 32 | target) - 1), 0.0)
            arrivals[at] = now[source] + way
            if arrivals[at] > deadlines[newest, target]:
                deadlines[newest, target] = arrivals[at]
                last_senders[newest, target] = link
        if length:
            _all_wait(round * length, now, spent)
        elif together:
            # Silence cannot be told from a message that is on its way, so even a silent round takes a latency.
            last = deadlines[0].argmax()
            until, link = deadlines[0, last], last_senders[0, last]
            if slowest_link >= 0:
                least = began + latency[places[links[slowest_link, 0]], places[links[slowest_link, 1]]]
                until, link = (until, link) if until >= least else (least, slowest_link)
                if until > now.max():
                    _wait(links[link, 1], until, link, now, spent, waited)
            _all_wait(now.max(), now, spent)
        elif window > 1:
            unread = np.concatenate((unread, arrivals[start:end]))
            unread_links = np.concatenate((unread_links, messages[start:end, 0]))
            _wait_for_news(unread, unread_links, links, now, spent, waited)
        for server in range(0 if together else len(now)):
            _wait(server, deadlines[oldest, server], last_senders[oldest, server], now, spent, waited)
        if window > 1:
            on_the_way = unread > now[links[:, 1][unread_links]]
            unread, unread_links = unread[on_the_way], unread_links[on_the_way]
    return arrivals, unread, unread_links


@kernel()
def _all_wait(until: float, now: Array, spent: Array) -> None:
    for server in range(len(now)):
        spent[server, WAITING] += max(until - now[server], 0.0)
        now[server] = max(now[server], until)


@kernel()
def _wait(server: int, until: float, link: int, now: Array, spent: Array, waited: Array) -> None:
    if until > now[server]:
        spent[server, WAITING] += until - now[server]
        waited[link] += until - now[server]
        now[server] = until


@kernel()
def _wait_for_news(unread: Array, unread_links: Array, links: Array, now: Array, spent: Array, waited: Array) -> None:
    """An asynchronous server does not take a round again on no news, if some is on its way."""
    first = np.full(len(now), -1)
    for at, link in enumerate(unread_links):
        server = links[link, 1]
        if first[server] < 0 or unread[at] < unread[first[server]]:
            first[server] = at
    for server, at in enumerate(first):
        if at >= 0:
            _wait(server, unread[at], unread_links[at], now, spent, waited)
