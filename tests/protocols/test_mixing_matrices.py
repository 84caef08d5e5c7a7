"""Matrices as written, given weights, and link sets in turn."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import p2p
from tests.helpers import assert_refused, summary_of, write, write_rows

CASES = Path(__file__).parent / "cases"


@pytest.mark.parametrize(
    ("name", "weights", "first_round", "limit"),
    [
        ("zero-self", "matrix", [2.5, 2.25, 2, 3.25], 2.5),
        ("negative", "matrix", [3.4, 1.6, 2.2, 2.8], 2.5),
        ("rows", "matrix", [1.5, 2.2, 3.2, 1.9], 2.197605),
        ("zero-loop", "matrix", [2, 1.5], 5 / 3),
        ("zero-loop", "given", [2, 1.5], 5 / 3),
    ],
)
def test_the_cases(name, weights, first_round, limit):
    settings = {"graph": CASES / f"mix-{name}.csv", "weights": weights, "simulate": 2}
    assert p2p.consensus(rounds=1, **settings).values.tolist() == pytest.approx(first_round)
    summary = p2p.consensus(**settings).summary
    assert [summary["agreed_value"], summary["predicted_value"]] == pytest.approx([limit] * 2, abs=1e-6)


@pytest.mark.parametrize(("name", "limit"), [("zero-self", 2.285714), ("rows", 2.505369)])
def test_given_weights_that_sum_to_one_get_a_note(name, limit):
    summary = p2p.consensus(CASES / f"mix-{name}.csv", weights="given").summary
    assert summary["agreed_value"] == pytest.approx(limit, abs=1e-6) and "--weights matrix" in summary["notes"][0]


def test_the_hint_for_a_negative_weight_is_one_that_works(command):
    flags = ["run", "--graph", CASES / "mix-negative.csv", "--protocol", "consensus", "--json", "--weights"]
    refused = command(*flags, "given")
    assert_refused(refused, "line 1", "--weights matrix")
    assert "--unweighted" not in refused.stderr and summary_of(command(*flags, "matrix"))["converged"]


@pytest.mark.parametrize("size", [2, 3, 7, 250])
@pytest.mark.parametrize("form", ["array", "sparse", "csv", "mtx", "links"])
def test_rows_are_receivers_in_every_form(form, size, tmp_path):
    random = np.random.default_rng(size)
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 6 / size) + np.roll(np.eye(size), 1, 0)
    np.savetxt("w.csv", matrix, delimiter=",")
    scipy.io.mmwrite("w.mtx", scipy.sparse.coo_array(matrix))
    rows = [(j, i, matrix[i, j]) for i, j in np.argwhere(matrix)]
    links = write_rows(tmp_path / "w.tsv", [("source", "target", "weight"), *rows])
    graph = {"array": matrix, "sparse": scipy.sparse.csr_array(matrix), "links": links}.get(form, f"w.{form}")
    result = p2p.consensus(graph, weights="matrix", rounds=3, simulate=2)
    np.testing.assert_allclose(result.values, matrix @ matrix @ matrix @ np.arange(1, size + 1), atol=1e-9)
    summary = result.summary
    assert summary["second_largest_modulus"] == pytest.approx(np.sort(abs(np.linalg.eigvals(matrix)))[-2])
    assert not summary["rows_sum_to_one"] and "predicted_value" not in summary


def test_for_a_value_that_is_lost_an_agent_takes_its_own():
    faults = {"outage": [{"split": [[0], [1]], "rounds": [1, 2]}]}
    result = p2p.consensus(
        CASES / "mix-rows.csv", weights="matrix", rounds=1, simulate=2, partition="block", faults=faults
    )
    assert result.values.tolist() == pytest.approx([1.5, 1.9, 3.4, 4])
    assert result.summary["rows_sum_to_one"] and not result.summary["columns_sum_to_one"]


def test_link_sets_in_turn(tmp_path):
    sets = write(tmp_path / "sets.csv", "set,source,target\n10,2,0\n1,0,1\n2,1,2\n")
    settings = {"graph": [(0, 1), (1, 2), (2, 0)], "pattern": sets, "pattern_order": "cycle", "simulate": 3}
    assert p2p.consensus(initial=[8, 0, 0], rounds=4, **settings).values.tolist() == [5, 4.5, 2]
    with pytest.raises(p2p.InputError, match="pattern_order: static has no link sets"):
        p2p.consensus("ring:4", pattern_order="cycle")


@pytest.mark.parametrize(
    ("graph", "heard_by_the_first"),
    [("torus:3x4", [1, 3, 4, 8]), ("torus:16", [1, 3, 4, 12]), ("exponential:12", [11, 10, 8, 4])],
)
def test_generators(graph, heard_by_the_first):
    result = p2p.consensus(graph, rounds=1)
    assert result.values[0] == pytest.approx(1 + sum(heard_by_the_first) / 5)
    assert result.summary["links"] == 4 * len(result.values)
