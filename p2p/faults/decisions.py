"""The decisions of all faults in force, put together."""

import numpy as np

from p2p.arrays import Array
from p2p.faults.base import MOST_EVENTS, Event, Memory
from p2p.faults.scene import Pairs, Scene
from p2p.faults.table import Faults

# In place of a copy's delay.
DROPPED, NO_COPY = -1, -2
_MOST_LOOKS, _MOST_FLAGS = 300, 1_000_000
_WORST_LAST = ("kept", "checkpoint", "lost")


class ServerFaults:
    """Which servers are down, and what they remember afterwards."""

    def __init__(self, faults: Faults, scene: Scene, only_knowable: bool = False) -> None:
        in_force = [fault for fault in faults.in_force() if fault.can_be_known or not only_knowable]
        self._downs = [rule for fault in in_force if (rule := fault.downs(scene))]
        self._wipes = [wipes for fault in in_force if (wipes := fault.wipes(scene))]
        self.may_fail = bool(self._downs)

    def are_down(self, now: int, servers: Array, rounds: Array | None = None) -> Array:
        """Say it of this round, or of a later one for each server."""
        rounds = np.full(len(servers), now) if rounds is None else rounds
        down = np.zeros(len(servers), bool)
        for rule in self._downs:
            down |= rule(now, servers, rounds)
        return down

    def wiped(self, round: int) -> dict[int, Memory]:
        """Return the servers that lose memory in `round`, and what each comes back with."""
        crashes = [crash for rule in self._wipes for crash in rule(round) if crash[1] != "kept"]
        return dict(sorted(crashes, key=lambda crash: _WORST_LAST.index(crash[1])))


class LinkFaults:
    """What happens to the messages on some directed links."""

    def __init__(self, faults: Faults, scene: Scene, links: Pairs) -> None:
        in_force = faults.in_force()
        self._links, self._servers = links, ServerFaults(faults, scene, only_knowable=True)
        self._known = bool(faults.known)
        self._cuts = [rule for fault in in_force if (rule := fault.cuts(scene, links))]
        self._drops = [rule for fault in in_force if (rule := fault.drops(scene, links))]
        self._repeats = [rule for fault in in_force if (rule := fault.repeats(scene, links))]
        self._delays = [rule for fault in in_force if (rule := fault.delays(scene, links))]

    def are_up(self, round: int) -> Array:
        """Return whether each link is up, and the servers at both its ends. One that has left seems to be."""
        links = self._links
        every_link = np.arange(len(links.keys))
        down = np.zeros(len(every_link), bool)
        for rule in self._cuts:
            down |= rule(round, every_link)
        if self._servers.may_fail:
            down |= self._servers.are_down(round, links.sources) | self._servers.are_down(round, links.targets)
        return ~down

    def fates(self, round: int, which: Array, lateness: Array | None = None) -> Array:
        """Return the delay of the message on each link of `which`, and of its duplicate. It adds to `lateness`."""
        fates = np.zeros((len(which), 2), np.int64)
        if lateness is not None:
            fates += lateness[:, None]
        for rule in self._delays:
            fates += rule(round, which)
        if self._servers.may_fail and not self._known:
            targets = np.repeat(self._links.targets[which], 2)
            fates.ravel()[self._servers.are_down(round, targets, round + fates.ravel())] = DROPPED
        is_repeated = np.zeros(len(which), bool)
        for rule in self._repeats:
            is_repeated |= rule(round, which)
        fates[~is_repeated, 1] = NO_COPY
        for rule in self._drops if self._known else (*self._cuts, *self._drops):
            fates[rule(round, which)] = DROPPED, NO_COPY
        return fates


def fault_events(faults: Faults, scene: Scene, rounds: int) -> list[Event]:
    """List what began by round `rounds`."""
    events = [event for fault in faults.in_force() for event in fault.events(scene, rounds)]
    happened = [event for event in events if event.start <= rounds and event.end > event.start]
    return sorted(happened, key=lambda event: event.start)[:MOST_EVENTS]


def lasting_fault(faults: Faults, scene: Scene, round: int) -> str | None:
    """Name a fault that cuts servers off in `round`, and is not one that comes and goes."""
    return next(filter(None, (fault.lasting(scene, round) for fault in faults.in_force())), None)


def fault_edges(faults: Faults, scene: Scene) -> list[int]:
    """Return the rounds in which the first spans of faults start and end, in order."""
    return sorted({round for fault in faults.in_force() for round in fault.edges(scene) if round > 0})


def share_of_links_up(faults: Faults, scene: Scene, links: Pairs, rounds: int) -> float:
    """Return it over the rounds of a run. Of a long one, some rounds at random stand for all."""
    if not (faults.take_down and len(links.keys) and rounds):
        return 1.0
    most = max(min(_MOST_LOOKS, _MOST_FLAGS // len(links.keys)), 20)
    chosen = np.arange(rounds) if rounds <= most else np.sort(np.random.default_rng(0).integers(rounds, size=most))
    decisions = LinkFaults(faults, scene, links)
    return float(np.mean([decisions.are_up(round + 1).mean() for round in chosen.tolist()]))
