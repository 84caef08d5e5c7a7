"""Lists of links, vectors and exports as people really save them: read rightly, or refused with a hint that works."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import p2p
from tests.helpers import P2P, assert_refused, direct_solve, execute, write

CASES = Path(__file__).with_name("cases")
BASE = CASES / "base.txt"
PLAIN = pytest.approx([0.214811, 0.387790, 0.397400], abs=1e-6)
LISTS = [(0, 1), (0, 2), (1, 2), (1, 0), (2, 0), (2, 1), (3, 0), (3, 1)]


def case(name):
    return (CASES / name).read_text()


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (case("quotes-in-names.tsv"), '"Up"_(song)'),
        (case("quotes-in-names.tsv").replace("\t", ","), '"Up"_(song)'),
        (case("quotes-in-names.tsv").replace("\tGuitar", '\t"Up"').replace("\nGuitar", '\n"Up"'), '"Up"_(song)'),
        (case("quotes-in-anchors.tsv"), "a"),
        (case("quote-unclosed.tsv"), '"Open'),
        ('"a\tb\n"a\tc\nb\tc\nc\t"a\n', '"a'),
        ('source\ttarget\tanchor\na\tb\t"x\n\ty"\na\tc\tz\nb\tc\tz\n"c"\t"a"\tz\n', "a"),
        (case("tuples.txt"), "0"),
        ("[0, 1],\n[0, 2],\n[1, 2],\n[2, 0]\n", "0"),
        ("('a, z', 'b', 2)\n('a, z', 'c', 2)\n('b', 'c', 1)\n('c', 'a, z', 1)\n", "a, z"),
        (case("two-line-name.csv"), "Sale\n#1 in town"),
        (case("backlinks.csv"), "https://a.example/"),
        (case("backlinks-numbered.csv"), "https://a.example/"),
        ("Backlinks report\n\n" + case("backlinks-numbered.csv").replace("#,", " # ,"), "https://a.example/"),
        ("#\tu\tv\n1\ta\tb\n2\ta\tc\n3\tb\tc\n4\tc\ta\n", "a"),
        ("#\tfrom\tto\n" + case("base.txt").replace(" ", "\t"), "0"),
        ("t,i,j\n" + case("time-first.txt").replace(" ", ","), "0"),
    ],
)
def test_a_list_is_read_as_meant(text, name, tmp_path):
    result = p2p.pagerank(write(tmp_path / "g.txt", text))
    assert sorted(result.values) == PLAIN and result.as_dict()[name] == pytest.approx(0.387790, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (case("time-first.txt"), PLAIN),
        ("0.5 0 1\n0.7 0 2\n0.7 1 2\n1.5 2 0\n", PLAIN),
        ("1700000009 0 1\n1700000001 0 2\n1700000005 1 2\n1700000002 2 0\n", PLAIN),
        (case("hint-classes.txt"), PLAIN),
        (case("hint-lists.txt"), pytest.approx(sorted(direct_solve(LISTS, 4)))),
    ],
    ids=["time", "fractions", "clock", "classes", "lists"],
)
def test_a_hint_leads_to_the_right_result(text, values, command, tmp_path):
    path = write(tmp_path / "g.txt", text)
    done = command("run", "--graph", path)
    assert_refused(done)
    hint = shlex.split(re.search(r"[Gg]ive ((--[\w-]+ [\w']+ ?)+)", done.stderr)[1])
    assert command("run", "--graph", path, *hint, "--out", "run.h5").returncode == 0
    assert sorted(p2p.load("run.h5").values) == values


def test_a_stray_quote_far_down_is_refused_and_the_hint_works(tmp_path):
    rows = "from\tto\tanchor\n" + "a\tb\tz\na\tc\tz\n" * 40_000 + 'c\ta\t"best\nb\tc\tshop"\n'
    with pytest.raises(p2p.InputError, match="line 80002.*--quotes text"):
        p2p.pagerank(write(tmp_path / "g.tsv", rows))
    assert sorted(p2p.pagerank("g.tsv", quotes="text").values) == PLAIN


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (case("edge-index.txt"), "a row of sources"),
        ("0,0,0,0,0,1,2\n1,2,3,4,0,0,0\n", "a row of sources"),
        (",0,1,2,3\n0,0,0,1,2\n1,1,2,2,0\n", "a row of sources"),
        (case("hint-blanks.txt"), "names with blanks need tabs or quotes"),
        ("source target\nNew York Boston\nBoston Chicago\n", "names with blanks need tabs or quotes"),
        ("a a b c\nb c c a\n", "a row of sources"),
        ("step,u,v\n20,0,1\n40,0,2\n60,1,2\n80,2,0\n", "may be a time"),
        ("My links\n(0; 1)\n(0; 2)\n(1; 2)\n", "tuples"),
        ("[0 1]\n[0 2]\n", "arrays"),
        ("{0, 1}\n{0, 2}\n", "tuples"),
        ("[(0, 1), (0, 2), (1, 2)]\n", "tuples"),
        ("((0, 0), (0, 1))\n((0, 1), (1, 1))\n", "tuples"),
        ('"a"\t"b"\n"b"\t"c', "truncated"),
    ],
)
def test_a_list_is_refused_with_no_hint_that_would_mislead(text, cause, tmp_path):
    with pytest.raises(p2p.InputError, match=cause) as refusal:
        p2p.pagerank(write(tmp_path / "g.txt", text))
    assert "--unweighted" not in str(refusal.value)


@pytest.mark.parametrize("text", [case("vector.txt"), "weight\n5\n2\n3\n", "0.5 0.2 0.3\n", "5e-1,2e-1,3e-1\n"])
def test_bare_numbers_go_to_the_pages_in_order(text, tmp_path):
    path = write(tmp_path / "v.txt", text)
    assert p2p.pagerank(BASE, teleport=path).values == pytest.approx([0.406783, 0.202883, 0.390334], abs=1e-6)
    first = p2p.consensus(BASE, initial=path, protocol="average").summary["agreed_value"]
    assert first == pytest.approx(10 / 3 if "weight" in text else 1 / 3)


def test_too_few_bare_numbers_are_refused(tmp_path):
    with pytest.raises(p2p.InputError, match="numbers for 2 pages.*the graph has 3"):
        p2p.pagerank(BASE, teleport=write(tmp_path / "v.txt", "0.5\n0.5\n"))


@pytest.mark.parametrize("pages", [None, case("pages-twice.csv"), "id,name\n0,2\n1,'x\n2,0\n"])
def test_an_export_serves_as_input(pages, command, tmp_path):
    source = {"graph": BASE, "pages": write(tmp_path / "p.csv", pages)} if pages else {"graph": CASES / "handles.csv"}
    first = p2p.run(**source, simulate=2, out="run.h5")
    assert command("export", "run.h5", "--out", "ranks.csv").returncode == 0
    assert len(first.as_dict()) == 3
    np.savetxt("v", first.values)
    started = [p2p.run(**source, initial=path, protocol="consensus", rounds=2).values for path in ("ranks.csv", "v")]
    assert np.array_equal(*started)
    assert p2p.run(**source, teleport="ranks.csv").values == pytest.approx(p2p.run(**source, teleport="v").values)
    assert np.array_equal(p2p.run(**source, partition="ranks.csv", simulate=2).page_servers, first.page_servers)


def test_the_servers_of_an_export_are_no_values():
    result = p2p.consensus("ring:4", protocol="average", initial=CASES / "export-consensus.csv")
    assert result.values == pytest.approx([3] * 4)


@pytest.mark.parametrize("how", ["cat {base} | {p2p} --graph /dev/stdin", "{p2p} --graph <(cat {base})"])
def test_a_pipe_is_refused_for_new_ranks_and_read_by_the_simulator(how):
    line = how.format(base=shlex.quote(str(BASE)), p2p=shlex.join([*P2P, "run"]))
    assert_refused(execute(["bash", "-c", f"{line} --ranks 2"]), "pipe", "--simulate")
    assert execute(["bash", "-c", f"{line} --simulate 2 --out run.h5"]).returncode == 0
    assert sorted(p2p.load("run.h5").values) == PLAIN


def test_a_round_with_no_end_is_refused(command):
    assert_refused(command("run", "--graph", "six-page", "--protocol", "gossip", "--window", 10**12), "window")


def test_elements_of_another_namespace_are_no_part_of_graphml(tmp_path):
    nodes = '<node id="a"><data key="d"><x:node id="z"/><node id="y"/></data></node><node id="b"/><node id="c"/>'
    edges = "".join(f'<edge source="{a}" target="{b}"/>' for a, b in ("ab", "ac", "bc", "ca"))
    foreign = '<x:edge source="b" target="a"/><x:graph><x:node id="w"/></x:graph>'
    root = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:x="urn:other">'
    text = f'{root}<graph edgedefault="directed">{nodes}{edges}{foreign}</graph></graphml>'
    assert sorted(p2p.pagerank(write(tmp_path / "g.graphml", text)).values) == PLAIN


def test_an_empty_name_in_a_matlab_cell_leaves_the_others():
    matrix = np.array([[0, 1, 1], [0, 0, 1], [1, 0, 0]], float)
    scipy.io.savemat("old.mat", {"G": matrix, "U": np.array(["a", "", "c"], object)})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["G"] = matrix.T
        for name, codes in {"a": [[97]], "b": [0, 0], "c": [[99]]}.items():
            file.create_dataset(f"#refs#/{name}", data=codes, dtype="u2").attrs["MATLAB_class"] = np.bytes_("char")
        file["#refs#/b"].attrs["MATLAB_empty"] = np.uint8(1)
        cell = file.create_dataset("U", data=[[file[f"#refs#/{name}"].ref for name in "abc"]], dtype=h5py.ref_dtype)
        cell.attrs["MATLAB_class"] = np.bytes_("cell")
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert [p2p.pagerank(path).names.tolist() for path in ("old.mat", "new.mat")] == [["a", "2", "c"]] * 2
