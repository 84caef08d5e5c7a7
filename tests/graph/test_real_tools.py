"""Random graphs, written by the real tools in their usual ways: each comes back whole, or is refused."""

import bz2
import json
import tarfile
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

import p2p
from p2p.config import make_config
from p2p.graph.loading import load_graph
from tests.helpers import data

WORDS = "ann bob cat dan eve fay gus hal ivy jon kim lee max ned oli pam".split()  # noqa: SIM905
NAMINGS = {
    "from 0": list(range(16)),
    "from 1": list(range(1, 17)),
    "long": [12345678900 + 7 * at for at in range(16)],
    "words": WORDS,
    "urls": [f"http://{word}.example/x" for word in WORDS],
    "tags": [f"#{word}" if at % 2 else word for at, word in enumerate(WORDS)],
}
NUMBERED, ANY = ("from 0", "from 1", "long"), tuple(NAMINGS)
UNTAGGED = ANY[:-1]


def random_graph(random, names):
    size = random.integers(3, 16)
    graph = nx.DiGraph()
    graph.add_nodes_from(names[:size])
    ring = random.permutation(size)
    for start, end in [*zip(ring, np.roll(ring, 1)), *random.integers(size, size=(random.integers(1, 20), 2))]:
        if start != end:
            graph.add_edge(names[start], names[end], weight=int(random.integers(1, 9)))
    return graph


def frame(graph, *columns):
    return pd.DataFrame([row[: len(columns)] for row in graph.edges(data="weight")], columns=columns)


def pairs(graph):
    return np.array(graph.edges)


def lines(path, *rows):
    Path(path).write_text("".join(f"{row}\n" for row in rows))


def links(graph, between=" "):
    return [f"{start}{between}{end}" for start, end in graph.edges]


def as_igraph(graph):
    return igraph.Graph.TupleList([(str(a), str(b), w) for a, b, w in graph.edges(data="weight")], True, weights=True)


def crawler(graph, path):
    kinds = [frame(graph, "Source", "Destination").assign(Type=kind) for kind in ("Anchor", "Image")]
    pd.concat([kinds[0], kinds[1].assign(Destination="logo.png")]).to_csv(path, index=False)


def tar(graph, path):
    nx.write_weighted_edgelist(graph, "inner.txt")
    with tarfile.open(path, "w:xz") as archive:
        archive.add("inner.txt", "set/links.txt")
        archive.add("inner.txt", "set/README")


def zstd(graph, path):
    with pa.CompressedOutputStream(path, "zstd") as file:
        file.write("\n".join(links(graph)).encode())


def dense(graph):
    return nx.to_numpy_array(graph)


