"""Real ranks, under a real launcher."""

import os
import re
import sys

import numpy as np
import pytest

import p2p
from tests.helpers import (
    AMNESIA,
    P2P,
    STORM,
    assert_identical,
    assert_ledger_balances,
    assert_refused,
    crawl,
    distance,
    execute,
    flags,
    mpirun,
    solve_crawl,
    summary_of,
    write,
)  # fmt: skip

MANY_RUNS = """
import json, sys, p2p
for at, settings in enumerate(json.load(open(sys.argv[1]))):
    assert p2p.run(out=f"{at}.h5", **settings).summary["transport"] == "mpi"
"""


def on_ranks(ranks, runs, folder):
    """One launch for several runs, through the library: starting ranks takes longer than running them."""
    import json

    done = execute([*mpirun(ranks), sys.executable, "-c", MANY_RUNS, write(folder / "runs.json", json.dumps(runs))])
    assert done.returncode == 0, done.stderr
    return [p2p.load(f"{at}.h5") for at in range(len(runs))]


@pytest.mark.parametrize("rule", ["send", "exchange"])
def test_gossip_on_hollins(rule):
    settings = crawl("hollins") | {"groups": "dir:1", "dangling": "back", "protocol": "gossip", "rounds": 8000}
    done = execute([*mpirun(4), *P2P, "run", *flags(rule=rule, **settings)])
    assert done.returncode == 0 and "rank 3" in done.stdout and "http://www.hollins.edu/" in done.stdout
    assert distance(p2p.load("run-1.h5").values, solve_crawl("hollins", back=True)) < 0.025


@pytest.mark.slow
def test_ranks_and_the_simulator_give_the_same_bits(tmp_path):
    methods = [{"protocol": name} for name in ("push", "power", "gossip", "aggregate", "consensus", "average")]
    methods += [{"protocol": "gossip", "wake": "one", "window": 50, "rule": "exchange"}]
    methods += [{"protocol": "aggregate", "refine": True}, {"protocol": "consensus", "pattern": "broadcast"}]
    base = {"graph": "web:700", "component": "largest", "groups": "dir:1", "rounds": 120, "tol": 1e-8, "seed": 3}
    base["network"] = {"latency": 0.01, "jitter": 0.005, "bandwidth": 1e6, "compute": 1e-6}
    runs = [base | method | {"faults": faults} for method in methods for faults in ({}, STORM | AMNESIA)]
    page_links = {"faults": {"page_links": {"fail": 0.1, "repair": 0.3}, "loss": 0.1}, "undirected": True}
    runs += [base | page_links | {"protocol": name, "payload": "changes"} for name in ("two-state", "trimmed")]
    runs += [base | page_links | {"protocol": "consensus", "pattern": "pairwise", "window": 50}]
    runs += [base | {"damping": 0.99, "dangling": "back"}, base | {"control": "observer"}]
    too_short = {"network": base["network"] | {"round": 0.006}, "faults": {"delay": [0, 2], "duplicate": 0.2}}
    runs += [base | too_short | {"checkpoint_every": 7}, base | {"protocol": "power", "control": "observer"}]
    runs += [base | {"protocol": "anderson", "faults": faults} for faults in ({}, STORM)]
    runs += [
        base | {"route": "grid"} | more
        for more in ({}, {"faults": STORM | AMNESIA}, too_short | {"checkpoint_every": 7})
    ]
    runs.append(base | {"message_limit": 40, "protocol": "power"})
    for settings, real in zip(runs, on_ranks(4, runs, tmp_path)):
        assert_identical(real, p2p.run(simulate=4, **settings))
        assert (real.summary["pacing_bytes"] > 0) == (real.summary["pacing"] == "clock")
    assert real.summary["messages"] > 2 * real.summary["sent"]


def test_every_fault_at_once(tmp_path):
    base = crawl("hollins") | {"groups": "dir:1", "tol": 1e-9, "faults": STORM | AMNESIA}
    runs = [base, base | {"schedule": "async"}, base | {"protocol": "aggregate", "refine": True}]
    agents = {"graph": "small-world:80:6:0.3", "tol": 1e-10, "faults": STORM}
    runs += [
        agents | {"protocol": name, "schedule": schedule}
        for name in ("average", "consensus")
        for schedule in ("lockstep", "async")
    ]
    results = on_ranks(4, runs, tmp_path)
    for result in results:
        assert result.converged
        assert_ledger_balances(result)
    assert max(distance(result.values, solve_crawl("hollins")) for result in results[:3]) <= 1e-9
    assert max(np.abs(result.values - 40.5).max() for result in results[3:5]) <= 1e-10
    assert max(np.ptp(result.values) for result in results[5:]) <= 1e-10


