import csv
import os
import re
import shlex

import pytest

import p2p
from p2p.cli import main
from p2p.cli.parsing import parse
from p2p.cli.topics import EXAMPLES, TOPICS
from p2p.config import Config, make_config
from p2p.library.default_output import default_output
from p2p.library.new_task import new_task
from p2p.observer import progress as progress_module
from tests.helpers import assert_refused, summary_of, write


def test_the_json_summary(command, tmp_path):
    summary = summary_of(command("run", "--graph", "six-page", "--simulate", 3, "--json"))
    assert (
        summary["out"] == str(tmp_path / "run-1.h5") and summary["error_bound"] <= 1e-8 and summary["solve_seconds"] > 0
    )
    assert [summary[key] for key in ("protocol", "servers", "pages", "links", "converged")] == ["push", 3, 6, 13, True]
    assert summary["messages"] >= summary["rounds"] and summary["bytes"] == sum(summary["bytes_by_server"])
    assert summary_of(command("run", "--graph", "ring:4", "--protocol", "average", "--json"))["out"].endswith(
        "run-2.h5"
    )


def test_runs_that_start_together_get_names_of_their_own(command, tmp_path):
    waiting = new_task(None, {"graph": "six-page"})
    with default_output(waiting):
        other = summary_of(command("run", "--graph", "six-page", "--json"))
    assert (waiting.config.out, other["out"]) == (str(tmp_path / "run-1.h5"), str(tmp_path / "run-2.h5"))
    assert_refused(command("run", "--graph", "six-page", "--protocol", "psh"), "push")
    assert os.listdir(tmp_path) == ["run-2.h5"]


@pytest.mark.parametrize("protocol", ["push", "aggregate", "consensus"])
def test_the_summary_for_people(protocol, command):
    done = command("run", "--graph", "six-page", "--simulate", 2, "--protocol", protocol, "--faults", "loss = 0.2")
    special = {"push": "0.3023551", "aggregate": "global step", "consensus": "agreed value"}[protocol]
    assert done.returncode == 0
    assert all(words in done.stdout for words in (special, "13 links", "links cut", "rank 1", "dropped", "estimate"))


def test_exit_3_still_writes_the_results(command):
    assert command("run", "--graph", "web:99", "--simulate", 2, "--rounds", 2).returncode == 0
    assert command("run", "--graph", "web:99", "--simulate", 2, "--rounds", 2, "--tol", "1e-9").returncode == 3
    assert p2p.load("run-2.h5").summary["rounds"] == 2
    assert command("resume", "run-2.h5", "--rounds", "1e3").returncode == 0


def test_paths_are_relative_to_the_config_and_flags_win(command, tmp_path):
    (tmp_path / "study").mkdir()
    write(tmp_path / "study" / "g.txt", "0 1\n")
    config = write(tmp_path / "study" / "a.toml", 'graph = "g.txt"\nout = "a.h5"\nself-loops = "drop"\nsimulate = 2\n')
    assert summary_of(command("run", config, "--simulate", 1, "--json"))["servers"] == 1
    assert (tmp_path / "study" / "a.h5").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dampng = 0.5", "did you mean 'damping'"),
        ('dangling = "bak"', "did you mean 'back'"),
        ('protocol = "gosip"', "did you mean 'gossip'"),
        ("damping = 1", "damping"),
        ("damping = nan", "damping"),
        ("rounds = 1.5", "rounds"),
        ('walltime = "soon"', "walltime"),
        ("tol =", "line 1"),
        ("ranks = 2\nsimulate = 2", "exclude each other"),
        ("[sweep]", "p2p sweep"),
    ],
)
def test_a_bad_config_is_refused(text, words, command, tmp_path):
    assert_refused(command("run", write(tmp_path / "a.toml", text + "\n"), "--graph", "six-page"), words)
    assert os.listdir() == ["a.toml"]


def test_nothing_is_overwritten_unasked(command, tmp_path):
    graph = write(tmp_path / "g.txt", "0 1\n")
    assert command("run", "--graph", graph, "--out", "run.h5").returncode == 0
    before = (tmp_path / "run.h5").read_bytes()
    assert_refused(command("run", "--graph", graph, "--out", "run.h5"), "--force")
    assert_refused(command("run", "--graph", graph, "--out", graph, "--force"), "is an input")
    assert_refused(command("run", "--graph", "missing.txt", "--out", "run.h5", "--force"), "missing.txt")
    assert_refused(command("export", "run.h5", "--out", graph), "--force")
    assert (tmp_path / "run.h5").read_bytes() == before and sorted(os.listdir()) == ["g.txt", "run.h5"]


def test_export_keeps_names_as_text(command):
    names = ["=1+1", "+a", "-b", "@c", 'q"uo,te', "plain"]
    values = p2p.pagerank([(name, "plain") for name in names], out="run.h5").as_dict()
    assert command("export", "run.h5", "--out", "scores.csv").returncode == 0
    with open("scores.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["name"] == "plain" and {row["name"] for row in rows} == {"'=1+1", "'+a", "'-b", "'@c", *names[4:]}
    assert {row["name"].lstrip("'"): float(row["value"]) for row in rows} == values


def test_progress_in_a_log_is_whole_lines_at_growing_intervals(capsys, monkeypatch):
    clock = iter(range(1000))
    monkeypatch.setattr(progress_module, "monotonic", lambda: next(clock))
    progress = progress_module.Progress(True)
    for _ in range(999):
        progress.show(lambda: "round 5")
    log = capsys.readouterr().err
    assert 10 < log.count("round 5\n") < 50 and "\r" not in log


@pytest.mark.parametrize(
    ("more", "words"),
    [(["--faults", "loss = 0.3"], "--simulate N"), (["--out", "x.csv"], "writes a .h5"), ([], "'year' was ignored")],
)
def test_likely_misunderstandings_are_pointed_out(more, words, command, tmp_path):
    done = command("run", "--graph", write(tmp_path / "g.csv", "paper,reference,year\n1,2,1999\n2,1,2004\n"), *more)
    assert done.returncode == 0 and words in done.stdout + done.stderr


def test_the_help_has_every_flag_under_a_topic(capsys):
    assert sorted(key for keys in TOPICS.values() for key in keys) == sorted(Config.__struct_fields__)
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    assert re.search(r"examples:.*when to stop:\n  --tol", capsys.readouterr().out, re.DOTALL)


def test_the_examples_of_the_help_are_valid():
    for line in "\n".join(EXAMPLES.values()).splitlines():
        if "p2p " in line:
            assert make_config(**parse(shlex.split(line.partition("p2p ")[2]))[2])


@pytest.mark.parametrize(
    ("flag", "hint"), [("--servers", "--simulate"), ("--loss", "--faults 'loss"), ("--latency", "--network")]
)
def test_a_flag_that_people_expect_leads_to_the_right_one(flag, hint, command):
    assert_refused(command("run", flag, "4"), hint)
