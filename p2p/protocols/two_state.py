"""Two-state gossip (after Suzuki and Ishii): PageRank by random updates, with no time average.

A page holds its value x, and the mass z that it has yet to pass on. Both start at m v. When it wakes, it sends
(1-m) z along its links, and each receiver adds what it gets to both. The error falls geometrically.
"""

import numpy as np

from p2p.arrays import Array, offsets_of
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.graph.shard import Shard
from p2p.jit import FLAGS, FLOATS, INTEGERS, WHOLE_TABLE, kernel
from p2p.problems.base import Inspection
from p2p.problems.exchange import Exchange, Tally
from p2p.protocols.base import PageRankProtocol, Protocol
from p2p.protocols.following import Following
from p2p.protocols.lookup import locate, lookup_table
from p2p.protocols.method import PageRankMethod
from p2p.protocols.stop_tests import Residual, ResidualTest
from p2p.protocols.wire import Inbox
from p2p.randomness import WAKE, pick, step_key, uniforms

# A waking group passes mass round inside itself until this share of it is left.
_LEFT_IN_A_GROUP = 1e-14
_WAYS = f"{INTEGERS},{INTEGERS},{FLOATS},{FLAGS},{FLOATS}"


class TwoStateMethod(PageRankMethod):
    stop_test = ResidualTest
    takes_page_links = takes_mirrors = True

    def inspect(self, graph: Graph) -> Inspection:
        if self.config.initial or graph.initial is not None:
            raise InputError("initial: two-state starts from the teleport vector, and takes no other")
        return super().inspect(graph)

    def caveats(self) -> list[str]:
        lost = "two-state cannot mend a loss of memory: mass is lost or sent twice, for good; the bound still holds"
        return [lost, *super().caveats()] if self.conditions.forgets else super().caveats()


class GroupMethod(TwoStateMethod):
    uses_groups = True


class TwoState(Following, PageRankProtocol):
    """Each page wakes with a chance in each round; or in each step of a window, one page does.

    Mass for a link that is down waits for it.
    """

    method = TwoStateMethod
    sends = "mass"
    saved = ("x", "z", "held")
    saved_by_page = ("x", "z")
    saved_when_live = ("owed", "received")

    def __init__(self, shard: Shard, config: Config) -> None:
        super().__init__(shard, config)
        self.x = (1 - config.damping) * shard.teleport
        self.z = self.x.copy()
        # On a live shard: what changes add to each out-slot's next message, and all that each in-slot has brought.
        self.owed, self.received = np.zeros(shard.out_slots), np.zeros(len(shard.boundary.in_pages))
        self.links_taken = 0
        self._lay_out()

    def _lay_out(self) -> None:
        shard, config = self.shard, self.config
        sources, targets = shard.link_ends()
        self.order = np.argsort(sources, kind="stable")
        self.offsets = offsets_of(shard.out_degree)
        self.targets = targets[self.order]
        self.shares = (config.damping * shard.scale[sources] * shard.link_weights())[self.order]

    def follow(self, shard: Shard) -> None:
        """Each page has passed on x - z so far. Give or take what that would have brought along the new links."""
        old, damping = self.shard, self.config.damping
        before, after = (damping * each.scale * (self.x - self.z) for each in (old, shard))
        owed = self.out_rows_for(shard, self.owed - old.to_other_servers(before))
        self.owed = owed + shard.to_other_servers(after)
        self.received = self.in_rows_for(shard, self.received)
        taken_back = self.received * np.repeat(self.newly_gone(shard), np.diff(shard.boundary.in_offsets))
        gained = shard.to_own_pages(after) - old.to_own_pages(before) - shard.from_other_servers(taken_back)
        gained += (1 - damping) * (shard.teleport - old.teleport)
        self.x += gained
        self.z += gained
        self.move_to(shard)
        self._lay_out()

    def units(self) -> Array:
        """Return what each page wakes with: the number of its group, or its own."""
        return self.shard.pages

    def setup(self) -> Exchange[None]:
        shard, units = self.shard, self.units()
        self.up = self.hazards.watch(np.repeat(shard.pages, shard.out_degree), shard.known_pages[self.targets])
        self.held = np.zeros(len(self.up))
        self.members = np.argsort(units, kind="stable")
        numbers, starts = np.unique(units[self.members], return_index=True)
        self.places = lookup_table(numbers.astype(np.int64))
        self.starts = np.append(starts, shard.size)
        self.unit_count = int((yield Tally(maxima=[units.max(initial=0)])).maxima[0]) + 1

    def send(self, round: int) -> Array:
        config = self.config
        ways = (self.offsets, self.targets, self.shares, self.up, self.held)
        outflow, self.owed = self.owed, np.zeros(self.shard.out_slots)
        _release(self.targets, self.up, self.held, self.x, self.z, outflow)
        if isinstance(config.wake, str):
            first = (round - 1) * config.window + 1
            settles = config.wake == "group"
            self.links_taken = _wake_in_turn(
                *ways, self.places, self.starts, self.members, config.seed, self.unit_count, first, config.window,
                settles, self.x, self.z, outflow,
            )  # fmt: skip
        else:
            waking = np.flatnonzero(uniforms(step_key(config.seed, WAKE, round), self.shard.pages) < config.wake)
            self.links_taken = _wake_together(*ways, waking, self.x, self.z, outflow)
        return outflow

    def links_worked(self) -> float:
        return self.links_taken

    def receive(self, round: int, inbox: Inbox) -> None:
        if self.shard.present is not None:
            self.received += inbox.values
        arriving = self.shard.from_other_servers(self.shard.heeded(inbox.values))
        self.x += arriving
        self.z += arriving

    def estimate(self) -> Array:
        return self.x

    def report(self) -> Tally:
        """The residual of x is what its pages have yet to send."""
        unsent = self.config.damping * np.abs(self.z[self.shard.scale > 0]).sum() + np.abs(self.held).sum()
        return Tally(Residual(unsent, unsent, self.x.sum()))


