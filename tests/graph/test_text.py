"""Text as people write and save it."""

import csv
import io
from xml.sax.saxutils import quoteattr

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import p2p
from p2p.config import make_config
from p2p.graph.loading import load_graph
from tests.helpers import as_matrix, direct_solve, write


def read(path, **options):
    return load_graph(make_config(graph=path, **options))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("0 1\n1 2\n", {}, [0.184417, 0.341171, 0.474412]),
        ("0 1\n", {"teleport": "1 1\n"}, [0, 1]),
        ("0 1\n0 1\n0 2\n1 0\n2 0\n", {}, [0.486486, 0.325676, 0.187838]),
        ("0 1\n0 1\n0 2\n1 0\n2 0\n", {"duplicates": "merge"}, [0.486486, 0.256757, 0.256757]),
        ("0 1 0\n1 0 1\n", {}, [0.649123, 0.350877]),
        ("0 1\n1 0\n", {"pages": "0 a\n1 b\n2 c\n"}, [0.465116, 0.465116, 0.069767]),
        ("1 2\n2 1\n", {}, [0.5, 0.5]),
        ("1,2.0\n2,1.0\n", {}, [0.5, 0.5]),
        ("\xe9 b\nb e\u0301\n", {}, [0.5, 0.5]),
        ("10 9\n9 100\n", {}, [0.341171, 0.184417, 0.474412]),
        ("0 1 1e308\n0 2 1e308\n1 0 1e-320\n2 0 1\n", {}, [0.486486, 0.256757, 0.256757]),
        ("0 1\n1 1\n", {"self_loops": "drop"}, [0.350877, 0.649123]),
        ("0 1\n1 2\n", {"transpose": True}, [0.474412, 0.341171, 0.184417]),
        ("0 1\n1 0\n1 2\n", {"component": "largest"}, [0.5, 0.5]),
    ],
)
def test_small_cases_that_other_tools_get_wrong(text, options, expected, tmp_path):
    files = {key: write(tmp_path / key, value) for key, value in options.items() if "\n" in str(value)}
    result = p2p.pagerank(write(tmp_path / "g.txt", text), simulate=2, **options | files)
    assert result.values == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("key", "text", "problem"),
    [
        ("graph", "0 1 1\n1 0 -2\n", "line 2.*negative"),
        ("graph", "0 1 1\n1 0 nan\n", "line 2.*finite"),
        ("graph", "0 1 inf\n1 0 1\n", "line 1.*finite"),
        ("graph", "0 1 1\n1 0\n", "line 2.*missing"),
        ("graph", "0 1\n" * 300 + "1 0 2\n", "line 301.*only some rows"),
        ("graph", "0 1\n1 2\n2", "line 3.*cut short"),
        ("graph", "# Nodes: 3 Edges: 3\n0 1\n1 2\n", "truncated"),
        ("graph", "", "empty"),
        ("graph", "0 1 1 0\n1 0 0 1\n0 1 0 0\n", "adjacency matrix.*truncated"),
        ("graph", ",a,b,c\na,0,2,1\nb,1,0,1\n", "'c' has no row"),
        ("graph", "a,b\n#N/A,a\n", "line 2.*spreadsheet"),
        ("graph", b"caf\xe9 a\na caf\xc3\xa9\n", "line 1.*--encoding"),
        ("graph", "a;b;1,234\nb;a;2\n", "line 1.*--decimal"),
        ("teleport", "1 1\n7 1\n", "line 2.*'7' is not in the graph"),
        ("teleport", "1 0\n2 0\n", "line 2.*sum to zero"),
        ("teleport", "1 1\n1 2\n", "line 2.*twice"),
        ("groups", "1 a\n2 a\n", "'3' has no row"),
        ("pages", "1 a\n2 b\n", "'3' of the graph is not listed"),
    ],
)
def test_bad_files_are_refused_with_the_place(key, text, problem, tmp_path):
    with pytest.raises(p2p.InputError, match=f"bad.txt.*{problem}"):
        p2p.run(**{"graph": "six-page", key: write(tmp_path / "bad.txt", text)})


def test_names_that_look_alike_are_pointed_out(tmp_path):
    graph = read(write(tmp_path / "g.csv", "from,to\nhome,news\nnews,Home\n"))
    assert graph.page_count == 3 and "'Home' and 'home' look alike" in graph.provenance.notes[0]


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "quotes": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()).encode(),
    "title and empty rows": lambda text: ("My crawl of 2006\n\n" + text.replace("\n", "\n,,\n")).encode(),
    "capitals": lambda text: (text.split("\n")[0].upper() + text[text.index("\n") :]).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(way, tmp_path):
    texts = {
        "graph": "source,target,weight\n1,2,1.5\n1,3,2\n2,1,1\n3,2,0.25\n",
        "pages": "id,name\n1,café\n2,two words\n3,zoë\n",
        "teleport": "page,weight\ncafé,0.5\nzoë,1.25\n",
        "groups": "page,group\n1,é\n2,é\n3,b\n",
        "initial": "page,value\n1,0.5\n2,2\n3,1\n",
    }
    files = {key: write(tmp_path / f"{key}.csv", SAVED[way](text)) for key, text in texts.items()}
    config = "# café\nsimulate = 2\n".encode({"UTF-16": "utf-16", "Windows": "cp1252"}.get(way, "utf-8-sig"))
    result = p2p.run(write(tmp_path / "run.toml", config), **files)
    assert result.names.tolist() == ["café", "two words", "zoë"] and result.page_servers.tolist() == [0, 0, 1]
    exact = direct_solve([(0, 1), (0, 2), (1, 0), (2, 1)], 3, [1.5, 2, 1, 0.25], [0.5, 0, 1.25])
    assert result.values == pytest.approx(exact, abs=1e-8)


