"""Tiny runs whose every byte is counted by hand: two pages that link to each other, on two servers."""

import pytest

import p2p
from p2p.codec.frames import DOWN, ORDER, SWAP, UP, decode_frames
from p2p.link.frames import FrameLane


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


@pytest.mark.parametrize(
    ("tol", "sent_kinds", "rests"),
    [
        (1e-8, [[[ORDER], [ORDER], [ORDER]], [[UP], [UP]]], 2),
        (1e-12, [[[ORDER], [ORDER], [DOWN, SWAP], [ORDER]], [[UP], [UP], [SWAP, UP]]], 4),
    ],
    ids=["with no exchange", "with one"],
)
def test_every_frame_of_the_stop_test_and_the_certificate_is_counted(tol, sent_kinds, rests, monkeypatch):
    by_server = {}

    def pack(lane, round, real=FrameLane.pack):
        by_link = real(lane, round)
        by_server.setdefault(lane, []).extend(by_link.values())
        return by_link

    monkeypatch.setattr(FrameLane, "pack", pack)
    result = power(tol=tol)
    frames = list(by_server.values())
    kinds = [[[frame.kind for frame in decode_frames(block)] for block in sent] for sent in frames]
    assert kinds == sent_kinds
    sizes = [sum(map(len, sent)) for sent in frames]
    assert result.traffic["reliable_bytes"].sum(axis=1).tolist() == sizes
    # A message starts with a byte of flags, and frames with one or two for their size.
    # All rounds but the check's carry a value.
    messages = result.traffic["messages"].sum(axis=1)
    assert (
        result.traffic["bytes"].sum(axis=1).tolist()
        == (
            sizes
            + messages
            + [sum(1 + (len(block) > 127) for block in sent) for sent in frames]
            + 8 * (result.summary["rounds"] - rests)
        ).tolist()
    )
    assert result.summary["stages"]["check"]["bytes"] == sum(sizes) and result.summary["collective_bytes"] == 0


def test_each_piece_of_a_split_message_has_its_headers():
    """Ten messages each way, of 20 numbers: 160 bytes, in pieces of 64, 64 and 32."""
    network = {"overhead": 100, "bandwidth": 8 * 460}
    summary = p2p.pagerank(
        "complete:40", protocol="power", simulate=2, rounds=10, message_limit=64, network=network
    ).summary
    assert (summary["messages"], summary["bytes"], summary["wire_bytes"]) == (60, 3200, 3200 + 6000)
    assert summary["network_seconds"] == pytest.approx(10)


def test_the_counts_of_late_and_repeated_messages():
    """Each message comes twice, two rounds late. Those of the last two rounds are still on their way."""
    faults = {"duplicate": 1.0, "delay": [2, 2], "recovery": "none"}
    summary = p2p.pagerank("complete:2", protocol="power", simulate=2, rounds=10, faults=faults).summary
    counts = [summary[key] for key in ("attempted", "duplicated", "in_flight", "delivered", "late", "dropped")]
    assert counts == [20, 20, 8, 32, 40, 0]
