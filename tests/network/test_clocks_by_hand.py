"""The clocks alone, on three servers. Link 0 leads from server 0 to 2, link 1 from 1 to 2, and link 2 from 2 to 0."""

import numpy as np
import pytest

from p2p.network.async_clock import AsyncClock, nominal_durations
from p2p.network.clock import Clock
from p2p.network.geography import Geography
from p2p.randomness import JITTER, SPEED, step_key, uniform

LINKS = np.array([(0, 2), (1, 2), (2, 0)])
# The links take 3, 7 and 5 seconds, and a byte takes one.
GEOGRAPHY = Geography(np.arange(3), np.array([[0.0, 0, 3], [0, 0, 7], [5, 0, 0]]), np.full((3, 3), 8.0))


def take(clock, round, messages=(), busy=(0, 0, 0)):
    rows = np.array(messages, np.int64).reshape(-1, 2)
    return clock.advance(round, np.array([0, len(rows)]), rows, np.array([busy], float)).tolist()


def test_each_server_waits_for_its_own_messages():
    clock = Clock(GEOGRAPHY, 0.0, 0, LINKS, False, 0.0)
    assert take(clock, 1, [(0, 10), (1, 2), (2, 1)], (1, 2, 4)) == [14, 11, 10]
    assert (clock.now.tolist(), clock.waited.tolist(), clock.seconds_at(1)) == ([11, 4, 14], [9, 0, 0], 14)
    assert clock.spent.tolist() == [[1, 10, 0], [2, 2, 0], [4, 1, 9]]


def test_all_wait_for_the_slowest_and_a_silent_round_takes_the_longest_latency():
    clock = Clock(GEOGRAPHY, 0.0, 0, LINKS, True, 0.0)
    for round, (messages, busy, now, waited) in enumerate(
        [
            ([], (0, 0, 1), 7, [0, 6, 0]),
            ([(0, 6), (2, 3)], (0, 0, 0), 16, [6, 6, 0]),
            ([(0, 1)], (0, 20, 0), 36, [6, 6, 0]),
        ],
        1,
    ):
        take(clock, round, messages, busy)
        assert (clock.now.tolist(), clock.waited.tolist()) == ([now] * 3, waited)
    assert clock.spent.sum(axis=1).tolist() == [36] * 3


def test_a_round_of_a_set_length_waits_for_nobody():
    clock = Clock(GEOGRAPHY, 0.0, 0, LINKS, True, 4.0)
    assert clock.advance(1, np.array([0, 1, 2, 2]), np.array([(0, 13), (0, 1)])).tolist() == [16, 17]
    assert (clock.now.tolist(), clock.seconds_at(3)) == ([14, 12, 12], 12)


def test_jitter_goes_by_the_seed_the_round_and_the_link_and_never_turns_time_back():
    for round in range(1, 30):
        off = 2 * uniform(step_key(5, JITTER, round), 2 << 32) - 1
        assert take(Clock(GEOGRAPHY, 9.0, 5, LINKS, False, 0.0), round, [(2, 0)]) == [max(5 + 9 * off, 0)]


def test_an_asynchronous_server_waits_for_its_first_news_and_for_what_is_overdue():
    clock = AsyncClock(GEOGRAPHY, 0.0, 0, LINKS, 0.0, 2, False)
    take(clock, 1, [(0, 1), (1, 40)], (1, 1, 1))
    # With nothing on its way, a server waits for the longest latency.
    assert (clock.now.tolist(), clock.waited.tolist()) == ([2 + 7, 41 + 7, 5], [4, 0, 0])
    take(clock, 2, [(0, 1)])
    assert clock.now[2] == 13
    take(clock, 3, [(0, 1)])
    assert (clock.now[2], clock.waited.tolist(), len(clock.unread_messages)) == (48, [12, 35, 0], 0)


def test_the_latest_of_the_overdue_messages_is_waited_for():
    for messages, end in (([(0, 90), (1, 40)], 93), ([(0, 40), (1, 90)], 97)):
        clock = AsyncClock(GEOGRAPHY, 0.0, 0, LINKS, 2.0, 2, False)
        for round, now in enumerate([2, 4, end], 1):
            take(clock, round, messages if round == 1 else [])
            assert clock.now[2] == now


def test_a_message_that_has_not_left_holds_up_no_server_that_runs_free():
    for sending, now in ((7, 14), (8, 7)):
        clock = AsyncClock(GEOGRAPHY, 0.0, 0, LINKS, 0.0, 2, True)
        take(clock, 1, [(1, sending)])
        assert clock.now[2] == now


@pytest.mark.parametrize(
    ("latency", "now", "stepping"),
    [
        ([3, 7, 5], [10, 13, 13.1], [1, 1, 0]),
        ([3, 7, 5], [10, 13.5, 20], [1, 1, 0]),
        ([3, 7, 5], [10, 13.6, 20], [1, 0, 0]),
        ([3, 7, 5], [10, 11, 13], [1, 1, 1]),
        ([4, 7, 5], [10, 17, 20], [1, 1, 0]),
        ([4, 7, 5], [10, 17.1, 20], [1, 0, 0]),
        ([0, 0, 0], [30, 45, 50], [1, 1, 0]),
        ([0, 0, 0], [30, 45.1, 50], [1, 0, 0]),
    ],
)
def test_servers_that_are_ahead_sit_a_round_out(latency, now, stepping):
    """They may be ahead by the least latency or, up to the median server, by about a step. This is round 4."""
    latencies = np.zeros((3, 3))
    latencies[tuple(LINKS.T)] = latency
    clock = AsyncClock(Geography(np.arange(3), latencies, GEOGRAPHY.bandwidth), 0.0, 0, LINKS, 0.0, 2, True)
    clock.now[:] = now
    assert clock.stepping(4).tolist() == stepping
    take(clock, 4, busy=(2, 2, 2))
    assert (clock.spent[:, 0] / 2).tolist() == stepping


def test_time_passes_where_nothing_takes_any():
    clock = AsyncClock(Geography(np.arange(3), np.zeros((3, 3)), GEOGRAPHY.bandwidth), 0.0, 0, LINKS, 0.0, 2, False)
    take(clock, 1, busy=(0, 2, 5))
    assert clock.now.tolist() == [5, 2, 5]


def test_with_no_network_a_step_takes_a_speed_of_the_server_times_the_luck_of_the_round():
    speeds, luck = ([uniform(step_key(9, SPEED, round), server) for server in (0, 1)] for round in (0, 4))
    expected = np.array([1.0, 20.0]) * np.interp(speeds, (0, 1), (0.75, 1.25)) * np.interp(luck, (0, 1), (0.5, 1.5))
    assert nominal_durations(9, 4, np.array([1.0, 20.0])).tolist() == [pytest.approx(expected)]
