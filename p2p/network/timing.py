"""Network time. Each process logs what its servers sent, and the root plays the logs back on the clocks.

So no message carries a time, and lockstep has the same clock on MPI and simulated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, State, offsets_of
from p2p.config import Config
from p2p.config.network import STANDARD_NETWORKS
from p2p.network.clock import IDLE, Clock, nominal_durations
from p2p.network.geography import Geography
from p2p.network.switch import NO_TIMES, Switch

# A log this long is worth a meeting of the ranks.
_LONG_LOG = 200_000
_OWN = "own"


class _Log(NamedTuple):
    """What the servers of one process did in some rounds."""

    counts: Array  # of messages, by round
    messages: Array  # rows of link and wire bytes
    busy: list[Array]  # seconds of computing, by round and server
    hosted: Array


class Timing:
    """Keeps the clock of `[network]`, and those of a standard LAN and WAN.

    In a simulated asynchronous run the first also decides which messages have arrived, so it cannot wait for a log.
    """

    def __init__(
        self, switch: Switch, hosted: list[int], slowdowns: list[float], config: Config, geography: Geography
    ) -> None:
        self.world = switch.world
        self.config = config
        self.network = config.network
        world, slack = self.world, switch.service.slack
        # Every link of the run gets a number, in the order of its source.
        by_server = world.collect([switch.pairs[span] for span in switch.spans])
        firsts = world.broadcast(offsets_of(np.array([len(pairs) for pairs in by_server], np.int64)))
        self.numbers = np.concatenate([np.arange(firsts[server], firsts[server + 1]) for server in hosted])
        self.hosted = np.array(hosted)
        self.slowdowns = np.array(slowdowns)
        self.drives = slack > 0 and world.transport != "mpi"
        self.clocks: dict[str, Clock] = {}
        if world.is_root:
            links = np.concatenate(by_server)
            for name, network in STANDARD_NETWORKS.items():
                self.clocks[name] = Clock(Geography.uniform(network, world.servers), 0.0, config.seed, slack, links)
            if self.network.takes_time or self.drives:
                self.clocks[_OWN] = Clock(geography, self.network.jitter, config.seed, slack, links)
        self._sent: list[Array] = []
        self._busy: list[Array] = []
        self.logged = 0
        # On the root: the logs of all processes, from the round after `played`.
        self.played = 0
        self._starts = np.zeros(1, np.int64)
        self._messages = np.empty((0, 2), np.int64)
        self._all_busy = IDLE

    @property
    def log_is_long(self) -> bool:
        return self.logged > _LONG_LOG

    def record(self, round: int, sent: Array, links_worked: Callable[[], list[float]]) -> Array:
        """Log a round's rows of link, size and pieces. Return when each arrives, if this clock drives the run."""
        self._sent.append(sent)
        self.logged += len(sent) + 4
        if self.network.compute:
            self._busy.append(self.network.compute * self.slowdowns * links_worked())
        if not self.drives:
            return NO_TIMES
        if self.network.takes_time:
            busy = self._busy[-1][None] if self.network.compute else IDLE
        else:
            busy = nominal_durations(self.config.seed, round, self.slowdowns)
        return self.clocks[_OWN].advance(round, np.array([0, len(sent)]), self._on_the_wire(sent), busy)

    @property
    def now(self) -> Array:
        """Each server's time, if it decides what has arrived."""
        return self.clocks[_OWN].now if self.drives else NO_TIMES

    def _on_the_wire(self, sent: Array) -> Array:
        return np.column_stack([self.numbers[sent[:, 0]], sent[:, 1] + self.network.overhead * sent[:, 2]])

    def collect(self) -> None:
        """Bring the logs to the root. Call it on every process, once all before them is played."""
        counts = np.array([len(sent) for sent in self._sent], np.int64)
        messages = self._on_the_wire(np.concatenate([np.empty((0, 3), np.int64), *self._sent]))
        log = _Log(counts, messages, self._busy, self.hosted)
        logs = list(self.world.exchange({0: log}).values())
        self._sent, self._busy, self.logged = [], [], 0
        if not logs:
            return
        self._starts = offsets_of(np.sum([log.counts for log in logs], axis=0))
        self._messages = np.concatenate([log.messages for log in logs])
        if len(logs) > 1:
            rounds = np.concatenate([np.repeat(np.arange(len(counts)), log.counts) for log in logs])
            self._messages = self._messages[np.lexsort((self._messages[:, 0], rounds))]
        if self.network.compute:
            self._all_busy = np.zeros((len(counts), self.world.servers))
            for log in logs:
                self._all_busy[:, log.hosted] = np.reshape(log.busy, (len(counts), len(log.hosted)))

    def play_until(self, round: int) -> None:
        """On the root, move the clocks to the end of `round`."""
        if not self.clocks or round <= self.played:
            return
        count = round - self.played
        starts, busy = self._starts[: count + 1], self._all_busy[:count]
        messages = self._messages[starts[0] : starts[-1]]
        for name, clock in self.clocks.items():
            if not (name == _OWN and self.drives):
                clock.advance(self.played + 1, starts - starts[0], messages, busy if name == _OWN else IDLE)
        self._starts = self._starts[count:]
        self._all_busy = self._all_busy[count:]
        self.played = round

    @property
    def own(self) -> Clock | None:
        """On the root, the clock of `[network]`, if that takes any time."""
        return self.clocks.get(_OWN) if self.network.takes_time else None

    def columns(self) -> State:
        """Return the trajectory's columns, on the root."""
        if self.own is None:
            return {"network_seconds": math.nan}
        return {"network_seconds": self.own.now.max(), "server_seconds": self.own.spent.copy()}

    def facts(self) -> State:
        """Return what the summary should add, on the root."""
        found: State = {"estimated_seconds": {name: self.clocks[name].now.max() for name in STANDARD_NETWORKS}}
        clock = self.own
        if clock is None:
            return found | {"network_seconds": None}
        found |= {"network_seconds": clock.now.max(), "network_places": clock.geography.names}
        found["network_time"] = dict(zip(("computing", "sending", "waiting"), clock.spent.mean(axis=0)))
        if clock.waited.any():
            source, target = clock.links[np.argmax(clock.waited)]
            found["slowest_link"] = {"source": source, "target": target, "seconds": clock.waited.max()}
        return found

    def by_server(self) -> dict[str, Array]:
        names = ("network_compute_seconds", "network_sending_seconds", "network_waiting_seconds")
        return dict(zip(names, self.own.spent.T)) if self.own else {}

    def state(self) -> dict[str, State]:
        return {name: clock.state() for name, clock in self.clocks.items()}

    def restore(self, round: int, states: dict[str, State]) -> None:
        """On other servers, all go on from the latest time. Format version 1 had no clocks, so its time is NaN."""
        self.played = round
        for name, clock in self.clocks.items():
            state = states.get(name)
            if state and len(state["now"]) == len(clock.now):
                clock.restore(state)
            elif state:
                clock.now[:] = state["now"].max()
            elif name != _OWN:
                clock.now[:] = math.nan
