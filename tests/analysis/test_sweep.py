import csv
import json
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest

import p2p
from tests.helpers import P2P, assert_identical, assert_refused, execute, finish, mpirun, start, summary_of, write

SWEEP = """
graph = "g.txt"
[sweep]
protocol = ["push", "nonesuch"]
faults.loss = [0.0, 0.3]
servers = 2
seeds = 2
"""


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_sweep_records_failures_and_skips_what_is_done(command, tmp_path):
    def sweep(*more, status=1):
        outcome = summary_of(command("sweep", config, "--out", "out", "--json", *more), status)
        return [outcome[key] for key in ("ran", "skipped", "failed")]

    config, graph = write(tmp_path / "s.toml", SWEEP), write(tmp_path / "g.txt", "0 1\n1 2\n2 0\n0 2\n")
    assert sweep() == [4, 0, 4]
    rows = rows_of("out/results.csv")
    assert [row["status"] for row in rows] == ["done"] * 4 + ["failed"] * 4 and "nonesuch" in rows[4]["failure"]
    alone = p2p.pagerank(graph, simulate=2, seed=1, faults={"loss": 0.3})
    assert (rows[3]["faults.loss"], rows[3]["seed"], int(rows[3]["bytes"])) == ("0.3", "1", alone.summary["bytes"])
    assert "nonesuch" in (tmp_path / "out" / "report.html").read_text()
    assert sweep() == [0, 4, 4] and rows_of("out/results.csv") == rows
    write(tmp_path / "g.txt", "0 1\n1 2\n2 0\n")
    assert sweep("--protocol", "push", "--seed", 0, status=0) == [2, 0, 0]


@pytest.mark.slow
def test_a_sweep_on_ranks(command, tmp_path):
    config = write(tmp_path / "s.toml", 'graph = "six-page"\n[sweep]\nservers = [2, 3]\n')
    assert command("sweep", config, "--out", "out", "--ranks", 2).returncode == 0
    assert [(row["transport"], row["servers"]) for row in rows_of("out/results.csv")] == [("mpi", "2"), ("mpi", "3")]


@pytest.mark.parametrize(("table", "words"), [("[sweep]\nfaults.los = [0]", "faults.loss"), ("", "no [sweep] table")])
def test_a_bad_sweep_is_refused(table, words, command, tmp_path):
    assert_refused(command("sweep", write(tmp_path / "s.toml", f'graph = "six-page"\n{table}'), "--out", "out"), words)


GOSSIP = 'graph = "six-page"\nprotocol = "gossip"\nrounds = 200\n'
GOSSIP += '[sweep]\nseeds = 2\nfigures = ["top-pages"]\ndetails = false\n'


@pytest.fixture
def sweep(command, tmp_path):
    def run(*flags, text=GOSSIP, status=0):
        config = write(tmp_path / "s.toml", text)
        outcome = summary_of(command("sweep", config, "--out", "out", "--json", "--jobs", 1, *flags), status)
        return [outcome[key] for key in ("ran", "skipped", "left")]

    return run


def test_what_changes_no_result_names_no_run(sweep, tmp_path):
    assert sweep() == [2, 0, 0]
    assert sweep("--walltime", "1h", "--checkpoint-every", 50, "--simulate", 1, "--faults", "loss = 0") == [0, 2, 0]
    for folder in ("here", "there"):
        (tmp_path / folder).mkdir()
        assert sweep("--graph", write(tmp_path / folder / "g.txt", "0 1\n1 2\n"))[0] == 2 * (folder == "here")


def test_force_runs_every_point_again(sweep):
    sweep()
    before = [path.stat().st_ino for path in Path("out/runs").glob("*.h5")]
    assert sweep("--force") == [2, 0, 0]
    assert all(path.stat().st_ino != old for path, old in zip(Path("out/runs").glob("*.h5"), before))


@pytest.mark.slow
def test_the_number_of_launched_ranks_names_a_run(tmp_path):
    config = write(tmp_path / "s.toml", GOSSIP)
    for ranks in (2, 3):
        assert summary_of(execute([*mpirun(ranks), *P2P, "sweep", config, "--out", "out", "--json"]))["ran"] == 2
        assert {row["servers"] for row in rows_of("out/results.csv")} == {str(ranks)}


def test_the_source_of_a_protocol_and_of_our_methods_names_a_run(sweep, tmp_path, monkeypatch):
    protocol = """
import p2p
from swept_constants import SHARE

class Still(p2p.PageRankProtocol):
    def send(self, round): pass
    def receive(self, round, inbox): pass
    def estimate(self): return self.shard.teleport + SHARE * self.shard.pages
"""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write(tmp_path / "swept_protocol.py", protocol)
    write(tmp_path / "swept_constants.py", "SHARE = 0")
    own = ("--protocol", "swept_protocol:Still", "--rounds", 2)
    assert [sweep(*own)[0], sweep(*own)[0]] == [2, 0]
    error = rows_of("out/results.csv")[0]["error"]
    write(tmp_path / "swept_constants.py", "SHARE = 0.5")
    assert sweep(*own)[0] == 2 and rows_of("out/results.csv")[0]["error"] != error
    write(tmp_path / "swept_protocol.py", protocol + "\nX = 1")
    assert sweep(*own)[0] == 2
    monkeypatch.setattr("p2p.analysis.naming._methods_digest", lambda: ["another version"])
    assert sweep(*own)[0] == 2