@pytest.mark.parametrize(
    "settings",
    [
        {"protocol": "gossip", "rounds": 100, "snapshot_every": 10, "checkpoint_every": 40, "message_limit": 100},
        {"protocol": "aggregate", "refine": True, "schedule": "async", "faults": {"loss": 0.2, "duplicate": 0.2}},
        {"faults": {"loss": 0.2, "delay": [0, 3]}},
        {"real_time": True, "network": {"round": 0.002}},
        {"protocol": "anderson", "route": "grid", "faults": {"loss": 0.1, "delay": [0, 1]}},
    ],
)
@pytest.mark.slow
def test_the_ledger_equals_the_count_of_open_mpi(settings, tmp_path):
    monitoring = {"pml_monitoring_enable": 2, "pml_monitoring_enable_output": 3, "pml_monitoring_filename": "prof"}
    launcher = ["ob1,monitoring" if word == "ob1" else word for word in mpirun(4)]
    launcher += [word for key, value in monitoring.items() for word in ("--mca", key, value)]
    summary_of(execute([*launcher, *P2P, "run", *flags(graph="web:900", groups="dir:1", json=True, **settings)]))
    counted = np.zeros((2, 4, 4), int)
    for path in tmp_path.glob("prof.*.prof"):
        for row in re.findall(r"^E\s+(\d+)\s+(\d+)\s+(\d+) bytes\s+(\d+) msgs", path.read_text(), re.MULTILINE):
            counted[:, int(row[0]), int(row[1])] = int(row[2]), int(row[3])
    traffic = p2p.load("run-1.h5").traffic
    assert counted.any()
    np.testing.assert_array_equal(counted, [traffic["bytes"], traffic["messages"]])


@pytest.mark.slow
def test_more_ranks_than_pages_and_prepared_graphs(tmp_path):
    p2p.prepare("web:300", "web.h5")
    pair = write(tmp_path / "pair.txt", "0 1\n1 0\n")
    runs = [{"graph": pair, "protocol": name, "tol": 1e-10} for name in ("push", "aggregate", "average")]
    runs.append({"graph": pair, "protocol": "gossip", "rounds": 60})
    *small, prepared = on_ranks(5, [*runs, {"graph": "web.h5", "partition": "hash"}], tmp_path)
    for settings, result in zip(runs, small):
        assert result.values == pytest.approx(p2p.run(**settings).values, abs=1e-9)
    assert_identical(prepared, p2p.pagerank("web:300", partition="hash", simulate=5))


@pytest.mark.parametrize(
    ("arguments", "words"), [(["--graph", "bad.txt"], "bad.txt, line 2"), (["--grph", "x"], "did you mean '--graph'")]
)
def test_bad_input_under_a_launcher_gets_one_message(arguments, words, tmp_path):
    write(tmp_path / "bad.txt", "0 1 1\n1 0 -1\n")
    assert_refused(execute([*mpirun(3), *P2P, "run", *arguments]), words)


def test_a_launcher_of_another_mpi_is_refused():
    done = execute([*P2P, "run", "--graph", "six-page"], env=os.environ | {"PMI_SIZE": "4", "PMI_RANK": "0"})
    assert_refused(done, "does not match the loaded library")


def test_with_no_mpi_library_only_ranks_are_refused():
    environment = os.environ | {"MPI4PY_LIBMPI": "no-such-library.so"}
    assert_refused(execute([*P2P, "run", "--graph", "six-page", "--ranks", 2], env=environment), "[openmpi]")
    assert summary_of(execute([*P2P, "run", "--graph", "six-page", "--simulate", 2, "--json"], env=environment))


def test_doctor_finds_the_launcher_off_the_path():
    done = execute([*P2P, "doctor"], env=os.environ | {"PATH": "/usr/bin:/bin"})
    assert done.returncode == 0 and "2 ranks" in done.stdout and "arrived intact" in done.stdout, done.stderr


@pytest.mark.slow
def test_with_no_trajectory_the_observer_keeps_quiet(tmp_path):
    program = """
import time, p2p
from p2p.observer.observer import Observer
from p2p.transport.mpi import MpiWorld
started = []
def start(world, *arguments, real=MpiWorld._start):
    started.append(1)
    return real(world, *arguments)
def run(solve, *arguments, real=Observer.run):
    MpiWorld._start, began = start, time.monotonic()
    reason = real(solve, *arguments)
    assert solve.rounds.round > 1000 and len(started) < 50 + 8 * (time.monotonic() - began), len(started)
    return reason
Observer.run = run
assert p2p.consensus("ring:60", trajectory=False).converged
"""
    done = execute([*mpirun(2), sys.executable, "-c", program])
    assert done.returncode == 0, done.stderr
