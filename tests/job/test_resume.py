import errno
import json
import os
import signal

import h5py
import pytest

import p2p
from p2p.observer.checkpointing import Checkpointer
from p2p.store.checkpoints import Checkpoints
from tests import killing
from tests.helpers import P2P, assert_identical, assert_refused, descendants, finish, flags, mpirun, start, write

FAULTS = {"loss": 0.3, "duplicate": 0.1, "delay": [0, 4], "bursts": {"fail": 0.05, "repair": 0.3}}
FAULTS["crash"] = [
    {"server": 1, "rounds": [25, 45], "memory": "lost"},
    {"server": 0, "rounds": [70, 75], "memory": "checkpoint"},
]
BASE = {"graph": "web:400", "component": "largest", "groups": "dir:1", "simulate": 3, "checkpoint_every": 20}
METHODS = [{"protocol": name} for name in ("push", "power", "gossip", "aggregate", "consensus", "average")]
METHODS += [{"protocol": "gossip", "wake": "one", "window": 30}, {"protocol": "consensus", "pattern": "broadcast"}]
METHODS += [{"protocol": "two-state"}, {"protocol": "trimmed"}]
METHODS += [{"protocol": "consensus", "pattern": "pairwise", "undirected": True, "window": 50}]
METHODS += [{"protocol": "aggregate", "refine": True}, {"protocol": "aggregate", "global_step": "gossip"}]


@pytest.fixture
def interrupt(monkeypatch):
    """Run until just after the given number of checkpoints."""

    def run(checkpoints, **settings):
        def checkpoint(checkpointer, real=Checkpointer.checkpoint):
            real(checkpointer)
            if checkpointer.checkpoints == checkpoints:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpointer, "checkpoint", checkpoint)
            p2p.run(out="run.h5", **settings)

    return run


@pytest.mark.parametrize("method", METHODS, ids=lambda method: "-".join(map(str, method.values())))
def test_a_resumed_run_is_bit_identical(method, interrupt):
    settings = BASE | method | {"faults": FAULTS, "tol": 1e-8, "snapshot_every": 25}
    settings["network"] = {"latency": 0.01, "jitter": 0.005, "bandwidth": 1e6, "compute": 1e-6}
    unbroken = p2p.run(rounds=160, **settings)
    for checkpoints in (2, 3):
        interrupt(checkpoints, rounds=160, force=True, **settings)
        assert_identical(p2p.resume("run.h5"), unbroken)
    p2p.run(rounds=60, out="short.h5", **settings)
    assert_identical(p2p.resume("short.h5", rounds=160), unbroken)


@pytest.mark.parametrize("method", METHODS[:2] + METHODS[-2:-1], ids=str)
@pytest.mark.parametrize("faults", [{}, {"loss": 0.2}], ids=str)
def test_resuming_on_another_number_of_servers(method, faults, interrupt):
    interrupt(1, **BASE | method | {"checkpoint_every": 12, "faults": faults})
    before = p2p.load("run.h5").summary["bytes"]
    result = p2p.resume("run.h5", simulate=5)
    assert result.summary["servers"] == 5 and result.summary["error"] <= result.error_bound <= 1e-8
    assert result.summary["bytes"] == before + result.traffic["bytes"].sum() + result.traffic["collective_bytes"].sum()


def test_other_protocols_refuse_another_number_of_servers(interrupt):
    interrupt(1, protocol="gossip", rounds=50, **BASE)
    with pytest.raises(p2p.InputError, match="only on its 3 servers"):
        p2p.resume("run.h5", simulate=2)
    assert p2p.resume("run.h5").summary["rounds"] == 50


def test_an_asynchronous_run_resumes(interrupt):
    interrupt(2, protocol="average", schedule="async", faults={"loss": 0.3, "delay": [0, 3]}, **BASE)
    assert p2p.resume("run.h5").summary["mean_distance"] <= 1e-8


def test_a_tighter_tolerance_extends_a_finished_run():
    rough = p2p.run(tol=1e-4, out="run.h5", **BASE)
    assert p2p.resume("run.h5").summary == rough.summary
    assert p2p.resume("run.h5", tol=1e-11).error_bound <= 1e-11 < rough.error_bound


