"""Messages between the two ends of one link, delivered, dropped and reordered by hand."""

from itertools import pairwise

import numpy as np
import pytest

from p2p.codec.frames import SWAP, UP, Frame, decode_frames
from p2p.graph.shard import Boundary
from p2p.protocols.wire import Wire
from tests.link.ends import LOSSY, Ends


class End(Ends):
    """It has two slots in each direction."""

    def __init__(self, server, kind, service=LOSSY, **wire):
        super().__init__(server, [1 - server], service)
        self.other = 1 - server
        boundary = Boundary((self.other,), np.array([0, 2]), np.arange(2), np.array([0, 2]), np.arange(2))
        self.links.open(Wire(kind, boundary, threshold=1e-9, **wire), 0)

    def say(self, round, *values):
        return self.send(round, np.array(values, float) if values else None).get(self.other)

    def hear(self, round, *messages):
        arrived = self.receive(round, [(self.other, message) for message in messages if message is not None])
        self.frames = [frame for _, data in arrived for frame in decode_frames(data)]
        heard = self.links.channel.inbox.values.tolist()
        self.links.channel.consumed()
        return pytest.approx(heard, abs=1e-8)

    def speaks_in(self, rounds):
        return [round for round in rounds if self.say(round) is not None]


def pair(kind, service=LOSSY, **wire):
    return End(0, kind, service, **wire), End(1, kind, service, **wire)


def test_a_stale_value_does_not_overwrite_a_newer_one():
    sender, receiver = pair("values")
    old, new = sender.say(1, 1, 2), sender.say(2, 3, 4)
    assert receiver.hear(2, new, old) == [3, 4]
    assert receiver.hear(3, old) == [3, 4]


@pytest.mark.parametrize("kind", ["values", "mass", "changes"])
def test_with_nothing_to_say_a_link_is_silent_for_ever(kind):
    assert pair(kind)[0].speaks_in(range(1, 500)) == []


def test_values_that_are_lost_go_again_only_on_a_reliable_wire():
    plain, reliable = End(0, "values"), End(0, "values", reliable=True)
    plain.say(1, 1, 2), reliable.say(1, 1, 2)
    assert plain.speaks_in(range(2, 100)) == [] and reliable.speaks_in(range(2, 11)) == [9]


def test_zeros_are_silence_only_for_mass_and_on_a_sparse_wire():
    spoke = [end.say(1, 0, 0) is not None for end in (End(0, "values"), End(0, "values", sparse=True), End(0, "mass"))]
    assert spoke == [True, False, False]


def test_running_sums_deliver_mass_exactly_once():
    sender, receiver = pair("mass")
    first, _lost, third = sender.say(1, 1, 0), sender.say(2, 2, 5), sender.say(3, 4, 0)
    assert receiver.hear(3, third, first, third) == [7, 5]
    assert receiver.hear(4, sender.say(4, 1, 1), third) == [1, 1]


def test_the_last_mass_is_repeated_until_it_is_acknowledged_and_then_both_fall_silent():
    sender, receiver = pair("mass")
    _lost = sender.say(1, 1, 2)
    assert sender.speaks_in(range(2, 9)) == []
    assert receiver.hear(9, sender.say(9)) == [1, 2]
    _lost = receiver.say(10)
    assert sender.say(10) is None and receiver.hear(12, sender.say(11), sender.say(12)) == [0, 0]
    sender.hear(13, receiver.say(13))
    assert sender.speaks_in(range(14, 300)) == receiver.speaks_in(range(14, 300)) == []


def test_a_reply_that_lacks_the_acknowledgement_brings_the_retry_at_once():
    sender, receiver = pair("mass")
    _lost = sender.say(1, 1, 2)
    sender.hear(2, receiver.say(2, 5, 5))
    assert receiver.hear(3, sender.say(3)) == [1, 2]


def test_a_link_that_is_busy_one_way_needs_no_answers():
    sender, receiver = pair("mass")
    for round in range(1, 100):
        assert receiver.say(round) is None and receiver.hear(round, sender.say(round, 1, 2)) == [1, 2]


def test_plain_increments_suffer_loss_and_repeats():
    sender, receiver = pair("mass", LOSSY._replace(mended=False))
    first, _lost = sender.say(1, 1, 0), sender.say(2, 2, 5)
    assert receiver.hear(2, first, first) == [2, 0] and sender.speaks_in(range(3, 100)) == []


