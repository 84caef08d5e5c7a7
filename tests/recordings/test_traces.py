"""Outages of servers, and contact lists."""

import numpy as np
import pytest

import p2p
from tests.helpers import assert_ledger_balances, assert_refused, data, flags, write


def power(faults, rounds=40, **settings):
    return p2p.pagerank(
        "complete:3", protocol="power", teleport=[1, 2, 4], simulate=3, rounds=rounds, faults=faults, **settings
    )


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("server,start,end\n1,5,20\n", {}),
        ("server,start,end\n1,0.5,2.0\n", {"trace_step": 0.1}),
        ("end_s;server;start_s\n5850;1;1520\n", {"trace_step": 300}),
        ("server,start_day,end_day\nb,5.5,12\nb,9,19.5\na,7,7\n", {}),
        (
            "server,start,end\n20,1700000004,1700000019\n10,1700000000,1700000000\n30,1700000000,1700000000\n",
            {"trace_step": 1},
        ),
    ],
)
def test_an_outage_of_a_server_is_a_crash(text, more, tmp_path):
    replayed = power({"trace": write(tmp_path / "trace.csv", text)} | more)
    crashed = power({"crash": [{"server": 1, "rounds": [5, 20]}]})
    np.testing.assert_array_equal(replayed.trajectory["error"], crashed.trajectory["error"])
    assert (replayed.traffic["dropped"] == crashed.traffic["dropped"]).all() and replayed.faults["server"][0] == 1


def test_names_are_the_places_of_the_servers(tmp_path):
    network = {"map": write(tmp_path / "map.csv", "x,y,1\nx,z,1\ny,z,1\n"), "places": ["z", "y", "x"]}
    result = power({"trace": write(tmp_path / "trace.csv", "server,start,end\nx,5,20\n")}, network=network)
    assert result.faults["server"].tolist() == [2]


@pytest.mark.parametrize(("repeat", "laps"), [(False, 1), (True, 4)])
def test_a_link_is_up_only_during_its_contacts(repeat, laps, tmp_path):
    trace = write(tmp_path / "contacts.csv", "seconds,a,b\n20,0,1\n40,1,0\n40,2,1\n200,0,1\n")
    result = power({"trace": trace, "trace_repeat": repeat})
    assert (result.traffic["delivered"] / laps).tolist() == [[0, 3, 0], [3, 0, 1], [0, 1, 0]]
    assert "1 of 3 linked pairs" in " ".join(result.summary["notes"]) and bool(result.summary["caveats"]) != repeat


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("server,start,end\n0,1,2\n7,1,2\n", "line 3: faults.trace: no such server"),
        ("time,a,b\n1,p,q\n2,r,s\n", "the trace names 4, and this run has servers 0 to 2"),
        ("server,start,end\n0,1.5,2\n", "give faults.trace_step"),
        ("server,start,end\n0,9,2\n", "ends before it starts"),
        ("time,a,b\n1,0,0\n", "two different servers"),
        ("time,a,b\n1,1,2\n", "no contact is between"),
        ("1,0,1\n2,1,2\n", "needs a header"),
    ],
)
def test_a_trace_that_does_not_fit_is_refused(text, words, command, tmp_path):
    faults = {"trace": write(tmp_path / "trace.csv", text)}
    assert_refused(command("run", *flags(graph="star:3", partition="block", simulate=3, faults=faults)), words)


def test_the_recorded_outages_of_a_cluster():
    faults = {"trace": data("network/server-outages.csv")}
    result = p2p.pagerank("ring:1600", teleport=1 + np.arange(1600) % 3, simulate=400, rounds=60, faults=faults)
    assert result.summary["dropped"] and "14 outages of the trace have no length" in " ".join(result.summary["notes"])
    assert result.summary["error"] <= result.error_bound
    assert_ledger_balances(result)


def test_the_recorded_contacts_of_a_hospital():
    path = data("network/hospital-contacts.csv")
    settings = {
        "source_column": "a",
        "target_column": "b",
        "unweighted": True,
        "undirected": True,
        "partition": "block",
    }
    result = p2p.consensus(path, simulate=75, rounds=600, faults={"trace": path, "trace_step": 600}, **settings)
    contacts = np.loadtxt(path, int, delimiter=",", skiprows=1)
    met = np.unique(np.column_stack([contacts[:, 0] // 600, np.sort(contacts[:, 1:])]), axis=0)
    assert result.summary["delivered"] == 2 * len(met) and result.spread < 74 / 2
