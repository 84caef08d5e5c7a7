"""Network time. Each process logs what its servers sent, and the root plays the logs back on the clocks.

So no message carries a time, and lockstep has the same clock on MPI and simulated.
"""

import math
from typing import NamedTuple

import numpy as np

from p2p.arrays import Array, State, offsets_of
from p2p.codec.messages import OUTGOING
from p2p.config import Config
from p2p.config.network import STANDARD_NETWORKS
from p2p.network.async_clock import AsyncClock, nominal_durations
from p2p.network.clock import IDLE, Clock
from p2p.network.geography import Geography
from p2p.network.grid import hops_a_round
from p2p.transport.world import World

NO_TIMES = np.empty(0)
# A log this long is worth a meeting of the ranks.
_LONG_LOG = 200_000
_OWN = "own"
# A message that comes within this share of a round after its end is only late by rounding.
_ROUNDING = 1e-6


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
        self,
        world: World,
        config: Config,
        geography: Geography,
        pacing: str,
        pairs: Array,
        slowdowns: list[float],
        runs_free: bool,
    ) -> None:
        """`pairs` has a server and a neighbour for each link of this process."""
        self.world, self.config, self.network, self.pacing = world, config, config.network, pacing
        # The clocks take each hop for a round of their own.
        self.hops_a_round = hops_a_round(config)
        self.lead = config.lead if pacing == "none" else 0
        self.hosted, self.slowdowns = np.array(world.hosted_by(world.rank)), np.array(slowdowns)
        # Every link of the run gets a number, in the order of its source.
        by_server = world.collect(np.split(pairs, pairs[:, 0].searchsorted(self.hosted[1:])))
        firsts = world.broadcast(offsets_of(np.array([len(each) for each in by_server], np.int64)))
        self.numbers = np.concatenate([np.arange(*firsts[server : server + 2]) for server in self.hosted])
        self.drives = self.lead > 0 and world.transport != "mpi"
        # On the root, every link of the run.
        self.links = np.concatenate(by_server or [pairs])
        network, seed, length = self.network, config.seed, (self.network.round or 0.0) / self.hops_a_round
        together = pacing in ("clock", "real-time")
        self.clocks: dict[str, Clock] = {}
        if world.is_root and self.lead and (network.takes_time or self.drives):
            is_free = runs_free and self.drives
            self.clocks[_OWN] = AsyncClock(geography, network.jitter, seed, self.links, length, self.lead, is_free)
        elif world.is_root and network.takes_time:
            self.clocks[_OWN] = Clock(geography, network.jitter, seed, self.links, together, length)
        # What asynchronous servers send depends on their network, so their messages say nothing of another.
        for name, standard in STANDARD_NETWORKS.items() if world.is_root and not self.lead else ():
            self.clocks[name] = Clock(Geography.uniform(standard, world.servers), 0.0, seed, self.links, together, 0.0)
        # In rounds of a set length, how late a message is depends on its sender alone. So each process works that out.
        self._uplinks = Clock(geography, network.jitter, seed, pairs, True, length) if together and length else None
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

    def record(self, round: int, messages: Array, links_worked: list[float] | None) -> tuple[Array, Array | None]:
        """Log a round's messages. Return when each arrives, or by how many rounds it is late, where that decides."""
        self._sent.append(messages)
        self.logged += len(messages) + 4
        if links_worked is not None:
            self._busy.append(self.network.compute * self.slowdowns * links_worked)
        if not (self.drives or self._uplinks):
            return NO_TIMES, None
        busy, one_round = IDLE, np.array([0, len(messages)])
        if links_worked is not None:
            busy = np.zeros((1, self.world.servers))
            busy[0, self.hosted] = self._busy[-1]
        if self._uplinks:
            arrivals = self._uplinks.advance(round, one_round, self._on_the_wire(messages), busy)
            return NO_TIMES, np.ceil(arrivals / self._uplinks.length - round - _ROUNDING).clip(0, 2**53).astype(int)
        if not self.network.takes_time:
            busy = nominal_durations(self.config.seed, round, self.slowdowns)
        return self.clocks[_OWN].advance(round, one_round, self._on_the_wire(messages), busy), None

    @property
    def now(self) -> Array:
        """Each server's time, if it decides what has arrived."""
        return self.clocks[_OWN].now if self.drives else NO_TIMES

    @property
    def driver(self) -> AsyncClock | None:
        """The clock that decides which simulated servers step, and what has come for them."""
        clock = self.clocks.get(_OWN)
        return clock if self.drives and isinstance(clock, AsyncClock) else None

    def uplink_free_at(self, place: int) -> float:
        return float(self._uplinks.now[self.hosted[place]]) if self._uplinks else 0.0

    def restore_uplink(self, place: int, free_at: float) -> None:
        if self._uplinks:
            self._uplinks.now[self.hosted[place]] = free_at

    def _on_the_wire(self, messages: Array) -> Array:
        """Return rows of link and wire bytes. Each piece of a split message has its own overhead."""
        sizes = messages["end"] - messages["start"]
        return np.column_stack([messages["link"], sizes - self.network.overhead * (-sizes // self.world.message_limit)])

    def collect(self) -> None:
        """Bring the logs to the root. Call it on every process, once all before them is played."""
        counts = np.array([len(sent) for sent in self._sent], np.int64)
        messages = self._on_the_wire(np.frombuffer(b"".join([sent.tobytes() for sent in self._sent]), OUTGOING))
        messages[:, 0] = self.numbers[messages[:, 0]]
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
        round *= self.hops_a_round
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
        return {"network_seconds": self.own.seconds_at(self.played), "server_seconds": self.own.spent.copy()}

    def facts(self) -> State:
        """Return what the summary should add, on the root."""
        found: State = {
            "estimated_seconds": {
                name: None if self.lead else self.clocks[name].now.max() for name in STANDARD_NETWORKS
            }
        }
        clock = self.own
        if clock is None:
            return found | {"network_seconds": None}
        found |= {"network_seconds": clock.seconds_at(self.played), "network_places": clock.geography.names}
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
        self.played = round = round * self.hops_a_round
        if self._uplinks:
            self._uplinks.now[:] = round * self._uplinks.length
        for name, clock in self.clocks.items():
            state = states.get(name)
            if state and len(state["now"]) == len(clock.now):
                # Changes of the web may have brought further links, which alters their numbers.
                has_same_links = len(state["waited"]) == len(clock.waited)
                clock.restore(state if has_same_links else {name: state[name] for name in ("now", "spent")})
            elif state:
                clock.now[:] = state["now"].max()
            elif name != _OWN:
                clock.now[:] = math.nan
