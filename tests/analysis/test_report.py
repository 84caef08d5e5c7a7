import csv
import re
import shlex
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import p2p
from p2p.analysis import choices
from p2p.analysis.figures import catalogue
from p2p.analysis.study import Part
from tests.helpers import CHECKOUT, assert_identical, assert_refused, link_matrix


def data_of(pattern):
    (path,) = Path("figures").glob(f"{pattern}.csv")
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text.append(text)


@pytest.mark.slow
def test_a_report_is_self_contained_and_keeps_names_as_text(command, tmp_path):
    graph = [
        ("<script>alert(1)</script>", "$\\bad{$"),
        ("$\\bad{$", "_x"),
        ("_x", "<script>alert(1)</script>"),
        ("_x", "y"),
    ]
    faults = {"crash": [{"server": 1, "rounds": [3, 6]}]}
    p2p.pagerank(graph, simulate=2, protocol="aggregate", faults=faults, out="a.h5")
    assert command("report", "a.h5", "--out", "r.html", "--figures", "figures").returncode == 0
    page = Page(tmp_path / "r.html")
    assert "script" not in dict(page.tags) and "<script>alert(1)</script>" in page.text
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert all(source.startswith("data:") for source in images) and not re.search(
        "https?:", (tmp_path / "r.html").read_text()
    )
    for suffix, magic in (("pdf", b"%PDF"), ("png", b"\x89PNG"), ("svg", b"<?xm")):
        assert [path.read_bytes()[:4] for path in tmp_path.glob(f"figures/*.{suffix}")] == [magic] * len(images)
    drawn = " ".join(path.name for path in tmp_path.glob("figures/*.svg"))
    for name in ("error-by-bytes", "traffic-map", "faults", "node-parameters", "approximation", "link-pattern"):
        assert name in drawn
    assert_refused(command("report", "a.h5", "--out", "r.html"), "--force")


def test_a_part_opens_with_its_settings_and_a_command_that_makes_it_again(command, tmp_path):
    faults = {"loss": 0.2, "crash": [{"server": 1, "rounds": [3, 6]}], "churn": {"fail": 0.01, "repair": 0.5}}
    first = p2p.pagerank("web:200", simulate=3, seed=4, faults=faults, network={"latency": 0.01}, watch=[3], out="a.h5")
    html = p2p.report("a.h5", "r.html").read_text()
    opening = html.partition("<details>")[0]
    assert "faults.loss = 0.2" in opening and "seed = 4" in opening and opening.count("<img") == 2
    (line,) = {text for text in Page(tmp_path / "r.html").text if text.startswith("p2p run")}
    assert command(*shlex.split(line)[1:], "--out", "b.h5").returncode == 0
    assert_identical(first, p2p.load("b.h5"))


@pytest.mark.slow
def test_no_series_is_dropped_limits_are_marked_and_problems_keep_apart():
    grid = {"protocol": ["push", "power", "consensus"], "faults": {"loss": [at / 20 for at in range(5)]}}
    grid |= {"figures": ["error-by-round", "cost-per-rank"], "details": False}
    table = p2p.sweep({"graph": "six-page", "simulate": 3, "sweep": grid}, "out", tol=1e-8, rounds=75, jobs=1)
    html = p2p.report("out", "r.html", figures="figures").read_text()
    curves = data_of("1-*pagerank-error-by-round")
    assert len({(row["panel"], row["series"]) for row in curves}) == 10 and "final spread" not in html
    ranked = table[table["problem"] == "pagerank"]
    assert sum(row["hit_a_limit"] == "true" for row in curves) == (~ranked["converged"]).sum() > 0
    assert "faults.loss = 0, 0.05, 0.1, 0.15, 0.2;" in html
    assert "hit the round limit" in html and len({row["series"] for row in data_of("2-*consensus-error-by-round")}) == 5
    costs = {(row["panel"], row["series"], float(row["x"])): float(row["y"]) for row in data_of("1-*cost-per-rank")}
    for row in ranked.to_dict("records"):
        assert costs["the mean rank, sent or received", row["protocol"], row["faults.loss"]] == pytest.approx(
            row["wire_bytes"] / 3
        )
        assert costs["the busiest rank, sent", row["protocol"], row["faults.loss"]] == row["busiest_wire_bytes"]


