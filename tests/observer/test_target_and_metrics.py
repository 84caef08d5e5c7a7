"""What the user says is right, and the user's own measures. Both are the observer's."""

import numpy as np
import pytest

import p2p
from tests.helpers import assert_identical, assert_refused, summary_of, write

STAR = {"graph": "star:5", "simulate": 2}


def test_a_mean_that_moves_is_said_and_with_a_target_is_a_failure(command):
    """Each agent weighs its degree plus 1, so they agree on (5 + 2 * 14) / 13."""
    flags = ["run", "--graph", "star:5", "--protocol", "consensus", "--simulate", 2]
    assert "mean moved   by 0.462" in command(*flags).stdout
    plain, held = summary_of(command(*flags, "--json")), summary_of(command(*flags, "--target", "mean", "--json"), 3)
    assert [plain["mean_shift"], held["target_error"]] == pytest.approx([6 / 13] * 2)
    assert held["mean_squared_error"] == pytest.approx((6 / 13) ** 2) == plain["mean_squared_error"]
    assert held["wire_bytes"] == plain["wire_bytes"] and "agree, but 0.462 from the target" in held["notes"][-1]
    assert summary_of(command(*flags, "--target", 33 / 13, "--json"))["converged"]


@pytest.mark.parametrize(
    "target",
    [
        "mean",
        [2, 20],
        np.array([[2.0, 20]] * 3),
        "2,20\n",
        "2\n20\n",
        "a,b\n2,20\n",
        "agent,a,b\n2,2,20\n0,2,20\n1,2,20\n",
    ],
    ids=repr,
)
def test_every_form_of_a_target(target, tmp_path):
    target = write(tmp_path / "t.csv", target) if "\n" in target[-1:] else target
    result = p2p.consensus("ring:3", initial=[[0, 10], [1, 20], [5, 30]], target=target, simulate=2)
    trajectory = result.trajectory
    assert result.converged and trajectory["target_error"][0] == 10
    assert trajectory["mean_squared_error"][0] == pytest.approx((4 + 1 + 9 + 200) / 3)


def test_agents_that_are_pulled_by_a_stubborn_one_go_on_after_they_agree():
    settings = {"faults": {"stubborn": [{"page": 0}]}, "simulate": 2, "tol": 1e-6}
    assert p2p.consensus("complete:5", **settings).summary["agreed_value"] > 1.1
    assert p2p.consensus("complete:5", target=1, **settings).summary["agreed_value"] == pytest.approx(1, abs=1e-6)


def test_agents_with_targets_of_their_own_need_not_agree():
    faults = {"stubborn": [{"page": 0}, {"page": 3}]}
    result = p2p.consensus("grid:1x4", initial=[0, 0, 0, 3], target=[0, 1, 2, 3], faults=faults, simulate=2)
    assert result.converged and result.spread == pytest.approx(1)


@pytest.mark.parametrize(("target", "words"), [("[1, 2]", "has shape (2,)"), ("nan", "not finite"), ("meen", "meen")])
def test_a_bad_target_is_refused(target, words, command):
    assert_refused(command("run", "--graph", "ring:3", "--protocol", "consensus", "--target", target), words)


def test_metrics_take_all_values_and_change_nothing():
    shift = 2
    metrics = {"first": lambda x: x[0] - shift, "largest": np.max}
    result = p2p.consensus(rounds=3, metrics=metrics, snapshot_every=1, out="run.h5", **STAR)
    whole = result.trajectory["snapshots"]
    assert result.trajectory["metric_first"].tolist() == (whole[:, 0] - 2).tolist()
    assert result.summary["metric_largest"] == whole[-1].max() == result.to_frame("trajectory")["metric_largest"][3]
    assert result.summary["wire_bytes"] == p2p.consensus(rounds=3, **STAR).summary["wire_bytes"]
    longer = p2p.consensus("star:5", ranks=2, rounds=6, metrics=metrics, snapshot_every=1)
    assert_identical(p2p.resume("run.h5", rounds=6, metrics=metrics), longer)


def test_metrics_by_name_and_for_pagerank(command, tmp_path):
    write(tmp_path / "measures.py", "def top(x):\n    return x.max()\n\n\ndef each(x):\n    return x\n")
    flags = ["run", "--graph", "six-page", "--simulate", 2, "--reference", "off", "--json", "--metrics"]
    summary = summary_of(command(*flags, "measures:top", "--metrics", "best=measures:top"))
    assert summary["metric_top"] == summary["metric_best"] == pytest.approx(0.302355098)
    assert_refused(command(*flags, "measures:each"), "must return one number", "shape (6,)")
    assert_refused(command(*flags, "measures:tpo"), "did you mean 'top'")