def as_mtx(pages, links):
    head = f"%%MatrixMarket matrix coordinate real general\n% note\n{pages} {pages} {len(links)}\n"
    return head + "".join(f"{a} {b} {w!r}\n" for a, b, w in links)


def as_pajek(pages, links):
    vertices = "".join(f'{page} "{page}"\n' for page in range(1, pages + 1))
    return f"*Vertices {pages}\n{vertices}*Arcs\n" + "".join(f"{a} {b} {w!r}\n" for a, b, w in links)


def as_adjlist(pages, links):
    return "".join(
        " ".join(map(str, [page, *(b for a, b, _ in links if a == page)])) + "\n" for page in range(1, pages + 1)
    )


def as_metis(pages, links):
    rows = (" ".join(f"{b} {w!r}" for a, b, w in links if a == page) + "\n" for page in range(1, pages + 1))
    return f"{pages} {len(links) // 2} 001\n{''.join(rows)}"


def as_gml(pages, links):
    nodes = "".join(f"node [ id {page} ]\n" for page in range(1, pages + 1))
    return (
        f"graph [ directed 1\n{nodes}"
        + "".join(f"edge [ source {a} target {b} weight {w!r} ]\n" for a, b, w in links)
        + "]\n"
    )


def as_graphml(pages, links):
    nodes = "".join(f"<node id={quoteattr(str(page))}/>" for page in range(1, pages + 1))
    edges = "".join(f'<edge source="{a}" target="{b}"><data key="w">{w!r}</data></edge>\n' for a, b, w in links)
    key = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{key}<graph edgedefault="directed">{nodes}{edges}</graph></graphml>'  # noqa: E501


def as_edges(pages, links):
    return "".join(f"{a}\t{b}\t{w!r}\n" for a, b, w in links)


WRITERS = {"txt": as_edges, "mtx": as_mtx, "net": as_pajek, "adjlist": as_adjlist, "graph": as_metis}
WRITERS |= {"gml": as_gml, "graphml": as_graphml}
LINKS = st.lists(st.tuples(st.integers(1, 12), st.integers(1, 12), st.floats(1e-6, 1e6)), min_size=1, max_size=25)


def shares(matrix):
    matrix = matrix.toarray()
    return matrix / matrix.sum(axis=1, keepdims=True).clip(1e-300)


@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=40)
@given(links=LINKS)
def test_each_text_format_reads_back(suffix, links, tmp_path):
    links = links + [(b, a, w) for a, b, w in links] if suffix == "graph" else links
    graph = read(write(tmp_path / f"g.{suffix}", WRITERS[suffix](12, links)))
    table, pages = np.array(links), [int(name) - 1 for name in graph.names.tolist()]
    expected = as_matrix(table[:, :2] - 1, 12, None if suffix == "adjlist" else table[:, 2]).tocsr()
    assert pages == (sorted(set(table[:, :2].ravel() - 1)) if suffix == "txt" else list(range(12)))
    np.testing.assert_allclose(shares(graph.adjacency()), shares(expected[pages][:, pages]), 1e-12)


NAMES = st.text('ab é,;"|=#中\n', min_size=1, max_size=6).filter(lambda name: name == name.strip() and name[0] != "#")


@given(links=st.lists(st.tuples(NAMES, NAMES), min_size=1, max_size=8), delimiter=st.sampled_from(",;\t"))
def test_any_names_read_back_from_csv(links, delimiter, tmp_path):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([("source", "target"), *links])
    graph = read(write(tmp_path / "g.csv", text.getvalue()))
    names = graph.names.tolist()
    assert {(names[a], names[b]) for a, b in zip(*graph.adjacency().nonzero())} == set(links)


PIECES = [
    b"",
    b"\n",
    b" ",
    b"\t",
    b'"',
    b",",
    b";",
    b"-",
    b"*",
    b"%",
    b"#",
    b"0",
    b"99",
    b"9" * 30,
    b"x",
    b"\xff",
    b"\0",
    b"\r",
]
PIECES += ["²".encode(), b"*Edges\n", b"*Matrix\n", b"*Arcslist\n", b"1e999", b"\xff\xfe"]


def mutated(text, random):
    for _ in range(random.integers(1, 5)):
        at = random.integers(len(text) + 1)
        text = text[:at] + PIECES[random.integers(len(PIECES))] + text[at + random.choice([0, 0, 1, 3, 999]) :]
    return text


@pytest.mark.parametrize(
    "kind", ["txt", "mtx", "net", "adjlist", "graph", "pages", "teleport", "groups", "initial", "pattern"]
)
@pytest.mark.slow
def test_damaged_files_are_read_or_clearly_refused(kind, tmp_path, trials=250):
    links, random, refused = [(1, 2, 1.5), (2, 1, 1.5), (2, 3, 2.0), (3, 2, 2.0)], np.random.default_rng(0), 0
    side_file = "a,1,2\na,2,1\nb,2,3\nb,3,2\n" if kind == "pattern" else "page,value\n1,2\n2,0.5\n3,1\n"
    base = {"graph": write(tmp_path / "base.txt", as_edges(3, links)), "protocol": "consensus", "rounds": 1}
    base["allow_disconnected"] = True
    for _ in range(trials):
        text = WRITERS[kind](3, links) if kind in WRITERS else side_file
        path = write(tmp_path / f"fuzz.{kind}", mutated(text.encode(), random))
        try:
            assert read(path).page_count if kind in WRITERS else len(p2p.run(**base, **{kind: path}).values)
        except p2p.InputError as error:
            assert f"fuzz.{kind}" in str(error) and "\n" not in str(error)
            refused += 1
    assert 0 < refused < trials
