"""Traces and maps as people save them, each against a twin in the plainest form."""

from pathlib import Path

import pytest

import p2p
from tests.helpers import write

CASES = Path(__file__).parent / "cases"
CONTACTS, OUTAGES, SERVERS, FROM_ONE = 3.798298, 3.482564, 3.456622, 3.489702
PLACES = ["ams", "nyc", "syd"]


def average(rounds, **settings):
    return p2p.consensus("ring:6", protocol="average", simulate=3, partition="block", rounds=rounds, **settings)


def traced(path, network=None, **faults):
    return average(12, faults={"trace": str(path), **faults}, network=network or {})


def mapped(path, places=PLACES, **network):
    return average(10, network={"map": str(path), "places": places, **network}).summary


@pytest.mark.parametrize(
    ("name", "faults", "value"),
    [
        ("twin-contacts.csv", {}, CONTACTS),
        ("twin-outages.csv", {}, OUTAGES),
        ("twin-servers.csv", {}, SERVERS),
        ("twin-from-one.csv", {"trace_repeat": True}, FROM_ONE),
        ("trace-contact-spans.csv", {}, CONTACTS),
        ("trace-length.csv", {}, OUTAGES),
        ("trace-status.csv", {}, CONTACTS),
        ("trace-availability.csv", {}, SERVERS),
        ("trace-one.txt", {}, CONTACTS),
        ("trace-duration.csv", {}, CONTACTS),
        ("trace-unix.csv", {}, SERVERS),
        ("trace-dates.csv", {"trace_step": 1}, CONTACTS),
        ("trace-from-zero.csv", {"trace_repeat": True}, FROM_ONE),
    ],
)
def test_a_trace_gives_the_result_of_its_twin(name, faults, value):
    assert traced(CASES / name, **faults).values[0] == pytest.approx(value, abs=1e-6)


def test_the_kind_settles_what_a_heading_leaves_open(tmp_path):
    path = write(tmp_path / "t.csv", "source,target,start,end\n0,1,1,4\n1,2,3,5\n0,2,6,8\n")
    result = traced(path, trace_kind="contacts")
    assert result.values[0] == pytest.approx(CONTACTS, abs=1e-6)
    # Three links over seven rounds, and 3 + 2 + 2 rounds of contact.
    assert (result.summary["trace"]["kind"], result.summary["trace"]["down_share"]) == (
        "contacts",
        pytest.approx(2 / 3),
    )
    assert traced(path).summary["trace"]["kind"] == "outages"


def test_a_part_of_a_trace_is_played(tmp_path):
    rows = "p,q,2,3\nx,y,102,106\ny,z,104,109\nx,p,103,105\nx,y,300,400\n"
    path = write(tmp_path / "t.csv", f"source,target,start,end\n{rows}")
    result = traced(path, trace_servers=["x", "y", "z"], trace_window=[101, 200])
    assert result.values[0] == pytest.approx(OUTAGES, abs=1e-6)


def test_a_trace_in_seconds_is_played_on_the_clock(tmp_path):
    """With rounds of 0.1 s, 0.15 s is in round 2, and 0.41 s in round 5."""
    path = write(tmp_path / "t.csv", "source,target,start_ms,end_ms\n0,1,150,410\n1,2,300,800\n")
    faults = traced(path, {"round": 0.1}).faults
    assert (faults["start"].tolist(), faults["end"].tolist()) == ([2, 4], [6, 9])


def test_an_outage_takes_every_round_that_it_touches(tmp_path):
    path = write(tmp_path / "t.csv", "server,start,end\n0,0.29,0.51\n1,0.3,0.7\n")
    faults = traced(path, trace_step=0.1).faults
    assert (faults["start"].tolist(), faults["end"].tolist()) == ([2, 3], [6, 7])


@pytest.mark.parametrize(
    ("text", "faults", "words"),
    [
        ("server,start,end\n0,1,2\nn/a,4,9\n", {}, "line 3: .* some servers are numbers"),
        ("time,a,b\n45356.375,0,1\n45356.376,1,2\n", {"trace_step": 1}, "a spreadsheet's days"),
        ("time,a,b\n05/03/2024 09:00,0,1\n", {"trace_step": 1}, "no sure date"),
        ("time,a,b,status\n1,0,1,maybe\n", {}, "neither up nor down"),
        ("time,a,b\n1,0,1\n", {"trace_kind": "outages"}, "need an end"),
        ("time,a,b\n1,p,q\n", {"trace_servers": ["p", "r"]}, "'r' is not in the trace"),
    ],
)
def test_a_doubtful_trace_is_refused(text, faults, words, tmp_path):
    with pytest.raises(p2p.InputError, match=words):
        traced(write(tmp_path / "t.csv", text), **faults)


@pytest.mark.parametrize("name", ["dash", "ms", "one-way", "order", "seconds", "us", "zero"])
def test_a_map_takes_ten_times_half_of_280_ms(name):
    summary = mapped(CASES / f"map-{name}.csv")
    assert summary["network_seconds"] == pytest.approx(1.4) and not summary["caveats"]
    assert (summary["map"]["least_latency"], summary["map"]["greatest_latency"]) == pytest.approx((0.04, 0.14))


def test_bandwidths_numbered_places_and_distances():
    for name in ("map-gbit.csv", "twin-map-bandwidth.csv"):
        assert mapped(CASES / name)["network_seconds"] == pytest.approx(3.696)
    assert mapped(CASES / "map-numbers.csv", [1, 2, 3])["network_seconds"] == pytest.approx(1.4)
    with pytest.raises(p2p.InputError, match="no column of times"):
        mapped(CASES / "map-km.csv")


def test_a_map_with_no_unit(tmp_path):
    path = write(tmp_path / "m.csv", ",AMS,NYC,SYD\nams,0,0.08,0.28\nnyc,0.08,0,0.2\nsyd,0.28,0.2,0\n")
    assert "implausible" in mapped(path)["caveats"][0]
    settled = mapped(path, map_unit="s")
    assert (settled["network_seconds"], settled["map"]["unit"], settled["caveats"]) == (pytest.approx(1.4), "s", [])
    with pytest.raises(p2p.InputError, match="another unit"):
        mapped(CASES / "map-us.csv", map_unit="s")


def test_a_place_may_be_named_like_a_heading(tmp_path):
    path = write(tmp_path / "m.csv", "origin,host,80\norigin,b,280\nhost,b,200\n")
    assert mapped(path, ["origin", "host", "b"])["network_seconds"] == pytest.approx(1.4)
