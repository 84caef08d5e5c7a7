"""Ordinary files and calls that are easy to misread, each with its right result."""

import os
import re
import shlex
import struct
import zlib
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import p2p
from tests.helpers import assert_refused, summary_of, write

CASES = Path(__file__).with_name("cases")
PLAIN, WEIGHTED, THIRDS = [0.387790, 0.214811, 0.397400], [0.358505, 0.278547, 0.362947], [1 / 3] * 3
LINKS = [("a", "b"), ("a", "c"), ("b", "c"), ("c", "a")]
URLS = ["http://a.example/", "http://a.example/x", "http://b.example/"]


def near(values):
    return pytest.approx(values, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "values", "names"),
    [
        ("base.txt", PLAIN, "012"),
        ("count-line.txt", PLAIN, "012"),
        ("crawl.dat", PLAIN, URLS),
        ("pandas-0-1-header.csv", PLAIN, "abc"),
        ("other-crawler.csv", [0.5, 0.5], URLS[:2]),
        ("hash-names.csv", [0.214811, 0.397400, 0.387790], ["#ai", "#ml", "data"]),
        ("kinds-of-link.csv", THIRDS, "abc"),
        ("pandas-index.csv", PLAIN, "012"),
        ("r-write-table.txt", PLAIN, "123"),
        ("html-target.csv", THIRDS, ["/a", "/b", "/c"]),
        ("r-1e05.csv", THIRDS, ["99999", "100000", "100001"]),
        ("savetxt.txt", PLAIN, "012"),
        ("float-ids.parquet", PLAIN, ["12345678901", "12345678902", "12345678903"]),
        ("matrix-weighted.csv", [0.296316, 0.213901, 0.298373, 0.067269, 0.053590, 0.070551], "012345"),
        ("matrix-labelled.csv", PLAIN, "012"),
        ("undirected.parquet", [0.256757, 0.486486, 0.256757], "abc"),
        ("links.jsonl", PLAIN, "abc"),
        ("colon.adjlist", PLAIN, "012"),
        ("tiny.gexf", WEIGHTED, "abc"),
        ("suite.tar.gz", PLAIN, "123"),
        ("base.txt.zst", PLAIN, "012"),
        ("nx-default.edgelist", WEIGHTED, "abc"),
        ("int-and-float.graphml", WEIGHTED, "abc"),
        ("some-weights.graphml", WEIGHTED, "abc"),
        ("graph-tool.graphml", [0.350877, 0.649123], "ab"),
        ("key-for-all.graphml", [0.259740, 0.458442, 0.281818], "abc"),
        ("mixed.gml", [0.05, 0.486486, 0.463514], "abc"),
        ("class-label.graphml", PLAIN, "abc"),
        ("entities.gml", [0.350877, 0.649123], ["Zoë", "R&D"]),
    ],
    ids=lambda value: value if "." in value else "",
)
def test_a_file_is_read_as_meant(name, values, names):
    result = p2p.pagerank(CASES / name)
    assert result.as_dict() == near(dict(zip(names, values)))
    assert re.search("unweighted|weights from", result.summary["read"]["reading"])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("dynamic.konect", "line 4.*removals"),
        ("dimacs.gr", "DIMACS"),
        ("triples.sif", "SIF"),
        ("tiny.dot", "DOT"),
        ("damaged.txt.bz2", "damaged"),
        ("short-array.mtx", "line 2.*needs 6 entries, and has 4"),
    ],
)
@pytest.mark.parametrize("unweighted", [False, True])
def test_a_file_is_refused_with_the_true_cause(name, cause, unweighted):
    with pytest.raises(p2p.InputError, match=f"{name}.*{cause}"):
        p2p.pagerank(CASES / name, unweighted=unweighted)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ((CASES / "start-end.csv").read_text(), THIRDS),
        ((CASES / "arrows.txt").read_text(), PLAIN),
        ((CASES / "triples.sif").read_text(), THIRDS),
        ("0,0,1\n1,0,2\n2,1,2\n3,2,0\n", PLAIN),
        ("who,whom\nann,bob\nann,cat\nbob,cat\ncat,ann\n", PLAIN),
        ("0,1,1\n0,0,1\n1,0,0\n", PLAIN),
        ("a b c\nb c\nc a\n", PLAIN),
        ("NA,b\nNA,c\nb,c\nc,NA\n", PLAIN),
        ("from,to\n#a,b\n#a,c\nb,c\n", [0.197580, 0.281551, 0.520869]),
        ("1 2\n2 3\n3 1\nroot 1\n", [0.332604, 0.320214, 0.309682, 0.0375]),
    ],
)
def test_the_first_hint_of_a_refusal_leads_to_the_right_result(text, values, command, tmp_path):
    path = write(tmp_path / "g.txt", text)
    refusal = command("run", "--graph", path)
    assert_refused(refusal)
    hint = re.search(r"[Gg]ive ((--[\w-]+ [\w']+ ?)+)", refusal.stderr)[1]
    assert command("run", "--graph", path, *shlex.split(hint), "--out", "run.h5").returncode == 0
    assert p2p.load("run.h5").values == near(values)