class TwoStateByGroup(TwoState):
    """In each step one group wakes, and passes on all its mass. With no groups, each server's pages are one."""

    method = GroupMethod

    def units(self) -> Array:
        shard = self.shard
        return np.full(shard.size, shard.server) if shard.groups is None else shard.groups[:, 0]


@kernel()
def _give(target: int, amount: float, x: Array, z: Array, outflow: Array) -> None:
    if target < len(x):
        x[target] += amount
        z[target] += amount
    else:
        outflow[target - len(x)] += amount


@kernel(INTEGERS, FLAGS, FLOATS, FLOATS, FLOATS, FLOATS)
def _release(targets: Array, up: Array, held: Array, x: Array, z: Array, outflow: Array) -> None:
    for link in range(len(held)):
        if up[link] and held[link]:
            _give(targets[link], held[link], x, z, outflow)
            held[link] = 0


@kernel()
def _pass_on(ways: tuple, page: int, amount: float, x: Array, z: Array, outflow: Array) -> int:
    offsets, targets, shares, up, held = ways
    for link in range(offsets[page], offsets[page + 1]):
        if len(up) and not up[link]:
            held[link] += amount * shares[link]
        else:
            _give(targets[link], amount * shares[link], x, z, outflow)
    return offsets[page + 1] - offsets[page]


@kernel(_WAYS, INTEGERS, FLOATS, FLOATS, FLOATS)
def _wake_together(
    offsets: Array, targets: Array, shares: Array, up: Array, held: Array, waking: Array,
    x: Array, z: Array, outflow: Array,
) -> int:  # fmt: skip
    """All send what they had at the start of the step, so the servers make no difference."""
    amounts, links = z[waking], 0
    z[waking] = 0
    for page, amount in zip(waking, amounts):
        links += _pass_on((offsets, targets, shares, up, held), page, amount, x, z, outflow)
    return links


@kernel(_WAYS, WHOLE_TABLE, INTEGERS, INTEGERS, "i8,i8,i8,i8,b1", FLOATS, FLOATS, FLOATS)
def _wake_in_turn(
    offsets: Array, targets: Array, shares: Array, up: Array, held: Array, places: Array, starts: Array, members: Array,
    seed: int, units: int, first: int, steps: int, settles: bool, x: Array, z: Array, outflow: Array,
) -> int:  # fmt: skip
    links = 0
    for step in range(first, first + steps):
        place = locate(places, pick(seed, step, units))
        enough = -1.0
        while place >= 0:
            passed = 0.0
            for at in range(starts[place], starts[place + 1]):
                page = members[at]
                amount, z[page] = z[page], 0.0
                passed += abs(amount)
                links += _pass_on((offsets, targets, shares, up, held), page, amount, x, z, outflow)
            enough = max(_LEFT_IN_A_GROUP * passed, 1e-300) if enough < 0 else enough
            if not (settles and passed > enough):
                break
    return links


def choose(config: Config) -> type[Protocol]:
    return TwoStateByGroup if config.wake == "group" else TwoState
