"""Real files, each against a parse that shares no code with our readers."""

import bz2
import gzip
import lzma
import re
import zipfile
from pathlib import Path

import h5py
import igraph
import networkx
import numpy as np
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
from pyarrow import parquet

import p2p
from tests.helpers import SIX_PAGE, SIX_PAGE_RANKS, as_matrix, data, direct_solve, distance, link_matrix, write


def lines_of(path):
    return [line.split() for line in Path(path).read_text(errors="replace").splitlines() if line[:1] not in "#%"]


def of_edge_list(path):
    table = np.array(lines_of(path), float)
    return np.unique(table[:, :2], return_inverse=True)[1].reshape(-1, 2), table[:, 2] if table.shape[1] > 2 else None


def of_mtx(path):
    rows = lines_of(path)[1:]
    rows += [[b, a, *rest] for a, b, *rest in rows if a != b] if "symmetric" in Path(path).read_text()[:60] else []
    table = np.array(rows, float)
    return table[:, :2] - 1, table[:, 2] if table.shape[1] > 2 and table.min() > 0 else None


def of_metis(path):
    header, *rows = lines_of(path)
    weighted = len(header) > 2 and header[2] == "11"
    edges = [(page, int(other) - 1) for page, row in enumerate(rows) for other in (row[1::2] if weighted else row)]
    return edges, [weight for row in rows for weight in row[2::2]] if weighted else None


def of_arcs(path):
    text = re.split(r"(?i)\*arcs", Path(path).read_text(errors="replace"))[1].split("*")[0]
    return np.array([line.split()[:2] for line in text.strip().splitlines()], int) - 1, None


def of_tina(path):
    return np.argwhere(np.array(lines_of(data("formats/TinaMat.net"))[13:], int)), None


def of_gml(path):
    text = Path(path).read_text()
    edges = np.array(re.findall(r"source (\d+)\s+target (\d+)", text), int) - 1
    return edges if "directed 1" in text else np.vstack([edges, edges[:, ::-1]]), None


def of_graphml(path):
    edges = np.array(re.findall(r'source="n(\d+)" target="n(\d+)"', Path(path).read_text()), int)
    return np.vstack([edges, edges[:, ::-1]]), None


FILES = {
    "wiki-Vote.txt": (7115, 103_689, of_edge_list),
    "foodweb-baydry.konect": (128, 2137, of_edge_list),
    "GD01_b.mtx": (18, 37, of_mtx),
    "Ragusa16.mtx": (24, 81, of_mtx),
    "chesapeake.mtx": (39, 340, of_mtx),
    "LFAT5.mtx": (14, 46, of_mtx),
    "karate.graph": (34, 156, of_metis),
    "tiny_03.graph": (7, 22, of_metis),
    "TinaList.net": (11, 41, of_tina),
    "TinaMat.net": (11, 41, of_tina),
    "TinaSet.net": (11, 41, of_tina),
    "strong.net": (40_254, 81_620, of_arcs),
    "California.net": (9664, 16_150, of_arcs),
    "polblogs.gml": (1490, 19_090, of_gml),
    "karate.gml": (34, 156, of_gml),
    "football.graphml": (115, 1226, of_graphml),
    "edges_table_types_test.csv": (2, 3, lambda path: ([(0, 1), (1, 0), (0, 1)], None)),
    "harvard500.mat": (500, 2636, lambda path: (np.loadtxt(data("web/harvard500.links.tsv")), None)),
}
OPTIONS = {"LFAT5.mtx": {"unweighted": True}, "harvard500.mat": {"transpose": True}}


@pytest.mark.parametrize("name", FILES)
def test_a_real_file(name):
    path, (pages, links, parse) = data(f"formats/{name}"), FILES[name]
    result = p2p.pagerank(path, reference="off", **OPTIONS.get(name, {}))
    assert (result.summary["pages"], result.summary["links"]) == (pages, links)
    edges, weights = parse(path)
    matrix, y = 0.85 * link_matrix(edges, pages, weights), np.ones(pages)
    for _ in range(200):
        y = matrix @ y + 1
    assert distance(result.values, y / y.sum()) <= 1e-8


def test_names_come_from_the_file():
    assert p2p.pagerank(data("formats/harvard500.mat"), transpose=True).top(1)[0][0] == "http://www.harvard.edu"
    assert p2p.pagerank(data("formats/California.net")).names[-1] == "http://www.berkeley.edu/"
    assert p2p.pagerank(data("formats/polblogs.gml")).top(1)[0][0] == "dailykos.com"