def test_a_sweep_chooses_its_figures():
    plot = {"x": "servers", "y": "rounds", "series": "schedule", "panels": "protocol"}
    grid = {"protocol": ["push", "power"], "schedule": ["lockstep", "async"], "servers": [2, 3], "details": False}
    table = p2p.sweep({"graph": "six-page", "sweep": grid | {"figures": [plot]}}, "out", jobs=1)
    assert p2p.report("out", "r.html", figures="figures").read_text().count("<img") == 1
    drawn = {(row["panel"], row["series"], int(row["x"]), float(row["y"])) for row in data_of("*rounds-by-servers")}
    assert drawn == {(row.protocol, f"schedule {row.schedule}", row.servers, row.rounds) for row in table.itertuples()}
    for wrong, hint in (({"y": "round"}, "rounds"), ({"x": "server"}, "servers"), ({"colour": "red"}, "colour")):
        with pytest.raises(p2p.InputError, match=f"sweep.figures.*{hint}"):
            p2p.sweep({"graph": "six-page", "sweep": grid | {"figures": [plot | wrong]}}, "other")


def test_every_figure_that_can_be_chosen_can_be_drawn():
    assert set(choices.OF_ONE_RUN) == set(catalogue.OF_ONE_RUN)
    assert set(choices.COMPARING) == set(catalogue.comparing(Part(""), None))


def test_links_to_dangling_pages_are_marked():
    edges = [(0, 1), (0, 3), (1, 2), (1, 3), (2, 0)]
    expected = link_matrix(edges, 4).T.toarray() * [0, 0, 0, 1] > 0
    p2p.prepare(edges, "g.h5", dangling="back")
    for result in (p2p.pagerank(edges, dangling="back"), p2p.pagerank("g.h5")):
        np.testing.assert_array_equal(result.graph["dangling_density"], expected)


def test_a_run_of_format_version_1_is_reported():
    shutil.copy(CHECKOUT / "tests" / "store" / "version-1" / "finished.h5", "old.h5")
    assert "p2p run --graph" in p2p.report("old.h5", "r.html").read_text()


@pytest.mark.slow
def test_the_report_of_the_paper():
    p2p.sweep(CHECKOUT / "configs" / "paper.toml", "paper", seed=0)
    html = Path("paper/report.html").read_text()
    in_order = ["Operation counts, by", "link pattern", "PageRank values", "Time averages of", "error against rounds"]
    in_order += ["given groups", "after regrouping", "fitted slope", "Groups against", "error against delta", "Pearson"]
    captions = re.findall("<figcaption>(.*?)</figcaption>", html)
    assert len(captions) == len(in_order) and all(words in caption for words, caption in zip(in_order, captions))
    assert len(html) < 1.5e6


def test_the_price_of_recovery_is_apart_from_that_of_loss():
    grid = {"faults": {"loss": [0.0, 1e-12, 0.3]}, "figures": ["price-of-faults"], "details": False}
    zero, barely, lossy = p2p.sweep({"graph": "web:500", "simulate": 3, "sweep": grid}, "out", jobs=1).itertuples()
    assert zero.wire_bytes == barely.wire_bytes and zero.recovery_wire_bytes > 0
    p2p.report("out", "r.html", figures="figures")
    row = data_of("*price-of-faults")[-1]
    assert [int(row[key]) for key in ("method", "price of recovery", "price of loss")] == [
        zero.wire_bytes - zero.recovery_wire_bytes,
        zero.recovery_wire_bytes,
        lossy.wire_bytes - zero.wire_bytes,
    ]


def test_a_report_gives_the_time_from_each_heal_to_recovery():
    faults = {"crash": [{"server": 1, "rounds": rounds, "memory": "lost"} for rounds in ([10, 14], [12, 20], [60, 62])]}
    settings = {"protocol": "power", "simulate": 2, "network": {"round": 0.5}, "control": "observer", "sample_every": 1}
    errors = p2p.pagerank("six-page", faults=faults, tol=1e-13, out="run.h5", **settings).trajectory["error"]
    p2p.report("run.h5", "r.html", figures="figures")
    first, second = data_of("*heals")
    assert (first["healed in round"], first["rounds to tolerance"], second["healed in round"]) == ("20", "", "62")
    rounds = np.argmax(errors[19:] <= errors[9])
    assert (int(first["rounds to as before"]), float(first["seconds to as before"])) == (rounds, rounds / 2)
    assert int(second["rounds to tolerance"]) == np.argmax(errors[61:] <= 1e-13) > 0
