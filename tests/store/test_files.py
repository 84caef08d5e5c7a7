import json
import shutil

import h5py
import numpy as np
import pytest

import p2p
from tests.helpers import CHECKOUT, SIX_PAGE_RANKS, assert_identical, assert_refused, distance


def test_the_run_file_has_the_documented_interface():
    p2p.pagerank(
        "web:200", protocol="gossip", simulate=3, rounds=20, seed=5, snapshot_every=10, watch=[7], out="run.h5"
    )
    with h5py.File("run.h5") as file:
        assert (file.attrs["format_version"], file.attrs["seed"], len(file.attrs["graph_digest"])) == (3, 5, 64)
        assert json.loads(file.attrs["config"])["rounds"] == 20 and "numpy" in json.loads(file.attrs["versions"])
        assert {file[path].shape for path in ("pages/name", "pages/server", "result/value")} == {(200,)}
        assert {file[f"traffic/{name}"].shape for name in ("messages", "bytes", "dropped")} == {(3, 3)}
        assert file["pages/name"][0].startswith(b"http://") and file["traffic/collective_bytes"].shape == (3,)
        assert file["trajectory/snapshot_round"][()].tolist() == [0, 10, 20]
        assert file["trajectory/watched_y"][10, 0] == file["trajectory/snapshots"][1, 7]
        assert file["trajectory/error"][10] == pytest.approx(
            distance(file["trajectory/snapshots"][1], file["result/reference"])
        )


def test_a_long_run_has_a_short_trajectory():
    trajectory = p2p.pagerank("six-page", protocol="gossip", rounds=30_000, snapshot_every=1).trajectory
    assert trajectory["round"][-1] == 30_000 and len(trajectory["round"]) < 400 and len(trajectory["snapshots"]) < 200


@pytest.mark.parametrize("servers", [1, 3, 7])
def test_a_prepared_graph_gives_the_bits_of_its_source(servers):
    options = {"dangling": "back", "component": "largest"}
    p2p.prepare("web:500", "web.h5", **options)
    assert_identical(p2p.pagerank("web.h5", simulate=servers), p2p.pagerank("web:500", simulate=servers, **options))
    with pytest.raises(p2p.InputError, match="prepare it again"):
        p2p.pagerank("web.h5", transpose=True)


def test_files_of_the_wrong_kind_or_a_newer_version_are_refused(command):
    p2p.pagerank("six-page", out="run.h5")
    assert_refused(command("run", "--graph", "run.h5"), "not a graph file")
    with h5py.File("run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert_refused(command("export", "run.h5", "--out", "x.csv"), "format version 99", "upgrade")


@pytest.fixture(params=["version-1", "version-2", "version-3"])
def stored(request, tmp_path):
    return shutil.copytree(CHECKOUT / "tests" / "store" / request.param, tmp_path / request.param)


def test_a_stored_graph_opens(stored):
    assert p2p.pagerank(stored / "graph.h5", simulate=2).values == pytest.approx(SIX_PAGE_RANKS, abs=1e-8)


def test_a_stored_run_opens_whole_and_extends(stored):
    result = p2p.load(stored / "finished.h5")
    assert (
        result.names.tolist() == list("123456") and distance(result.values, SIX_PAGE_RANKS) <= result.error_bound < 1e-3
    )
    collective = result.traffic["collective_bytes"].sum()
    assert result.trajectory["bytes"][-1] == result.summary["bytes"] == result.traffic["bytes"].sum() + collective
    assert result.traffic["bytes"].any() and (collective > 0) == (stored.name == "version-1")
    assert p2p.resume(stored / "finished.h5", tol=1e-10).values == pytest.approx(SIX_PAGE_RANKS, abs=1e-9)


def test_every_stored_checkpoint_resumes(stored):
    runs = [folder.with_suffix("") for folder in sorted(stored.glob("*.checkpoints"))]
    assert len(runs) == (7 if stored.name == "version-1" else 10)
    for run in runs:
        assert p2p.load(run).summary["rounds"] == 10
        result = p2p.resume(run)
        fresh = p2p.run(**result.config | {"out": None})
        # One-page gossip is often silent. Earlier links mended a loss in the very next round, so its noise differs.
        within = 2e-3 if run.name == "one-page.h5" else 1e-7
        np.testing.assert_allclose(result.values, fresh.values, atol=within, err_msg=run.name)
        assert result.converged == fresh.converged and result.trajectory["round"][:12].tolist() == list(range(12))


@pytest.mark.parametrize("schedule", ["lockstep", "async"])
def test_a_large_graph_with_no_reference_records_traffic_and_estimates(schedule, command):
    settings = {"simulate": 2, "reference": "off", "schedule": schedule, "checkpoint_every": 3, "out": "run.h5"}
    p2p.pagerank("star:100001", protocol="power", rounds=8, **settings)
    trajectory = p2p.resume("run.h5", rounds=16).trajectory
    assert trajectory["watched_y"].size == 0 and (np.diff(trajectory["bytes"]) > 0).all()
    assert trajectory["checked"][-1] > 0 and command("report", "run.h5", "--out", "r.html").returncode == 0