@pytest.mark.parametrize("damage", ["flip", "cut", "remove"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, interrupt, tmp_path):
    settings = BASE | {"protocol": "gossip", "rounds": 100}
    interrupt(4, **settings)
    older, newest = killing.checkpoints_of("run.h5")
    part = newest.with_name("part-0.h5")
    content = part.read_bytes()
    if damage == "remove":
        newest.unlink()
    else:
        part.write_bytes(content[:-900] + (b"" if damage == "cut" else bytes([content[-900] ^ 1]) + content[-899:]))
    assert older.parent.name.endswith("3") and p2p.load("run.h5").summary["rounds"] == 60
    result = p2p.resume("run.h5")
    assert any("damaged or incomplete" in note for note in result.summary["notes"])
    assert_identical(result, p2p.run(**settings))


def test_a_checkpoint_stores_only_the_new_samples(interrupt, tmp_path):
    interrupt(30, **BASE | {"protocol": "gossip", "rounds": 1000})
    rows = []
    for path in sorted(tmp_path.glob("run.h5.checkpoints/trajectory-*")):
        with h5py.File(path) as file:
            rows += file["trajectory/round"][()].tolist()
    assert rows == sorted(set(rows)) == p2p.load("run.h5").trajectory["round"].tolist()


def test_an_unfinished_run_can_be_exported_but_not_overwritten(interrupt, command, tmp_path):
    interrupt(1, protocol="gossip", rounds=50, **BASE)
    assert "unfinished" in command("export", "run.h5", "--out", "now.csv").stderr
    assert len((tmp_path / "now.csv").read_text().splitlines()) == len(p2p.load("run.h5").values) + 1
    assert_refused(command("run", "--graph", "six-page", "--out", "run.h5"), "p2p resume")
    assert_refused(command("run", "--graph", "mistyped.txt", "--out", "run.h5", "--force"), "mistyped.txt")
    assert p2p.load("run.h5").summary["rounds"] == 20
    assert p2p.pagerank("six-page", out="run.h5", force=True).converged


def stored(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.h5")}


def test_a_changed_graph_and_a_newer_format_are_refused(interrupt, command, tmp_path):
    interrupt(1, graph=write(tmp_path / "g.txt", "0 1\n1 2\n2 0\n"), protocol="gossip", checkpoint_every=5)
    before = stored(tmp_path)
    write(tmp_path / "g.txt", "0 1\n1 2\n2 1\n")
    assert_refused(command("resume", "run.h5"), "the graph has changed")
    (manifest,) = killing.checkpoints_of("run.h5")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    assert_refused(command("resume", "run.h5"), "format version 99")
    assert stored(tmp_path) == before


def test_a_full_disk_leaves_what_was_stored(interrupt, command, monkeypatch, tmp_path):
    interrupt(2, protocol="gossip", rounds=100, **BASE)
    before = stored(tmp_path)

    def full_for_hdf5(handle):
        if ".h5." in os.path.basename(os.readlink(f"/proc/self/fd/{handle}")).removesuffix(".checkpoints"):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_for_hdf5)
        assert_refused(command("resume", "run.h5"), "the disk is full")
    assert stored(tmp_path) == before
    assert p2p.resume("run.h5").summary["rounds"] == 100


def test_an_unwritable_output_is_found_before_the_graph_is_read(command, tmp_path):
    write(tmp_path / "file", "")
    assert_refused(command("run", "--graph", "missing.txt", "--out", "file/run.h5"), "cannot write")


def test_two_jobs_cannot_write_one_run(command):
    other = Checkpoints("run.h5")
    other.lock()
    assert_refused(command("run", "--graph", "six-page", "--out", "run.h5", "--force"), "another job")
    other.unlock(remove=True)


def test_the_time_limit_stops_cleanly(command):
    done = command("run", *flags(graph="six-page", protocol="gossip", rounds=10**9, walltime="0.5s", out="run.h5"))
    assert done.returncode == 3 and "p2p resume" in done.stdout
    rounds = p2p.load("run.h5").summary["rounds"] + 50
    longer = p2p.resume("run.h5", rounds=rounds, walltime="1h")
    assert_identical(longer, p2p.pagerank("six-page", protocol="gossip", rounds=rounds))


@pytest.mark.parametrize("launched", [True, False])
@pytest.mark.slow
def test_signals_ask_for_a_checkpoint_and_for_a_stop(launched):
    run = [*P2P, "run", *flags(graph="six-page", protocol="gossip", rounds=10**9, out="run.h5")]
    process = start([*mpirun(2), *run] if launched else [*run, "--ranks", 2])
    assert "round" in process.stderr.readline()
    process.send_signal(signal.SIGUSR1)
    killing.wait_for(lambda: killing.checkpoints_of("run.h5"), process)
    assert p2p.load("run.h5").summary["stopped"] is None
    os.kill(descendants(process.pid)[-1] if launched else process.pid, signal.SIGINT)
    assert finish(process).returncode == 3
    assert p2p.load("run.h5").summary["stopped"] == "interrupted"


def test_a_run_moves_from_the_simulator_to_ranks(interrupt):
    settings = BASE | {"faults": FAULTS}
    interrupt(2, **settings)
    result = p2p.resume("run.h5", ranks=3)
    assert result.summary["transport"] == "mpi"
    assert_identical(result, p2p.run(**settings))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_job_killed_at_a_random_moment_resumes(seed):
    killing.kill_the_job(seed, "run.h5", p2p.run(simulate=3, **killing.JOB))


@pytest.mark.parametrize(("key", "before", "after"), [("teleport", "1 1\n", "2 1\n"), ("initial", "1 1\n", "2 1\n")])
def test_a_changed_input_file_is_refused(key, before, after, interrupt, command, tmp_path):
    interrupt(1, graph="six-page", protocol="gossip", checkpoint_every=5, **{key: write(tmp_path / "in.txt", before)})
    write(tmp_path / "in.txt", after)
    assert_refused(command("resume", "run.h5"), "has changed since the run began")


@pytest.mark.parametrize("method", METHODS[:2] + METHODS[-2:-1], ids=str)
def test_other_servers_go_on_from_the_vector_that_was_reached(method):
    rough = p2p.run(tol=1e-6, out="run.h5", **BASE | method)
    trajectory = p2p.resume("run.h5", simulate=5, tol=1e-9).trajectory
    assert trajectory["error"][trajectory["round"] >= rough.summary["rounds"]].max() < 1e-5


@pytest.mark.parametrize(
    "method", [{"protocol": name} for name in ("gossip", "two-state", "consensus", "average")], ids=str
)
def test_failing_page_links_resume_to_the_same_bits(method):
    settings = BASE | method | {"faults": {"page_links": {"fail": 0.1, "repair": 0.2}}}
    p2p.run(rounds=13, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=30), p2p.run(rounds=30, **settings))
