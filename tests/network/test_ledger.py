"""Tiny runs whose every byte is counted by hand: two pages that link to each other, on two servers."""

import p2p
from p2p.termination.courier import Courier


def power(**settings):
    return p2p.pagerank([(0, 1), (1, 0)], protocol="power", simulate=2, **settings)


def test_a_dropped_message_costs_its_round_and_its_value():
    result = power(rounds=5, faults={"outage": [{"links": [[0, 1]], "rounds": [2, 5]}]})
    assert result.traffic["dropped_bytes"].tolist() == [[0, 3 * (1 + 8)], [0, 0]]
    assert result.summary["dropped_bytes"] == result.trajectory["dropped_bytes"][-1] == 27
    assert result.traffic["wire_bytes"].tolist() == [[0, 5 * (9 + 150)], [5 * (9 + 150), 0]]
    assert (
        result.summary["wire_bytes"] == result.trajectory["wire_bytes"][-1] == 2 * result.summary["busiest_wire_bytes"]
    )


def test_the_observer_costs_nothing():
    result = power(rounds=5, network={"overhead": 40})
    assert result.traffic["bytes"].tolist() == [[0, 5 * 8], [5 * 8, 0]] and result.summary["wire_bytes"] == 10 * 48
    assert result.summary["certified_by"] == "observer" and result.summary["slot_list_bytes"] == 2 * 4


def test_every_frame_of_the_stop_test_and_the_certificate_is_counted(monkeypatch):
    frames = [[], []]

    def outgoing(courier, round, is_open, real=Courier.outgoing):
        by_link = real(courier, round, is_open)
        frames[courier.server] += by_link.values()
        return by_link

    monkeypatch.setattr(Courier, "outgoing", outgoing)
    result = power(tol=1e-8)
    # Down: an order, the totals, the flows and the stop. Up: a report with a total, flows, the residual.
    assert [len(sent) for sent in frames] == [4, 3]
    sizes = [sum(map(len, sent)) for sent in frames]
    assert result.traffic["reliable_bytes"].sum(axis=1).tolist() == sizes
    # A message starts with a byte for its promise, and a frame with one for its size. Two rounds carry a value.
    messages = result.traffic["messages"].sum(axis=1)
    assert (result.traffic["bytes"].sum(axis=1) >= sizes + messages + [4, 3] + 2 * 8).all()
    assert result.summary["stages"]["check"]["bytes"] == sum(sizes) and result.summary["collective_bytes"] == 0
