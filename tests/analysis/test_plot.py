"""Figures to order."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import p2p


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def band_of(axes):
    """Return its lower and upper end, at the first x."""
    corners = axes.collections[0].get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == corners[:, 0].min(), 1])


def test_the_mean_over_seeds_and_its_confidence_band():
    runs = [p2p.consensus("ring:6", initial="random", seed=seed, rounds=5) for seed in range(4)]
    errors = np.array([run.trajectory["mean_squared_error"] for run in runs])
    settings = {"y": "mean_squared_error", "average": "mean", "x_scale": "linear"}
    axes = p2p.plot(runs, y_scale="linear", **settings)
    assert axes.lines[0].get_ydata() == pytest.approx(errors.mean(axis=0)) and axes.get_yscale() == "linear"
    interval = scipy.stats.t.interval(0.95, 3, errors[:, 0].mean(), scipy.stats.sem(errors[:, 0]))
    assert band_of(axes) == pytest.approx(interval)
    logarithms = np.log(band_of(p2p.plot(runs, **settings)) / errors[:, 0].mean())
    assert logarithms == pytest.approx(np.array(interval) / errors[:, 0].mean() - 1)


@pytest.mark.parametrize(
    ("graphs", "name", "x", "lines"),
    [
        (["ring:16", "ring:4", "torus:2x2", "torus:4x4"], "agents", [4, 16], ["ring", "torus"]),
        (["geometric:9:0.9", "geometric:9:0.7"], "radius", [0.7, 0.9], None),
    ],
)
def test_a_generators_number_is_an_axis(graphs, name, x, lines):
    axes = p2p.plot([p2p.consensus(graph) for graph in graphs], "graph", "rounds", x_scale="log")
    assert (axes.get_xlabel(), axes.get_xscale(), axes.lines[0].get_xdata().tolist()) == (name, "log", x)
    assert lines is None or [line.get_label() for line in axes.lines] == lines


def test_a_sweeps_own_metric_labels_and_bars_side_by_side():
    crashes = [[{"server": 0, "rounds": [1, end]}] for end in (2, 4)]
    figure = {"x": "weights", "y": "metric_first", "y_label": "agent $0", "labels": {"equal": "plain"}}
    axes = {
        "faults.crash": crashes,
        "weights": ["equal", "metropolis"],
        "seeds": 2,
        "figures": [figure],
        "details": False,
    }
    settings = {"graph": "star:4", "protocol": "consensus", "initial": "random", "rounds": 5, "simulate": 2}
    p2p.sweep({"sweep": axes}, "out", metrics={"first": lambda x: x[0]}, jobs=1, **settings)
    drawn = p2p.plot("out", width=3.5, **figure)
    assert [label.get_text() for label in drawn.get_xticklabels()] == ["plain", "metropolis"]
    assert [line.get_label() for line in drawn.lines] == [f"crash server 0, rounds (1 {end})" for end in (2, 4)]
    assert len({x for line in drawn.lines for x in line.get_xdata()}) == 4 and drawn.get_ylabel() == r"agent \$0"
    drawn.figure.canvas.draw()
    legend = drawn.figure.legends[0].get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= drawn.figure.bbox.x1 and not legend.overlaps(drawn.get_tightbbox())
    with pytest.raises(p2p.InputError, match="would share a label"):
        p2p.plot("out", "round", labels={"equal": "one", "metropolis": "one"})
    with pytest.raises(p2p.InputError, match="did you mean 'metric_first'"):
        p2p.plot("out", "round", "first")


def test_a_result_draws_reports_and_shows_itself():
    result = p2p.pagerank([("<b>", "a"), ("a", "<b>"), ("a", "c")], protocol="power")
    _, own = plt.subplots()
    assert p2p.plot(result, ax=own) is own and own.lines[0].get_ydata()[-1] == result.summary["error"]
    assert [p2p.report(result).name, p2p.report(result).name] == ["report.html", "report-2.html"]
    html = result._repr_html_()
    assert "page &lt;b&gt;" in html and "<b>" not in html and "<polyline" in html


class FailsOnce(p2p.ConsensusProtocol):
    def send(self, round):
        self.is_broken = self.config.seed == 0 and round > 2

    def receive(self, round, inbox): ...

    def estimate(self):
        return self.start_vector() * (np.nan if vars(self).get("is_broken") else 1 + self.config.seed)


def test_a_seed_that_diverged_is_not_left_out():
    runs = [
        p2p.consensus("ring:3", protocol=FailsOnce, rounds=rounds, seed=seed) for seed in range(3) for rounds in (2, 4)
    ]
    assert runs[1].summary["caveats"] == ["some values are NaN or infinite"]
    with pytest.warns(UserWarning, match="counts as infinite"):
        medians, means = (p2p.plot(runs, "rounds", "spread", average=each) for each in ("median", "mean"))
        curve = p2p.plot(runs[1::2], average="mean")
    assert medians.lines[0].get_ydata().tolist() == [4, 6]
    np.testing.assert_array_equal(means.lines[0].get_ydata(), [4, np.nan])
    np.testing.assert_allclose(curve.lines[0].get_ydata(), [4, 4, np.nan, np.nan])


def test_a_figure_of_a_metric_that_no_point_has_is_refused_before_any_runs():
    axes = {"seeds": 1, "figures": [{"x": "round", "y": "metric_widht"}]}
    with pytest.raises(p2p.InputError, match="did you mean 'metric_width'"):
        p2p.sweep({"sweep": axes}, "out", graph="six-page", metrics={"width": np.ptp})
