"""The stop among three servers in a row, 0 - 1 - 2, whose frames are delivered, dropped and reordered by hand."""

import re

import numpy as np
import pytest

from p2p.arrays import NEVER
from p2p.codec.frames import ALARM, DOWN, ORDER, RELAY, SWAP, UP, Frame, decode_frames, encode
from p2p.config import make_config
from p2p.config.conditions import conditions_of
from p2p.graph.shard import Boundary
from p2p.link.service import Service
from p2p.problems.base import Check
from p2p.problems.exchange import Swap, Tally
from p2p.protocols.plan import SingleStage, Stage
from p2p.protocols.stop_tests import OwnTest
from p2p.protocols.stopping import Stopping
from p2p.termination.courier import Courier
from p2p.termination.leader import Leader
from p2p.termination.member import Member
from p2p.termination.orders import Order
from p2p.termination.phases import MOVES, Move, Phase
from p2p.termination.tree import plant_tree
from tests.helpers import CHECKOUT
from tests.link.ends import Ends

NAMES = {ORDER: "order", UP: "up", DOWN: "down", SWAP: "swap", ALARM: "alarm", RELAY: "relay"}
ROW, TRIANGLE = [(1,), (0, 2), (1,)], [(1, 2), (0, 2), (0, 1)]


class Host:
    """Its value is its number. Its check adds all values up, swaps them with neighbours, and adds up what came."""

    stage = Stage()

    def __init__(self, server, neighbours):
        self.value, self.snapshots = float(server), 0
        slots = np.arange(len(neighbours) + 1)
        self.boundary = Boundary(neighbours, slots, slots[1:], slots, slots[1:])

    def report_to_the_root(self):
        return Tally([0.0])

    def snapshot(self, round, stage):
        self.snapshots += 1
        return np.array([self.value])

    def check(self, stage, snapshot):
        (total,) = (yield Tally(snapshot)).sums
        heard = yield Swap(self.boundary, np.repeat(snapshot, len(self.boundary.neighbours)))
        (total_heard,) = (yield Tally([heard.sum()])).sums
        return Check(0.0, np.array([total, total_heard]))


class Servers:
    def __init__(self, neighbours=ROW):
        config, self.round = make_config(), 0
        places, _ = plant_tree(neighbours)
        self.ends = [Ends(server, listed) for server, listed in enumerate(neighbours)]

        def new_leader(height):
            # It expects no loss, so its first look comes at once.
            return Leader(SingleStage(OwnTest(config), Stopping(1e-8, 0.0, False, conditions_of(config))), 1, Service())

        self.members = [
            Member(Host(at, listed), places[at], Courier(at, list(listed), self.ends[at].links.frames, 0), new_leader)
            for at, listed in enumerate(neighbours)
        ]
        for member in self.members:
            member.start(0)

    def send(self):
        """Start a round, and return its messages by sender and receiver."""
        self.round += 1
        for member in self.members:
            member.courier.flood_the_stuck(self.round)
        return {(at, to): each for at, ends in enumerate(self.ends) for to, each in ends.send(self.round).items()}

    def deliver(self, messages):
        """End the round with these pairs of a link and a message. Return the frames in them, as text."""
        said = []
        for server, (ends, member) in enumerate(zip(self.ends, self.members)):
            frames = ends.receive(self.round, [(sender, each) for (sender, to), each in messages if to == server])
            for link, data in frames:
                said += [f"{NAMES[frame.kind]} {ends.links.neighbours[link]}>{server}" for frame in decode_frames(data)]
            member.step(self.round, frames)
        return " ".join(sorted(said))

    def play(self, rounds=1, dead=()):
        return [self.deliver([item for item in self.send().items() if item[0] not in dead]) for _ in range(rounds)]

    def play_until(self, server, phase):
        while self.members[server].phase is not phase:
            self.play()

    @property
    def phases(self):
        return [member.phase for member in self.members]

    def assert_stopped_with(self, *totals):
        assert self.phases == [Phase.STOPPED] * 3
        assert [member.inquiry.check.values.tolist() for member in self.members] == [list(totals)] * 3


def test_a_whole_stop_with_nothing_lost():
    servers = Servers()
    assert servers.play(11) == [
        "order 1>0 order 1>2",
        "",
        "up 0>1 up 2>1",
        "order 1>0 order 1>2",
        "up 0>1 up 2>1",
        "down 1>0 down 1>2 swap 1>0 swap 1>2",
        "swap 0>1 swap 2>1 up 0>1 up 2>1",
        "order 1>0 order 1>2",
        "",
        "",
        "",
    ]
    servers.assert_stopped_with(3, 4)
    assert servers.send() == {}


@pytest.mark.parametrize("link", [(0, 1), (1, 0)])
@pytest.mark.parametrize("lost_in", range(8))
def test_any_one_message_may_be_lost(link, lost_in):
    servers = Servers()
    servers.play(lost_in), servers.play(dead=[link]), servers.play(16)
    servers.assert_stopped_with(3, 4)
    assert servers.send() == {}


@pytest.mark.parametrize("seed", range(10))
def test_every_old_message_may_come_again_in_any_order(seed):
    servers, random, pile = Servers(), np.random.default_rng(seed), []
    for _ in range(80):
        pile += servers.send().items()
        servers.deliver([pile[-min(random.geometric(0.25), len(pile))] for _ in range(5)])
    servers.play(10)
    servers.assert_stopped_with(3, 4)


def test_a_check_waits_for_a_server_that_answers_nothing():
    servers = Servers()
    servers.play_until(2, Phase.REPORTED)
    servers.play(200, dead=[(2, 1)])
    assert servers.phases == [Phase.REPORTED, Phase.GATHERING, Phase.REPORTED]
    servers.play(80)
    servers.assert_stopped_with(3, 4)


