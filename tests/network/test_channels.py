"""Messages handed to one channel by hand, in a chosen order."""

import numpy as np
import pytest

from p2p.graph.shard import Boundary
from p2p.network.endpoint import Service, open_channel
from p2p.network.links import LINK, MESSAGE
from p2p.protocols.wire import Wire

TWO_SLOTS = Boundary((1,), np.array([0, 2]), np.arange(2), np.array([0, 2]), np.arange(2))


class End:
    def __init__(self, kind, mended=True):
        wire = Wire(kind, TWO_SLOTS, threshold=1e-9)
        self.channel = open_channel(wire, np.zeros(1, LINK), Service(True, mended, 0, 0))

    def say(self, round, *values):
        return round, self.channel.pack(round, np.array(values, float))

    def hear(self, *messages):
        for stamp, body in messages:
            message = np.zeros(1, MESSAGE)
            message["stamp"], message["end"] = stamp, len(body)
            self.channel.unpack(message, body)
        heard = self.channel.inbox.values.tolist()
        self.channel.consumed()
        return pytest.approx(heard, abs=1e-8)


def test_a_stale_value_does_not_overwrite_a_newer_one():
    sender, receiver = End("values"), End("values")
    old, new = sender.say(1, 1, 2), sender.say(2, 3, 4)
    assert receiver.hear(new, old) == [3, 4]
    assert receiver.hear(old) == [3, 4]


def test_running_sums_deliver_mass_exactly_once():
    sender, receiver = End("mass"), End("mass")
    first, _lost, third = sender.say(1, 1, 0), sender.say(2, 2, 5), sender.say(3, 4, 0)
    assert receiver.hear(third, first, third) == [7, 5]
    assert receiver.hear(sender.say(4, 1, 1), third) == [1, 1]


def test_plain_increments_suffer_loss_and_repeats():
    sender, receiver = End("mass", mended=False), End("mass", mended=False)
    first, _lost = sender.say(1, 1, 0), sender.say(2, 2, 5)
    assert receiver.hear(first, first) == [2, 0]


def test_changes_survive_loss_repeats_and_a_lost_acknowledgement():
    sender, receiver = End("changes"), End("changes")
    _lost = sender.say(1, 1, 2)
    sender.hear(receiver.say(2, 0, 0))
    again = sender.say(3, 1, 2)
    assert receiver.hear(again, again) == [1, 2]
    _lost = receiver.say(4, 0, 0)
    sender.hear(receiver.say(5, 0, 0))
    assert receiver.hear(sender.say(6, 3, 2), again) == [3, 2]


def test_a_change_replaces_those_that_were_lost_with_no_wait_for_an_acknowledgement():
    sender, receiver = End("changes"), End("changes")
    first, _lost, third = sender.say(1, 1, 2), sender.say(2, 5, 2), sender.say(3, 5, 7)
    assert receiver.hear(third, first) == [5, 7]
    sender.hear(receiver.say(4, 0, 0))
    assert len(sender.say(5, 5, 7)[1]) == 3


@pytest.mark.parametrize("seed", range(20))
def test_changes_in_any_order_leave_the_newest_that_arrived(seed):
    random, sender, receiver = np.random.default_rng(seed), End("changes"), End("changes")
    sent, replies, values, newest = [], [], [], 0
    for round in range(1, 150):
        values.append(random.normal(size=2))
        sent.append(sender.say(round, *values[-1]))
        replies.append(receiver.say(round, 0, 0))
        message, reply = (pile[-min(random.geometric(0.3), round)] for pile in (sent, replies))
        newest = max(newest, message[0])
        assert receiver.hear(message) == values[newest - 1].tolist()
        sender.hear(reply)
