import json
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import h5py
import igraph
import networkx
import numpy as np
import pytest

import p2p
from p2p.config.keywords import ResumeKeywords, RunKeywords
from p2p.config.schema import RESUME_KEYS, UPDATE_KEYS, Config
from tests.helpers import SIX_PAGE, SIX_PAGE_RANKS, as_matrix, assert_identical, data, write, write_rows


@pytest.mark.parametrize(
    "graph",
    [
        SIX_PAGE,
        as_matrix(SIX_PAGE, 6).tocsc(),
        networkx.DiGraph(SIX_PAGE.tolist()),
        igraph.Graph(SIX_PAGE.tolist(), directed=True),
    ],
    ids=lambda graph: type(graph).__name__,
)
def test_graphs_in_memory(graph, tmp_path):
    expected = dict(zip("012345", SIX_PAGE_RANKS))
    assert p2p.pagerank(graph, simulate=2).as_dict() == pytest.approx(expected, abs=1e-8)
    assert not list(tmp_path.iterdir())


def test_weights_names_and_teleport_follow_networkx():
    graph = networkx.les_miserables_graph()
    graph.add_edge("Valjean", "Valjean", weight=9)
    teleport = {"Javert": 2, "Cosette": 1}
    expected = networkx.pagerank(graph, personalization=teleport, tol=1e-14, max_iter=999)
    assert p2p.pagerank(graph, teleport=teleport).as_dict() == pytest.approx(expected, abs=1e-8)


def test_load_returns_what_the_run_did():
    result = p2p.pagerank("web:300", simulate=3, out="run.h5")
    with h5py.File("run.h5"):
        assert_identical(p2p.load("run.h5"), result)
    assert_identical(p2p.run(**result.config | {"out": None}), result)


def test_a_function_refuses_the_other_kind_of_protocol():
    with pytest.raises(p2p.InputError, match="does not solve pagerank"):
        p2p.pagerank("six-page", protocol="average")


def test_the_public_names_exist_and_are_typed():
    assert all(getattr(p2p, name).__doc__ for name in p2p.__all__)
    assert Path(p2p.__file__).with_name("py.typed").exists()


def test_the_six_journals_as_a_matrix_either_way_round_and_as_a_list(tmp_path):
    example = json.loads(Path(data("journals/six-journals.json")).read_text())
    names, cited_by_citing = example["journals"], np.array(example["Z"])
    articles = write_rows(tmp_path / "articles.tsv", zip(names, example["articles"]))

    def matrix(table):
        return write_rows(tmp_path / "matrix.tsv", [["", *names], *([name, *row] for name, row in zip(names, table))])

    listed = [(names[j], names[i], cited_by_citing[i, j]) for i, j in np.argwhere(cited_by_citing)]
    for table in (
        p2p.eigenfactor(matrix(cited_by_citing), articles, protocol="power"),
        p2p.eigenfactor(matrix(cited_by_citing.T), articles, "citing", protocol="aggregate", refine=True),
        p2p.eigenfactor(
            write_rows(tmp_path / "list.tsv", [("citing", "cited", "count"), *listed]), articles, simulate=3
        ),
    ):
        order = np.argsort(table["journal"])
        assert table["eigenfactor"][order] == pytest.approx(example["third_party"]["EF_second_source"], abs=1e-4)
        assert table["article_influence"][order] == pytest.approx(
            example["computed_here_not_third_party"]["AI"], abs=1e-6
        )


def test_stat47_matches_a_dense_computation(command, tmp_path):
    citations, articles = data("journals/stat47-citations.csv"), data("journals/stat47-articles.csv")
    Z = np.loadtxt(citations, delimiter=",", skiprows=1, usecols=range(1, 48)) * (1 - np.eye(47))
    counts = np.loadtxt(articles, str, delimiter=",", skiprows=1)
    A, v = Z / Z.sum(axis=0), counts[:, 1].astype(float) / counts[:, 1].astype(float).sum()
    influence = A @ np.linalg.solve(np.eye(47) - 0.85 * A, v)
    done = command("eigenfactor", citations, "--articles", articles, "--out", "scores.csv")
    assert done.returncode == 0 and "row = cited journal" in done.stdout
    found = np.loadtxt("scores.csv", str, delimiter=",", skiprows=1, quotechar='"')
    expected = dict(zip(counts[:, 0], 100 * influence / influence.sum()))
    assert dict(zip(found[:, 0], found[:, 1].astype(float))) == pytest.approx(expected, abs=1e-6)


def test_impact_factor_and_a_journal_with_no_citations(tmp_path):
    citations = write(tmp_path / "list.csv", "citing,cited\nA,B\nB,A\nA,A\n")
    articles = write(
        tmp_path / "articles.csv", "journal,articles,citations_2y,articles_2y\nA,1,6,4\nB,1,1,2\nC,2,0,3\n"
    )
    table = p2p.eigenfactor(citations, articles)
    order = np.argsort(table["journal"])
    assert table["impact_factor"][order].tolist() == [1.5, 0.5, 0]
    assert table["article_influence"][order] == pytest.approx([2, 2, 0])
    with pytest.raises(p2p.InputError, match="journal 'B' has no row"):
        p2p.eigenfactor(citations, write(tmp_path / "short.csv", "A,1\n"))


def test_the_typed_keywords_are_the_settings():
    def choices(kind):
        return set(get_args(kind)) if get_origin(kind) is Literal else set().union(*map(choices, get_args(kind)))

    keywords, settings = get_type_hints(RunKeywords), get_type_hints(Config)
    assert {key: choices(kind) for key, kind in keywords.items()} == {
        key: choices(kind) for key, kind in settings.items()
    }
    assert get_type_hints(ResumeKeywords).keys() == {
        *RESUME_KEYS,
        *UPDATE_KEYS,
        "graph",
        "teleport",
        "initial",
        "protocol",
        "metrics",
    }