# By kind: the file, how it is written, whether it has weights, and the names that it can hold.
WAYS = {
    "rows that are not links": [
        ("g.txt", lambda g, path: lines(path, f"{len(g)} {g.size()}", *links(g)), False, ANY),
        ("g.txt", lambda g, path: lines(path, len(g), g.size(), *links(g)), False, NUMBERED),
        ("g.txt", lambda g, path: lines(path, f"{len(g)} {len(g)} {g.size()}", *links(g)), False, NUMBERED),
        ("g.txt", lambda g, path: lines(path, *links(g), f"total {g.size()}"), False, NUMBERED),
        ("g.csv", lambda g, path: frame(g, 0, 1).to_csv(path, index=False), False, ANY[3:]),
        ("g.csv", lambda g, path: frame(g, 0, 1, 2).to_csv(path, index=False), True, ANY[3:]),
        ("g.csv", lambda g, path: frame(g, "who", "whom").to_csv(path, index=False), False, ANY),
        ("g.csv", crawler, False, ANY),
    ],
    "links taken for something else": [
        ("g.csv", lambda g, path: frame(g, "from", "to").to_csv(path, index=False), False, ["tags"]),
        ("g.txt", lambda g, path: nx.write_edgelist(g, path, data=False), False, ["tags"]),
        ("g.csv", lambda g, path: frame(g, "from", "to", "type").replace({"type": {1: "hyperlink", 2: "mention"}}).to_csv(path), False, ANY),
    ],
    "an index column": [
        ("g.csv", lambda g, path: frame(g, "u", "v").to_csv(path), False, ANY),
        ("g.csv", lambda g, path: frame(g, 0, 1).to_csv(path), False, ANY),
        ("g.tsv", lambda g, path: frame(g, "a", "b", "n").sample(frac=1, random_state=0).to_csv(path, sep="\t"), True, ANY),
        ("g.csv", lambda g, path: frame(g, "u", "v").to_csv(path, index_label=False), False, ANY),
        ("g.csv", lambda g, path: frame(g, "u", "v").reset_index().to_csv(path, index=False), False, ANY),
        ("g.parquet", lambda g, path: frame(g, "u", "v").set_index("u").to_parquet(path), False, ANY),
        ("g.parquet", lambda g, path: frame(g, "u", "v").to_parquet(path, index=True), False, ANY),
        ("g.xlsx", lambda g, path: frame(g, "u", "v", "weight").to_excel(path), True, ANY),
    ],
    "wrong columns": [
        ("g.csv", lambda g, path: frame(g, "from", "to").assign(target="_self").to_csv(path, index=False), False, ANY),
        ("g.csv", lambda g, path: frame(g, "a", "b", "start").assign(end=9).to_csv(path, index=False), False, ANY),
        ("g.csv", lambda g, path: frame(g, "source", "target", "weight").iloc[:, ::-1].to_csv(path), True, ANY),
    ],
    "time as weight": [
        ("g.csv", lambda g, path: frame(g, "u", "v", "timestamp").to_csv(path, index=False), False, ANY),
        ("g.parquet", lambda g, path: frame(g, "u", "v").assign(seen=pd.Timestamp(0)).to_parquet(path), False, ANY),
    ],
    "ids as floats": [
        ("g.txt", lambda g, path: np.savetxt(path, pairs(g)), False, NUMBERED),
        ("g.csv", lambda g, path: np.savetxt(path, pairs(g), "%g", ","), False, NUMBERED),
        ("g.csv", lambda g, path: frame(g, "u", "v").astype({"v": float}).to_csv(path, index=False), False, NUMBERED),
        ("g.parquet", lambda g, path: frame(g, "u", "v").astype({"v": "float32"}).to_parquet(path), False, NUMBERED),
    ],
    "a matrix": [
        ("g.txt", lambda g, path: np.savetxt(path, dense(g)), True, ["from 0"]),
        ("g.csv", lambda g, path: np.savetxt(path, dense(g) > 0, "%d", ","), False, ["from 0"]),
        ("g.csv", lambda g, path: nx.to_pandas_adjacency(g).to_csv(path), True, UNTAGGED),
        ("g.csv", lambda g, path: nx.to_pandas_adjacency(g).to_csv(path, index=False), True, UNTAGGED),
        ("g.csv", lambda g, path: nx.to_pandas_adjacency(g).to_csv(path, header=False), True, ["from 0", "words"]),
        ("g.txt", lambda g, path: nx.to_pandas_adjacency(g).to_csv(path, sep=" ", index_label=False), True, UNTAGGED),
        ("g.xlsx", lambda g, path: nx.to_pandas_adjacency(g).to_excel(path), True, UNTAGGED),
        ("g.parquet", lambda g, path: nx.to_pandas_adjacency(g).rename(columns=str).to_parquet(path), True, UNTAGGED),
    ],
    "another format": [
        ("g.txt", lambda g, path: lines(path, *links(g, " -> ")), False, UNTAGGED),
        ("g.txt", lambda g, path: lines(path, *(f"{n}: {' '.join(map(str, g[n]))} -1" for n in g)), False, NUMBERED),
        ("g.txt", nx.write_adjlist, False, UNTAGGED),
        ("g.txt", nx.write_multiline_adjlist, True, UNTAGGED),
        ("g.json", lambda g, path: lines(path, json.dumps(nx.node_link_data(g, edges="links"))), True, ANY),
        ("g.json", lambda g, path: frame(g, "src", "dst").to_json(path, orient="records", lines=True), False, ANY),
        ("g.txt", lambda g, path: as_igraph(g).write_dot(path), True, ANY),
        ("g.txt", lambda g, path: as_igraph(g).write_lgl(path), True, UNTAGGED),
        ("g.gexf", nx.write_gexf, True, ANY),
        ("g.tar.xz", tar, True, UNTAGGED),
        ("g.zst", zstd, False, UNTAGGED),
    ],
    "ordinary, with nothing lost": [
        ("g.txt", nx.write_edgelist, True, UNTAGGED),
        ("g.csv", lambda g, path: nx.write_edgelist(g, path, delimiter=","), True, UNTAGGED),
        ("g.txt", nx.write_weighted_edgelist, True, UNTAGGED),
        ("g.graphml", nx.write_graphml, True, ANY),
        ("g.gml", nx.write_gml, True, ANY),
        ("g.net", nx.write_pajek, True, UNTAGGED),
        ("g.graphml", lambda g, path: as_igraph(g).write_graphml(path), True, ANY),
        ("g.gml", lambda g, path: as_igraph(g).write_gml(path), True, ANY),
        ("g.txt", lambda g, path: as_igraph(g).write_ncol(path), True, UNTAGGED),
    ],
}  # fmt: skip


def shares(graph):
    """Each link's share of its page's weight, by names."""
    names, matrix = graph.names.tolist(), graph.adjacency()
    totals = matrix.sum(axis=1)
    return {(names[a], names[b]): weight / totals[a] for (a, b), weight in matrix.todok().items()}


