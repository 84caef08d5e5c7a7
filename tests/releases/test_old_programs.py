"""Calls and folders of earlier releases that must go on working."""

import csv
import shutil
from pathlib import Path

import pytest

import p2p
from tests.helpers import SIX_PAGE_RANKS, assert_refused, write

SWEEPS = Path(__file__).parents[1] / "store" / "sweeps"


def columns_of(path):
    with open(path, encoding="utf-8-sig") as file:
        return next(csv.reader(file))


@pytest.mark.parametrize("setting", [{"header": "no"}, {"variable": "A"}, {"weight_column": "w"}])
def test_a_setting_that_cannot_matter_is_a_warning(setting):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))}: was ignored"):
        assert p2p.pagerank("six-page", **setting).values == pytest.approx(SIX_PAGE_RANKS)


def test_a_setting_that_asks_for_another_graph_is_refused(command, tmp_path):
    path = write(tmp_path / "g.net", "*Vertices 2\n*Arcs\n1 2\n")
    assert "header: was ignored" in command("run", "--graph", path, "--header", "no").stdout
    assert_refused(command("run", "--graph", path, "--source-column", 2), "source_column")


def test_a_small_web_needs_no_more_rounds_than_it_was_given():
    result = p2p.pagerank("web:500", simulate=4, rounds=40, tol=1e-8)
    assert result.converged and set(result.summary["stages"]["setup"]) >= {"rounds", "bytes"}


def test_a_teleport_in_memory_is_given_again_to_resume():
    teleport = {"1": 1, "4": 3}
    p2p.pagerank("six-page", protocol="power", teleport=teleport, rounds=3, out="run.h5")
    for other in ({"2": 1}, None):
        with pytest.raises(p2p.InputError, match="give p2p.resume the same again"):
            p2p.resume("run.h5", teleport=other, rounds=9)
    whole = p2p.pagerank("six-page", protocol="power", teleport=teleport, rounds=9)
    assert p2p.resume("run.h5", teleport=teleport, rounds=9).values.tolist() == whole.values.tolist()


@pytest.mark.parametrize("version", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_an_old_sweep_folder_opens_and_is_kept(version, command):
    folder = shutil.copytree(SWEEPS / f"version-{version}", Path("study"))
    runs = {path: path.read_bytes() for path in folder.glob("runs/*")}
    assert command("report", folder, "--out", "before.html").returncode == 0
    again = command("sweep", SWEEPS / "sweep.toml", "--out", folder, "--jobs", 1)
    assert again.returncode == 0 and "3 points run again, as an earlier release" in again.stderr, again.stderr
    assert len(runs) == 3 and all(path.read_bytes() == content for path, content in runs.items())
    kept = folder / f"format-version-{version}"
    assert (kept / "results.csv").read_bytes() == (SWEEPS / f"version-{version}/results.csv").read_bytes()
    assert command("report", kept, "--out", "after.html").returncode == 0
    first = columns_of(SWEEPS / "version-1/results.csv")
    assert columns_of(folder / "results.csv")[: len(first)] == first