def test_swept_keys_merge_at_every_depth(sweep):
    base = (
        'graph = "six-page"\nsimulate = 2\nrounds = 9\nfaults.churn = { fail = 0.1, repair = 0.5, memory = "lost" }\n'
    )
    sweep(text=base + "[sweep]\nfaults.churn.fail = [0.2]\nfaults.churn.repair = [0.9]\ndetails = false\n")
    churn = p2p.load(f"out/{rows_of('out/results.csv')[0]['out']}").config["faults"]["churn"]
    assert churn == {"fail": 0.2, "repair": 0.9, "memory": "lost"}


def test_an_extended_point_is_not_taken_for_the_old_one(sweep, command):
    sweep()
    path = f"out/{rows_of('out/results.csv')[0]['out']}"
    p2p.resume(path, rounds=300)
    assert "rounds 300" in p2p.report("out", "r.html").read_text()
    assert sweep() == [1, 1, 0] and [row["rounds"] for row in rows_of("out/results.csv")] == ["200"] * 2
    assert p2p.load(path.replace(".h5", "-extended-1.h5")).summary["rounds"] == 300


def test_a_sweep_that_is_cut_short_says_so_and_goes_on(sweep, monkeypatch):
    assert sweep("--walltime", 1e-9, status=3) == [0, 0, 2]
    reached = [int(row["rounds"]) for row in rows_of("out/results.csv")]
    from p2p.rounds.rounds import Rounds

    taken = []
    monkeypatch.setattr(Rounds, "advance", lambda self, real=Rounds.advance: taken.append(real(self)))
    assert sweep() == [2, 0, 0] and len(taken) == 400 - sum(reached) < 400
    assert_identical(
        p2p.load(f"out/{rows_of('out/results.csv')[0]['out']}"), p2p.pagerank("six-page", protocol="gossip", rounds=200)
    )


def test_points_side_by_side_give_the_same_results(tmp_path, capsys):
    config = write(tmp_path / "s.toml", SWEEP + "details = false\n")
    write(tmp_path / "g.txt", "0 1\n1 2\n2 0\n0 2\n")
    tables = [p2p.sweep(config, f"out{jobs}", jobs=jobs, quiet=False) for jobs in (1, 2)]
    alone, together = (table.drop(columns=["solve_seconds", "load_seconds"]) for table in tables)
    assert alone.equals(together) and list(alone["status"]) == ["done"] * 4 + ["failed"] * 4
    assert capsys.readouterr().err.count(" s left") == 6


def test_a_signal_saves_the_points_that_run_side_by_side(tmp_path):
    config = write(tmp_path / "s.toml", GOSSIP.replace("200", "100000000").replace("seeds = 2", "seeds = 3"))
    process = start([*P2P, "sweep", config, "--out", "out", "--jobs", 2, "--checkpoint-every", 1000, "--json"])
    while len({path.parts[2] for path in Path("out").glob("runs/*/*/manifest.json")}) < 2:
        assert process.poll() is None
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert summary_of(finish(process), 3)["left"] == 3
    assert [row["status"] for row in rows_of("out/results.csv")] == ["unfinished"] * 2


def test_a_folder_of_format_version_1_is_reported(tmp_path):
    (tmp_path / "old" / "runs").mkdir(parents=True)
    shutil.copy(Path(__file__).parents[1] / "store" / "version-1" / "finished.h5", "old/runs/a.h5")
    point = {"part": "Old", "swept": {"seed": 0}, "file": "runs/a.h5", "failure": None}
    write(tmp_path / "old" / "sweep.json", json.dumps({"format_version": 1, "points": [point]}))
    assert "Old" in p2p.report("old", "r.html").read_text()


def test_a_sweep_from_python_names_a_class():
    from p2p.protocols.power import Power

    grid = {"sweep": {"protocol": [Power], "figures": ["top-pages"], "details": False}}
    assert list(p2p.sweep(grid, "out", graph=[(0, 1)])["protocol"]) == ["p2p.protocols.power:Power"]


def test_checkpoints_name_a_run_if_a_crash_goes_back_to_them(sweep):
    crash = 'crash = [{server = 0, rounds = [25, 27], memory = "checkpoint"}]'
    assert [sweep("--faults", crash, "--checkpoint-every", every)[0] for every in (10, 10, 20)] == [2, 0, 2]


def test_wire_bytes_a_server_count_headers():
    """Each of two servers sends ten messages of 8 + 150 bytes."""
    table = p2p.sweep({"graph": "complete:2", "protocol": "power", "rounds": 10, "sweep": {"servers": [2]}}, "out")
    assert (table["wire_bytes_per_server"].tolist(), table["bytes_per_server"].tolist()) == ([1580], [80])