def test_snapshots_from_before_and_after_a_loss_of_memory_never_mix():
    servers = Servers()
    servers.play_until(1, Phase.SWAPPING)
    servers.ends[2].links.forget(servers.round + 1, 0)
    servers.members[2].forget()
    servers.members[2].host.value = 10.0
    assert "alarm 2>1" in servers.play(2)[1]
    servers.play(20)
    servers.assert_stopped_with(11, 12)
    assert [member.host.snapshots for member in servers.members] == [2, 2, 2]


def test_a_server_that_lost_the_certified_vector_does_not_stop_on_it():
    servers = Servers()
    while not servers.members[1].order.stop:
        servers.play()
    servers.members[0].forget()
    servers.members[0].host.value = 10.0
    servers.play(20)
    servers.assert_stopped_with(13, 14)


def test_frames_go_round_a_dead_link():
    servers = Servers(TRIANGLE)
    said = servers.play(400, dead=[(0, 1), (1, 0)])
    assert said[14:16] == ["relay 0>2", "relay 2>1"]
    servers.assert_stopped_with(3, 6)


def test_the_manual_has_the_table_of_moves():
    rows = re.findall(r"(?m)^\| `([A-Z]+)` \|[^|]*\|(.*)\|$", (CHECKOUT / "docs" / "model.md").read_text())
    drawn = {(Phase[phase], Phase[target]) for phase, moves in rows for target in re.findall(r"`([A-Z]+)`", moves)}
    assert drawn == {(phase, to) for (phase, move), to in MOVES.items() if move not in (Move.FORGET, Move.ADOPT)}


@pytest.mark.parametrize(
    ("order", "may_forget", "end"),
    [
        (None, False, 10 + 1 + 2),
        (Order(9, stop="tolerance"), False, 9 + 2),
        (Order(3, stop="tolerance"), True, 10 + 1),
        (Order(9, at=30), False, 30 + 2 + 2),
        (Order(9, at=30), True, 10 + 1 + 2 + 2 + 2),
        (Order(2, at=5), False, 10 + 1 + 2),
    ],
)
def test_the_earliest_round_by_which_all_could_have_stopped(order, may_forget, end):
    """After round 10, in a tree of height 2."""
    root = Servers().members[1]
    root.order, root.height = order, 2
    assert root.earliest_end(10, may_forget) == end


@pytest.mark.parametrize(("comes_in", "resting"), [(1, [4, 5, 6, 7]), (2, [4, 5, 6, 7]), (3, [5, 6, 7]), (5, [7])])
def test_a_server_rests_from_its_snapshot_on_but_works_for_a_round_after_a_late_order(comes_in, resting):
    member = Servers().members[0]
    order = Order(0, at=3, checks=True, likely=True, rests_for=4)
    member.step(comes_in, [(0, encode([Frame(ORDER, 0, 0, encode(order))]))])
    assert [round for round in range(12) if member.rests(round)] == resting
    assert (member.phase, member.next_duty) == ((Phase.READY, 3) if comes_in < 3 else (Phase.REPORTED, NEVER))


def test_an_alarm_is_passed_on_once_and_answered_only_if_it_is_newer_than_the_order():
    servers = Servers([(1,), (0, 2), (1, 3), (2, 4), (3,)])
    root, middle = servers.members[2], servers.members[1]
    for round, raised_in, given in ((5, 0, 0), (6, 1, 6), (7, 6, 6), (9, 7, 9)):
        root.step(round, [(0, encode([Frame(ALARM, raised_in, 0)]))])
        assert root.order.given == given
    for raised_in, passed_on in ((0, [0]), (4, [4]), (4, []), (3, []), (5, [5])):
        middle.step(9, [(0, encode([Frame(ALARM, raised_in, 0)]))])
        assert [each.frame.order for each in servers.ends[1].links.frames.state()] == passed_on
        servers.ends[1].links.frames.restore([])


@pytest.mark.parametrize(
    ("kind", "longest_wait", "floods"), [(UP, 0, [15, 29, 57, 113]), (UP, 3, [21, 41, 81]), (SWAP, 0, [67, 133])]
)
def test_a_stuck_frame_is_flooded_each_time_that_its_wait_doubles(kind, longest_wait, floods):
    lane = Ends(0, (1, 2)).links.frames
    courier = Courier(0, [1, 2], lane, longest_wait)
    courier.send(0, Frame(kind, 1, 0))
    for round in range(1, 150):
        courier.flood_the_stuck(round)
        assert (courier.seen.get((0, 1, kind)) == round) == (round in floods)
    assert [(each.link, each.frame.kind) for each in lane.state()] == [(0, kind), (1, RELAY)]


def test_a_server_that_was_down_when_a_flood_was_due_floods_on_its_return():
    courier = Courier(0, [1, 2], Ends(0, (1, 2)).links.frames, 0)
    courier.send(0, Frame(UP, 1, 0))
    for round in (1, 2, 40):
        courier.flood_the_stuck(round)
    assert courier.seen[0, 1, UP] == 40


def test_frames_of_another_roster_are_not_taken():
    lanes = [Ends(server, (1 - server,)).links.frames for server in (0, 1)]
    sender, receiver = (Courier(server, [1 - server], lanes[server], 0) for server in (0, 1))
    sender.go_by(77, [False])
    sender.send(0, Frame(UP, 4, 2, b"sums"))
    for digest, taken in ((0, []), (76, []), (78, []), (77, [(0, Frame(UP, 4, 2, b"sums"))])):
        receiver.go_by(digest, [False])
        assert list(receiver.incoming([(0, encode([each.frame for each in lanes[0].state()]))])) == taken