def test_the_summary_says_what_was_decided(command):
    said = command("run", "--graph", CASES / "timestamps-from-zero.txt").stdout
    assert "links from column 1 to column 2, weights from column 3" in said and "looks like time" in said
    said = command("run", "--graph", CASES / "other-crawler.csv").stdout
    assert "from column 'Source' to column 'Destination', unweighted" in said and "2 rows: not a hyperlink" in said
    assert "1 row: counts of pages and links" in command("run", "--graph", CASES / "count-line.txt").stdout
    assert "from each row to its columns" in command("run", "--graph", CASES / "matrix-labelled.csv").stdout


def test_nested_graphs_are_read_whole():
    summary = p2p.pagerank(CASES / "nested.graphml").summary
    assert (summary["pages"], summary["links"]) == (5, 3)


def test_kinds_and_nofollow_are_chosen_by_flags(tmp_path):
    rows = "type,source,target,rel\nHyperlink,a,b,\nHyperlink,b,a,ugc nofollow\nImage,b,c,\n"
    path = write(tmp_path / "g.csv", rows)

    def read(**options):
        found = p2p.pagerank(path, **options).summary["read"]
        return found["links"], found["left_out"]

    assert read(nofollow="drop") == (1, {"not a hyperlink": 1, "nofollow": 1})
    assert read(keep="all") == read(keep=["image", "hyperlink"]) == (3, {})
    assert read(keep="Image") == (1, {"of a kind that --keep does not name": 2})
    with pytest.raises(p2p.InputError, match="needs a column called follow"):
        p2p.pagerank(CASES / "base.txt", nofollow="drop")


def test_files_about_pages():
    def run(**files):
        return p2p.pagerank(CASES / "base.txt", **{key: CASES / name for key, name in files.items()})

    assert run(pages="pages-index.csv").as_dict() == near(dict(zip(["http://a/", "http://b/", "http://c/"], PLAIN)))
    assert run(pages="wdc-index.txt").as_dict() == near(dict(zip(URLS, PLAIN)))
    assert run(teleport="series.csv").values == near([0.435274, 0.184992, 0.379734])
    assert run(teleport="seeds.txt").values == near([0.418315, 0.177784, 0.403901])
    mean = p2p.consensus(CASES / "base.txt", protocol="average", initial=CASES / "initial-index.csv")
    assert mean.values.tolist() == near([30, 30, 30])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_go_by_their_labels(make):
    sources, targets = map(list, zip(*LINKS))
    plain = {"target": targets, "source": sources}
    assert p2p.pagerank(make(plain)).values == near(PLAIN)
    assert p2p.pagerank(make(plain), source_column="source").values == near(PLAIN)
    with pytest.warns(UserWarning, match="'timestamp' was ignored"):
        assert p2p.pagerank(make({"u": sources, "v": targets, "timestamp": [4, 1, 9, 2]})).values == near(PLAIN)
    wide = make(plain | {"timestamp": [1, 2, 3, 4], "clicks": [3, 1, 1, 1]})
    with pytest.warns(UserWarning, match="was ignored; weight_column"):
        assert p2p.pagerank(wide).values == near(PLAIN)
    assert p2p.pagerank(wide, weight_column="clicks").values == near(WEIGHTED)
    teleport = make({"page": ["c", "a"], "weight": [0, 1]})
    assert p2p.pagerank(make(plain), teleport=teleport).as_dict()["a"] == near(0.452233)
    with pytest.raises(p2p.InputError, match="row 2: no target"):
        p2p.pagerank(make(plain | {"target": ["b", None, "c", "a"]}))