@pytest.mark.parametrize("kind", WAYS)
@pytest.mark.slow
def test_a_graph_comes_back_or_is_refused(kind, trials=4):
    random, read, refused = np.random.default_rng(0), 0, 0
    for number, (path, write, is_weighted, namings) in enumerate(WAYS[kind]):
        for naming in list(namings) * trials:
            graph = random_graph(random, NAMINGS[naming])
            write(graph, path)
            try:
                found = shares(load_graph(make_config(graph=path)))
            except p2p.InputError:
                refused += 1
                continue
            key = "weight" if is_weighted else None
            edges = graph.edges(data=key, default=1) if key else [(a, b, 1) for a, b in graph.edges]
            expected = {(str(a), str(b)): weight / graph.out_degree(a, key) for a, b, weight in edges}
            assert found == pytest.approx(expected), (number, naming, Path(path).read_bytes()[:400])
            read += 1
    assert read > refused / 2


def test_one_table_has_one_reading():
    random = np.random.default_rng(1)
    for naming in NAMINGS.values():
        table = frame(random_graph(random, naming), "Target", "Source", "count")
        table["Type"] = random.choice(["Directed", "Undirected"], len(table))
        table.to_csv("g.csv")
        table.to_parquet("g.parquet")
        table.to_excel("g.xlsx", startrow=2)
        table.to_json("g.jsonl", orient="records", lines=True)
        results = [p2p.pagerank(graph) for graph in (table, "g.csv", "g.parquet", "g.xlsx", "g.jsonl")]
        assert all(result.as_dict() == results[0].as_dict() for result in results)
        assert len({result.summary["read"]["reading"] for result in results}) == 1


@pytest.mark.parametrize("naming", NAMINGS)
def test_values_for_pages_come_back(naming):
    random = np.random.default_rng(2)
    graph = random_graph(random, NAMINGS[naming])
    values = pd.Series(random.integers(1, 9, len(graph)) / 2, list(graph)).sample(frac=1, random_state=0)
    table = pd.DataFrame({"node": values.index, "mass": values.to_numpy()})
    frame(graph, "from", "to").to_csv("g.csv")
    for path, write in [
        ("t.csv", values.to_csv),
        ("t.csv", values.rename_axis("page").to_csv),
        ("t.csv", table.to_csv),
        ("t.csv", lambda path: table.to_csv(path, index=False, header=False)),
        ("t.parquet", table.to_parquet),
        ("t.xlsx", values.to_excel),
    ]:
        write(path)
        found = load_graph(make_config(graph="g.csv", teleport=path))
        expected = (values / values.sum()).rename(str).to_dict()
        assert dict(zip(found.names.tolist(), found.teleport)) == pytest.approx(expected)


def test_damage_anywhere_is_noticed():
    random = np.random.default_rng(3)
    graph = random_graph(random, NAMINGS["from 0"])
    text = "".join(f"{link}\n" for link in links(graph)).encode()
    scipy.io.mmwrite("whole.mtx", dense(graph) + dense(graph).T)
    tar(graph, "whole.tar.xz")
    zstd(graph, "whole.zst")
    Path("whole.bz2").write_bytes(bz2.compress(text[:20]) + bz2.compress(text[20:]))
    for path in map(Path, ("whole.mtx", "whole.tar.xz", "whole.zst", "whole.bz2")):
        whole = path.read_bytes()
        assert load_graph(make_config(graph=path)).page_count == len(graph)
        for cut in random.integers(5, 35, 6):
            path.write_bytes(whole[:-cut])
            with pytest.raises(p2p.InputError, match=path.name):
                load_graph(make_config(graph=path))


def test_webgraph_gives_the_same_graph_as_the_text():
    packed, text = (
        make_config(graph=data(name)) for name in ("formats/webgraph/cnr-2000.graph", "web/cnr-2000.links.tsv.gz")
    )
    assert load_graph(packed).digest == load_graph(text).digest


def test_webgraph_with_each_part_of_the_code(tmp_path):
    def gamma(number):
        return f"{number + 1:b}".rjust(2 * (number + 1).bit_length() - 1, "0")

    # Page 0 has the interval 1 to 3. Page 1 copies the first and last of them, and adds 0. Page 3 links to 1.
    codes = [gamma(3), "1", gamma(1), gamma(2), gamma(1)]
    codes += [gamma(3), "01", gamma(2), gamma(1), gamma(0), gamma(0), "1010"]
    codes += [gamma(0), gamma(1), "1", gamma(0), "1100"]
    bits = "".join(codes).ljust(56, "0")
    (tmp_path / "g.graph").write_bytes(int(bits, 2).to_bytes(7))
    lines("g.properties", "nodes=4", "arcs=7", "windowsize=7", "minintervallength=2", "zetak=3")
    assert load_graph(make_config(graph="g.graph")).targets.tolist() == [1, 2, 3, 0, 1, 3, 1]
    (tmp_path / "g.graph").write_bytes(int(bits, 2).to_bytes(7)[:3])
    with pytest.raises(p2p.InputError, match="truncated"):
        p2p.pagerank("g.properties")


def test_the_hosts_of_1996():
    path = data("web/uk-1996-hosts.csv.gz")
    table = pd.read_csv(path, keep_default_na=False)
    graph = igraph.Graph.DataFrame(table, use_vids=False)
    expected = dict(zip(graph.vs["name"], graph.pagerank(weights="weight")))
    assert p2p.pagerank(path, reference="off").as_dict() == pytest.approx(expected, abs=1e-8)