def test_retries_back_off_with_jitter_up_to_a_cap_and_speed_up_when_anything_is_heard():
    sender, receiver = pair("mass")
    sender.say(1, 1, 2)
    tries = sender.speaks_in(range(2, 3000))
    waits = [later - earlier for earlier, later in pairwise(tries)]
    assert set(waits[:6]) <= {2, 3} and max(waits) <= 64 and 38 < np.mean(waits[-50:]) < 47
    assert len({round % 16 for round in tries[-50:]}) > 12
    sender.hear(3000, receiver.say(3000, 1, 1))
    assert len(sender.speaks_in(range(3001, 3100))) > 30


def test_the_jitter_is_seeded():
    def tries(seed):
        sender = End(0, "mass", LOSSY._replace(seed=seed))
        sender.say(1, 1, 2)
        return sender.speaks_in(range(2, 500))

    assert tries(1) == tries(1) != tries(2)


def test_an_answer_to_an_overdue_question_is_repeated_until_it_gets_through():
    sender, receiver = pair("mass")
    sender.say(1, 1, 2)
    round, message = next(
        (round, said) for round in range(2, 200) if (said := sender.say(round)) is not None and round > 60
    )
    receiver.hear(round, message)
    assert len(receiver.speaks_in(range(round + 1, round + 12))) >= 4
    answer = next(said for later in range(round + 12, round + 16) if (said := receiver.say(later)) is not None)
    sender.hear(round + 16, answer)
    receiver.hear(round + 17, sender.say(round + 17))
    assert sender.speaks_in(range(round + 18, 500)) == receiver.speaks_in(range(round + 18, 500)) == []


def test_changes_survive_loss_repeats_and_a_lost_acknowledgement():
    sender, receiver = pair("changes")
    _lost = sender.say(1, 1, 2)
    sender.hear(2, receiver.say(2, 7, 7))
    again = sender.say(3, 1, 2)
    assert receiver.hear(3, again, again) == [1, 2]
    _lost = receiver.say(4, 8, 8)
    sender.hear(5, receiver.say(5, 9, 9))
    assert receiver.hear(6, sender.say(6, 3, 2), again) == [3, 2]


def test_a_change_replaces_those_that_were_lost_with_no_wait_for_an_acknowledgement():
    sender, receiver = pair("changes")
    first, _lost, third = sender.say(1, 1, 2), sender.say(2, 5, 2), sender.say(3, 5, 7)
    assert receiver.hear(3, third, first) == [5, 7]
    sender.hear(4, receiver.say(4))
    assert sender.say(5, 5, 7) is None and len(sender.say(6, 5, 7 + 1e-8)) < len(third)


@pytest.mark.parametrize("seed", range(20))
def test_changes_in_any_order_leave_the_newest_that_arrived(seed):
    random, (sender, receiver) = np.random.default_rng(seed), pair("changes")
    sent, replies, values, newest = [], [], [], 0
    for round in range(1, 150):
        values.append(random.normal(size=2))
        sent.append(sender.say(round, *values[-1]))
        replies.append(receiver.say(round))
        chosen, reply = (round - min(random.geometric(0.3), round) for _ in range(2))
        newest = max(newest, chosen)
        assert receiver.hear(round, sent[chosen]) == values[newest].tolist()
        sender.hear(round, replies[reply])


def test_a_server_that_forgot_says_so_until_it_is_heard_and_is_told_everything_again():
    sender, receiver = pair("changes")
    receiver.hear(1, stale := sender.say(1, 1, 2))
    receiver.links.forget(5, 0)
    assert receiver.hear(5, stale) == [0, 0]
    _lost = receiver.say(6)
    sender.hear(9, *(receiver.say(round) for round in (7, 8, 9)))
    assert receiver.hear(10, sender.say(10)) == [1, 2]


def test_a_frame_goes_again_until_it_is_acknowledged_and_a_newer_one_replaces_it():
    sender, receiver = pair("values")
    sender.links.frames.send(0, (UP,), Frame(UP, 1, 0, b"old"))
    assert sender.speaks_in(range(1, 4)) == [1, 3]
    sender.links.frames.send(0, (UP,), new := Frame(UP, 2, 0, b"new"))
    receiver.hear(4, sender.say(4))
    assert receiver.frames == [new]
    sender.hear(5, receiver.say(5))
    assert sender.speaks_in(range(6, 200)) == []


def test_a_large_frame_goes_again_only_once_it_is_known_to_be_lost():
    sender, receiver = pair("values")
    sender.links.frames.send(0, (SWAP,), large := Frame(SWAP, 1, 0, bytes(5000)))
    first, second, question = (sender.say(round) for round in (1, 2, 3))
    assert len(first) > 5000 and second is None and len(question) < 10
    receiver.hear(3, question)
    sender.hear(4, receiver.say(4))
    receiver.hear(6, sender.say(5), sender.say(6))
    assert receiver.frames == [large]