def test_graph_objects():
    graph = nx.DiGraph(LINKS)
    assert p2p.pagerank(nx.to_pandas_adjacency(graph)).as_dict() == near(dict(zip("abc", PLAIN)))
    assert p2p.pagerank(graph, teleport=pd.Series({"c": 0, "b": 0, "a": 1})).as_dict()["a"] == near(0.452233)
    assert p2p.pagerank(graph, teleport=pd.Series([1, 0, 0])).as_dict()["a"] == near(0.452233)
    graph.edges["a", "b"]["clicks"] = 3
    assert p2p.pagerank(graph, weight_column="clicks").values == near(WEIGHTED)
    assert p2p.pagerank(igraph.Graph.from_networkx(graph), weight_column="clicks").values == near(WEIGHTED)
    for setting in ({"format": "mtx"}, {"header": "yes"}):
        with pytest.warns(UserWarning, match=f"{next(iter(setting))}: was ignored"):
            assert p2p.pagerank(graph, **setting).values == near(PLAIN)
    for setting in ({"source_column": "a"}, {"weight_column": "absent"}):
        with pytest.raises(p2p.InputError, match=next(iter(setting)).replace("_", ".")):
            p2p.pagerank(graph, **setting)
    with pytest.raises(p2p.InputError, match="weight_column: does not apply"):
        p2p.pagerank(nx.to_scipy_sparse_array(graph), weight_column="clicks")


@pytest.mark.parametrize("hole", [None, float("nan")])
@pytest.mark.parametrize("page", ["a", 1])
def test_a_missing_page_is_refused_with_its_row(hole, page):
    with pytest.raises(p2p.InputError, match="row 2: no source"):
        p2p.pagerank([(page, page), (hole, page)])


def test_scores_come_back_by_the_callers_own_nodes():
    graph = nx.relabel_nodes(nx.DiGraph(LINKS), {"a": 1, "b": "1", "c": (0, 1)})
    result = p2p.pagerank(graph, teleport={1: 1, "1": 1, (0, 1): 1})
    assert len(result.as_dict()) == 3 and result.by_node() == near({1: PLAIN[0], "1": PLAIN[1], (0, 1): PLAIN[2]})
    ids = [2**64 - 3, 2**64 - 2, 2**64 - 1]
    edges = [(ids[0], ids[1]), (ids[0], ids[2]), (ids[1], ids[2]), (ids[2], ids[0])]
    array = np.array(edges, np.uint64)
    for table in (edges, [(*edge, 0.5) for edge in edges], array, pd.DataFrame(array)):
        assert p2p.pagerank(table).by_node() == near(dict(zip(ids, PLAIN)))
    assert set(p2p.pagerank(pd.DataFrame({"from": ["1", "2"], "to": ["2", "1"]})).by_node()) == {"1", "2"}


def test_results_as_frames():
    result = p2p.pagerank("six-page", simulate=3)
    assert result.to_frame().set_index("name")["value"].to_dict() == result.as_dict()
    assert result.to_frame("trajectory", "polars")["wire_bytes"][-1] == result.summary["wire_bytes"]
    pairs = result.to_frame("traffic", "arrow").to_pandas()
    assert pairs.groupby("sender")["wire_bytes"].sum().tolist() == result.summary["wire_bytes_by_server"]


@pytest.mark.parametrize("graph", ["huge.mtx", "web:499999999", "ring:499999999", "grid:499999999", "complete:99999"])
def test_what_cannot_fit_is_refused_before_it_is_allocated(graph, tmp_path, monkeypatch):
    monkeypatch.setattr("p2p.graph.limits.memory_limit", lambda: 32e9)
    write(tmp_path / "huge.mtx", "%%MatrixMarket matrix coordinate pattern general\n499999999 499999999 1\n1 2\n")
    with pytest.raises(p2p.InputError, match="GB of memory; there are 32 GB"):
        p2p.pagerank(graph)


def test_the_limit_on_unpacking_covers_matlab_5(tmp_path):
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(1 << 20)) for _ in range(300)) + packer.flush()
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
    with pytest.raises(p2p.InputError, match="expands over"):
        p2p.pagerank(write(tmp_path / "bomb.mat", head + packed))


def test_a_nul_in_a_name_is_refused_before_the_run():
    with pytest.raises(p2p.InputError, match="NUL"):
        p2p.pagerank([("a\0b", "c" * 99999), ("c", "d")])


def test_a_working_folder_need_not_be_utf8(tmp_path, monkeypatch, command):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    folder.mkdir()
    monkeypatch.chdir(folder)
    write(folder / "g.txt", "0 1\n1 2\n")
    summary_of(
        command("run", "--graph", "g.txt", "--protocol", "power", "--rounds", 2, "--checkpoint-every", 1, "--json")
    )
    assert summary_of(command("resume", "run-1.h5", "--tol", 1e-8, "--json"))["converged"]
    assert command("export", "run-1.h5", "--out", "scores.csv").returncode == 0
