"""The studies of configs/studies, each against a plain NumPy loop."""

import runpy
import sys

import numpy as np
import pytest

import p2p
from p2p.config import read_config
from tests.faults.test_known_links import metropolis
from tests.helpers import CHECKOUT, assert_identical, data, execute, summary_of, write
from tests.test_manual import ON_PATH, blocks

STUDIES = CHECKOUT / "configs" / "studies"
RING = np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0)


def one_point_of(name, **settings):
    stored = read_config(STUDIES / f"{name}.toml")
    return p2p.run(**{key: value for key, value in stored.items() if key != "sweep"} | settings)


def names_in(script):
    return runpy.run_path(STUDIES / script)


@pytest.mark.slow
@pytest.mark.parametrize("script", ["fastest_mixing.py", "gradient_tracking.py"])
def test_a_script_is_one_command(script, tmp_path):
    done = execute([sys.executable, STUDIES / script])
    assert done.returncode == 0 and not done.stderr and len(list(tmp_path.glob("*/figure.pdf"))) == 1, done.stderr


def test_each_is_short():
    for stem in ("event?triggered", "fastest?mixing", "one?peer", "gradient?tracking", "meetings"):
        files = [path for path in STUDIES.glob(f"{stem}.*") if path.suffix != ".csv"]
        assert 0 < sum(len(path.read_text().splitlines()) for path in files) <= 60


def test_event_triggered_consensus_pays_for_its_events():
    x = np.random.default_rng(0).random(8)
    settings = {"graph": "ring:8", "simulate": 8, "initial": x, "rounds": 60, "tol": None}
    result = one_point_of("event-triggered", parameters={"threshold": 0.05}, **settings)
    told, events = np.full(8, np.inf), 0
    for round in range(1, 61):
        speaks = abs(x - told) > 0.05 * 0.98**round
        told, events = np.where(speaks, x, told), events + speaks.sum()
        x = x + (RING @ told - 2 * told) / 6
    np.testing.assert_allclose(result.values, x, atol=1e-14)
    assert result.summary["messages"] == 2 * events < 8 * 60 and result.summary["bytes"] == 16 * events


def test_the_best_constant_weight_converges_at_its_second_eigenvalue():
    study = names_in("fastest_mixing.py")
    matrix, x = study["mixing_matrices"](study["star"](12))["best constant"], np.arange(12.0) ** 2
    result = p2p.consensus(matrix, weights="matrix", initial=x, rounds=30, simulate=5)
    assert matrix[0, 0] < 0 and result.summary["second_largest_modulus"] == pytest.approx(11 / 13)
    np.testing.assert_allclose(result.values, np.linalg.matrix_power(matrix, 30) @ x, rtol=1e-13)
    errors = result.trajectory["mean_squared_error"]
    assert errors[0] == pytest.approx(x.var()) and np.sqrt(errors[1:] / errors[:-1]) == pytest.approx(11 / 13)


def test_one_peer_reaches_the_exact_mean_in_four_rounds_and_64_messages():
    summary = one_point_of("one-peer", graph="one-peer:16", simulate=16, initial="ramp").summary
    assert (summary["rounds"], summary["messages"], summary["target_error"], summary["agreed_value"]) == (4, 64, 0, 8.5)
    x = np.arange(1.0, 13)
    for round in range(7):
        x = (x + np.roll(x, 2 ** (round % 4))) / 2
    assert p2p.consensus("one-peer:12", rounds=7, simulate=5).values.tolist() == x.tolist()


def test_gradient_tracking_is_the_plain_recursion():
    goals, slopes = np.random.default_rng(0).normal(size=(8, 30)), np.arange(1, 9)[:, None]
    settings = {"protocol": names_in("gradient_tracking.py")["GradientTracking"], "parameters": {"top": 6}}
    result = p2p.consensus("ring:8", initial=goals, rounds=40, simulate=3, **settings)
    state, public = [goals, 0 * goals], [0 * goals, 0 * goals]
    for _ in range(40):
        for at in (0, 1):
            change = state[at] - public[at]
            public[at] = public[at] + np.float32(change * (abs(change) >= np.sort(abs(change))[:, [-6]]))
        x_pull, y_pull = (0.15 * (RING @ each - 2 * each) for each in public)
        moved = state[0] + x_pull - 0.005 * state[1]
        state = [moved, state[1] + y_pull + slopes * (moved - state[0])]
    np.testing.assert_allclose(result.values, state[0], atol=1e-9)
    assert_identical(p2p.consensus("ring:8", initial=goals, rounds=40, ranks=3, **settings), result)


def test_gradient_tracking_ends_at_its_target_and_a_broken_variant_exits_3(command, tmp_path):
    """The least of the costs (i + 1) (x - i - 1)^2 / 2 is at 204 / 36."""
    code = (STUDIES / "gradient_tracking.py").read_text()
    write(tmp_path / "tracks.py", code)
    write(tmp_path / "forgets.py", code.replace("- self.gradient(self.x)", "- self.gradient(self.x) - 0.1 * self.y"))
    flags = ["--graph", "ring:8", "--simulate", 2, "--parameters", "top = 1", "--target", 17 / 3, "--json"]
    right = summary_of(command("run", "--protocol", "tracks:GradientTracking", *flags))
    assert right["target_error"] <= 1e-8 and right["agreed_value"] == pytest.approx(17 / 3, abs=1e-8)
    wrong = summary_of(command("run", "--protocol", "forgets:GradientTracking", *flags), 3)
    assert wrong["spread"] <= 1e-8 < 0.1 < wrong["target_error"] and wrong["rounds"] < 2000
    assert "from the target" in wrong["notes"][-1] and wrong["first_met_round"] is None


def test_consensus_over_meetings():
    seconds, *pairs = np.loadtxt(STUDIES / "meetings.csv", delimiter=",", skiprows=2, dtype=int).T
    contacts, x = np.column_stack([seconds // 20, *pairs]), np.arange(12.0) ** 2
    result = one_point_of("meetings", weights="metropolis", initial=x, rounds=60)
    np.testing.assert_allclose(result.values, metropolis(x, contacts, 60), atol=1e-12)
    assert result.summary["messages"] == 2 * len(contacts) and result.summary["mean_shift"] < 1e-12
    assert one_point_of("meetings", weights="equal", initial=x, rounds=60).summary["mean_shift"] > 0.1


def test_the_same_study_takes_a_real_record(command):
    trace = f'trace = "{data("network/hospital-contacts.csv")}"'
    flags = ["--graph", "complete:75", "--simulate", 75, "--rounds", 300, "--faults", trace, "--seed", 0, "--json"]
    assert summary_of(command("sweep", STUDIES / "meetings.toml", "--out", "out", "--jobs", 1, *flags))["ran"] == 2


@pytest.mark.slow
def test_the_manual_leads_through_one(tmp_path):
    code, drawing = blocks("docs/studies.md", "python")
    config = blocks("docs/studies.md", "toml")[0]
    assert (
        code in (STUDIES / "event_triggered.py").read_text()
        and config in (STUDIES / "event-triggered.toml").read_text()
    )
    write(tmp_path / "event_triggered.py", code)
    write(tmp_path / "event-triggered.toml", config.replace("seeds = 5", "seeds = 2"))
    write(tmp_path / "draw.py", drawing)
    done = execute(["bash", "-ec", "".join(blocks("docs/studies.md", "sh")) + "python draw.py"], env=ON_PATH)
    assert done.returncode == 0 and (tmp_path / "figure.pdf").exists() and list(tmp_path.glob("figures/*.pdf")), (
        done.stderr
    )
