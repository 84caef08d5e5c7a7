"""Tiny runs whose every byte is counted by hand: two pages that link to each other, on two servers."""

import p2p


def power(**settings):
    return p2p.pagerank([(0, 1), (1, 0)], protocol="power", simulate=2, **settings)


def test_a_dropped_message_costs_its_round_and_its_value():
    result = power(rounds=5, faults={"outage": [{"links": [[0, 1]], "rounds": [2, 5]}]})
    assert result.traffic["dropped_bytes"].tolist() == [[0, 3 * (1 + 8)], [0, 0]]
    assert result.summary["dropped_bytes"] == result.trajectory["dropped_bytes"][-1] == 27


def test_the_certificate_sends_one_flow_each_way():
    result = power(rounds=5)
    assert result.traffic["reliable_bytes"].tolist() == [[0, 8], [8, 0]]
    assert result.traffic["bytes"].tolist() == [[0, 6 * 8], [6 * 8, 0]]


def test_the_stop_test_gives_three_numbers_and_the_certificate_five():
    result = power(tol=1e-8)
    assert result.summary["rounds"] == 1 and result.traffic["collective_bytes"].tolist() == [8 * (3 + 5)] * 2
