"""A sweep reruns whatever it cannot show to be unchanged."""

import networkx as nx
import numpy as np
import pytest

import p2p
from p2p.analysis.fingerprint import Unknowable, fingerprint
from p2p.analysis.sweep import run_sweep

NOTEBOOK = """
import functools
import numpy as np
import p2p

STEP, TABLE, UNUSED = 0.5, {"scale": np.ones(3)}, 0

class Settings:
    offset = 0

settings = Settings()

@functools.cache
def cached():
    return 1

def helper(x, factor=1):
    return factor * x * TABLE["scale"][0] * cached() + settings.offset

def make(gain):
    class Still(p2p.ConsensusProtocol):
        def send(self, round): pass
        def receive(self, round, inbox): pass
        def estimate(self): return helper(self.start_vector()) * STEP * gain
    return Still
"""
GRID = {"graph": "ring:4", "rounds": 2, "sweep": {"seeds": 2, "figures": ["watched"], "details": False}}


def notebook(*cells):
    names = {"__name__": "__main__"}
    for cell in (NOTEBOOK, *cells):
        exec(compile(cell, "/tmp/cell.py", "exec"), names)
    return names


@pytest.mark.parametrize(
    "cell",
    [
        "STEP = 0.25",
        "TABLE['scale'][0] = 2",
        "settings.offset = 1",
        "Settings.offset = 1",
        "helper.__defaults__ = (2,)",
        "def helper(x): return x",
        "cached = functools.cache(lambda: 2)",
        "make = functools.partial(lambda made, gain: made(2), make)",
    ],
)
def test_every_way_to_a_value_counts(cell):
    before = fingerprint(notebook()["make"](1))
    assert before == fingerprint(notebook("UNUSED = 1")["make"](1)) != fingerprint(notebook(cell)["make"](1))


@pytest.mark.parametrize("cell", ["def helper(x): return np.loadtxt('x')", "TABLE = (n for n in range(3))"])
def test_what_cannot_be_looked_at_is_said(cell):
    with pytest.raises(Unknowable):
        fingerprint(notebook(cell)["make"](1))


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_changed_global_gives_new_results(jobs):
    def sweep():
        outcome, table = run_sweep(GRID, "out", {"protocol": names["make"](1)}, jobs, print)
        return outcome["ran"], table["final_mean"][0], " ".join(outcome["notes"])

    names = notebook()
    assert [sweep()[:2], sweep()[:2]] == [(2, 1.25), (0, 1.25)]
    names["STEP"] = 2
    ran, mean, notes = sweep()
    assert (ran, mean) == (2, 5) and "2 points run again, as your protocol" in notes
    if jobs == 1:
        exec("def helper(x): return x * eval('1')", names)
        assert [sweep()[0], (last := sweep())[0]] == [2, 2] and "cannot be shown unchanged: it uses `eval`" in last[2]


def test_numpy_values_and_graphs_in_memory():
    graphs = {"path": nx.path_graph(4), "cycle": nx.cycle_graph(4)}
    axes = {
        "graph": graphs,
        "rounds": np.arange(1, 3),
        "faults.loss": (np.float32(0),),
        "figures": [],
        "details": False,
    }

    def sweep(initial):
        return run_sweep({"sweep": axes}, "out", {"protocol": "consensus", "initial": initial}, 1, print)

    outcome, table = sweep(np.array([6.0, 0, 0, 0]))
    assert outcome["ran"] == 4 and table["graph"] == ["path"] * 2 + ["cycle"] * 2 and table["spread"][::2] == [3, 2]
    graphs["path"].add_edge(0, 2)
    assert [sweep(np.array([6.0, 0, 0, 0]))[0]["ran"], sweep(np.zeros(4))[0]["ran"]] == [2, 4]


def test_a_swept_parameter_that_no_point_reads_is_reported():
    grid = GRID | {"protocol": notebook()["make"](1), "sweep": GRID["sweep"] | {"parameters.stpe": [1], "seeds": 1}}
    with pytest.warns(UserWarning, match="no point read 'stpe'"):
        p2p.sweep(grid, "out")
