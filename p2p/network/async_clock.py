"""The virtual clock of asynchronous servers, each of which goes its own way."""

import numpy as np

from p2p.arrays import Array, State
from p2p.jit import FLAGS, FLOATS, TABLE, WHOLE_TABLE, kernel
from p2p.network.clock import IDLE, Clock, compute_and_send, wait
from p2p.network.geography import Geography
from p2p.randomness import JITTER, SPEED, step_key, uniform

# Columns of a message that its receiver has not read. `_STEPS` are those that the receiver has taken since it left.
_LINK, _DEPARTURE, _ARRIVAL, _STEPS = range(4)


class AsyncClock(Clock):
    """After a step, a server waits for news, but only a while if none is on its way.

    It also waits for any message that left `lead` of its steps ago. If servers run `free`, one that is ahead in time
    sits rounds out until the others are level with it. Else all step in every round.
    """

    saved = (*Clock.saved, "unread_messages")

    def __init__(
        self, geography: Geography, jitter: float, seed: int, links: Array, length: float, lead: int, free: bool
    ) -> None:
        super().__init__(geography, jitter, seed, links, False, length)
        self._lead, self._free = lead, free
        self.unread_messages = np.empty((0, 4))
        self._all = np.ones(len(self.now), bool)
        # How long a round would take at least, in lockstep.
        self.pace = max(self.latencies.max(initial=0), length)

    def stepping(self, round: int) -> Array:
        """Return which servers take a step in `round`. Half do if they may, so a round is about a step."""
        if not self._free:
            return self._all
        least_latency = self.latencies.min() if len(self.links) else 0.0
        earliest, median = self.now.min(), np.sort(self.now)[len(self.now) // 2]
        # Servers that take short steps, as they are fast or near each other, must not be left behind in time.
        most_ahead = self.pace / 2 if least_latency < self.pace / 2 else max(self.pace, 2 * earliest / round)
        return self.now <= max(earliest + least_latency, min(median, earliest + most_ahead))

    def advance(self, first_round: int, starts: Array, messages: Array, busy: Array = IDLE) -> Array:
        arrivals = np.empty(len(messages))
        for step in range(len(starts) - 1):
            sent = slice(starts[step], starts[step + 1])
            stepping = self.stepping(first_round + step)
            arrivals[sent], self.unread_messages = _advance(
                step_key(self.seed, JITTER, first_round + step), messages[sent],
                busy[step] * stepping if len(busy) else self.now[:0], stepping, self.jitter, self.length, self.pace,
                self._lead, self._free, self.links, self.latencies, self.seconds_a_byte, self.now, self.spent,
                self.waited, self.unread_messages,
            )  # fmt: skip
        return arrivals

    def restore(self, state: State) -> None:
        super().restore(state)
        if "unread" in state:
            # Format version 2 kept neither departures nor steps.
            links, arrivals = state["unread_links"], state["unread"]
            self.unread_messages = np.column_stack([links, arrivals * 0, arrivals, arrivals * 0])


@kernel("i8,i8", FLOATS)
def nominal_durations(seed: int, round: int, slowdowns: Array) -> Array:
    """With no network given, asynchronous servers differ by seeded speeds alone. The unit is a typical round."""
    speeds, luck = step_key(seed, SPEED, 0), step_key(seed, SPEED, round)
    durations = np.empty((1, len(slowdowns)))
    for server, slowdown in enumerate(slowdowns):
        durations[0, server] = slowdown * (0.75 + 0.5 * uniform(speeds, server)) * (0.5 + uniform(luck, server))
    return durations


@kernel("i8", WHOLE_TABLE, FLOATS, FLAGS, "f8,f8,f8,i8,b1", WHOLE_TABLE, FLOATS, FLOATS, FLOATS, TABLE, FLOATS, TABLE)
def _advance(
    key: int, messages: Array, busy: Array, stepping: Array, jitter: float, length: float, pace: float, lead: int,
    free: bool, links: Array, latencies: Array, seconds_a_byte: Array, now: Array, spent: Array, waited: Array,
    unread: Array,
) -> tuple[Array, Array]:  # fmt: skip
    began, fresh = now.copy(), np.zeros((len(messages), 4))
    fresh[:, _LINK] = messages[:, 0]
    departures, arrivals = compute_and_send(key, messages, busy, jitter, links, latencies, seconds_a_byte, now, spent)
    fresh[:, _DEPARTURE], fresh[:, _ARRIVAL] = departures, arrivals
    unread = np.concatenate((unread, fresh))
    # For each server: the message that it waits for, and whether that is overdue.
    awaited, is_overdue = np.full(len(now), -1), np.zeros(len(now), np.bool_)
    for at, message in enumerate(unread):
        server = links[int(message[_LINK]), 1]
        # A straggler's message holds nobody up before it has left.
        if not stepping[server] or (free and message[_DEPARTURE] > now[server] + pace):
            continue
        message[_STEPS] += 1
        earlier = awaited[server] < 0 or message[_ARRIVAL] < unread[awaited[server], _ARRIVAL]
        if message[_STEPS] > lead and (not is_overdue[server] or not earlier):
            awaited[server], is_overdue[server] = at, True
        elif earlier and not is_overdue[server]:
            awaited[server] = at
    latest = now.max()
    for server in np.flatnonzero(stepping):
        if awaited[server] >= 0 and (is_overdue[server] or not length):
            wait(server, unread[awaited[server], _ARRIVAL], int(unread[awaited[server], _LINK]), now, spent, waited)
        elif not length:
            # Time must pass even where nothing else takes any.
            wait(server, now[server] + pace if pace or now[server] > began[server] else latest, -1, now, spent, waited)
        wait(server, began[server] + length, -1, now, spent, waited)
    is_left = np.empty(len(unread), np.bool_)
    for at, message in enumerate(unread):
        is_left[at] = message[_ARRIVAL] > now[links[int(message[_LINK]), 1]]
    return arrivals, unread[is_left]
