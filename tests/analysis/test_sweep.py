import csv
import re
from html.parser import HTMLParser

import pytest

import p2p
from tests.helpers import assert_refused, summary_of, write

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


def test_a_sweep_on_ranks(command, tmp_path):
    config = write(tmp_path / "s.toml", 'graph = "six-page"\n[sweep]\nservers = [2, 3]\n')
    assert command("sweep", config, "--out", "out", "--ranks", 2).returncode == 0
    assert [(row["transport"], row["servers"]) for row in rows_of("out/results.csv")] == [("mpi", "2"), ("mpi", "3")]


@pytest.mark.parametrize(("table", "words"), [("[sweep]\nfaults.los = [0]", "faults.loss"), ("", "no [sweep] table")])
def test_a_bad_sweep_is_refused(table, words, command, tmp_path):
    assert_refused(command("sweep", write(tmp_path / "s.toml", f'graph = "six-page"\n{table}'), "--out", "out"), words)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text.append(text)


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
    for name in (
        "error-by-bytes",
        "cost-to-reach",
        "traffic-map",
        "faults",
        "node-parameters",
        "approximation",
        "link-pattern",
    ):
        assert name in drawn
    assert_refused(command("report", "a.h5", "--out", "r.html"), "--force")