def test_matlab_7_3():
    result = p2p.pagerank(data("formats/cnr-2000.mat"), reference="off")
    assert (result.summary["pages"], result.summary["links"]) == (325_557, 3_216_152)
    edges = np.loadtxt(data("web/cnr-2000.links.tsv.gz"), dtype=np.int32)
    assert distance(result.values, igraph.Graph(edges=edges, directed=True).pagerank()) <= 1e-8


def test_a_crawler_export_keeps_only_hyperlinks():
    import csv

    path = data("formats/all_inlinks_new.csv")
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    graph = networkx.MultiDiGraph([(row["Source"], row["Destination"]) for row in rows if row["Type"] == "Hyperlink"])
    result = p2p.pagerank(path)
    assert result.summary["links"] == 2691 and result.summary["read"]["left_out"] == {
        "not a hyperlink": len(rows) - 2691
    }
    assert result.as_dict() == pytest.approx(networkx.pagerank(graph, tol=1e-13, max_iter=999), abs=1e-8)


def test_negative_entries_are_refused():
    with pytest.raises(p2p.InputError, match=r"LFAT5.mtx, line \d+.*--unweighted"):
        p2p.pagerank(data("formats/LFAT5.mtx"))


def write_zip(path, text):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/links.txt", text)


def write_mat_7_3(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"] = matrix.toarray().T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


TEXT, MATRIX = "".join(f"{a} {b}\n" for a, b in SIX_PAGE).encode(), as_matrix(SIX_PAGE, 6)
WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": lambda path: write_zip(path, TEXT),
    "npz": lambda path: scipy.sparse.save_npz(path.open("wb", buffering=0), MATRIX.tocsr()),
    "mat": lambda path: scipy.io.savemat(path, {"A": MATRIX, "n": 6}, appendmat=False),
    "mat 7.3": lambda path: write_mat_7_3(path, MATRIX),
    "dense mtx": lambda path: scipy.io.mmwrite(path.open("wb", buffering=0), MATRIX.toarray()),
    "parquet": lambda path: parquet.write_table(pa.table({"to": SIX_PAGE[:, 1], "from": SIX_PAGE[:, 0]}), path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content_and_refused_when_cut_short(kind, tmp_path):
    path = tmp_path / "graph.data"
    WRITERS[kind](path)
    assert p2p.pagerank(path).values == pytest.approx(SIX_PAGE_RANKS, abs=1e-8)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(p2p.InputError, match="graph.data"):
        p2p.pagerank(path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("huge.mtx", "%%MatrixMarket matrix coordinate pattern general\n1000000000000 1000000000000 1\n1 2\n"),
        ("many.mtx", "%%MatrixMarket matrix coordinate pattern general\n5 5 1000000000000\n1 2\n"),
        ("huge.net", "*Vertices 1000000000000\n*Arcs\n1 2\n"),
        ("huge.graph", "1000000000000 1\n2\n1\n"),
    ],
)
def test_a_header_that_claims_too_much_is_refused(name, text, tmp_path):
    with pytest.raises(p2p.InputError, match=f"{name}, line .*declares"):
        p2p.pagerank(write(tmp_path / name, text))


def test_limits_on_lines_and_on_expansion(tmp_path):
    with pytest.raises(p2p.InputError, match="line of over 64 MiB"):
        p2p.pagerank(write(tmp_path / "line.gz", gzip.compress(b"1" * (1 << 20)) * 100))
    with pytest.raises(p2p.InputError, match="expands over"):
        p2p.pagerank(write(tmp_path / "bomb.gz", gzip.compress(b"1 2" + b" " * (1 << 20) + b"\n") * 400))


def test_named_columns_in_any_order(tmp_path):
    path = write(tmp_path / "g.csv", "n,head,note,tail\n1,b,x,a\n3,c,y,a\n1,a,z,c\n")
    with pytest.raises(p2p.InputError, match="--source-column"):
        p2p.pagerank(path)
    result = p2p.pagerank(path, source_column="tail", target_column="HEAD", weight_column=1)
    assert result.values == pytest.approx(direct_solve([(0, 1), (0, 2), (2, 0)], 3, [1, 3, 1]), abs=1e-8)
