"""Users' own measures of a run. Each takes all values, as `Result.values` has them, and gives a number."""

from collections.abc import Callable
from typing import Any

import numpy as np

from p2p import user_code
from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError, quoted

PREFIX = "metric_"
# By the name of its column.
Metrics = dict[str, Callable[[Array], Any]]


def find_metrics(config: Config, directory: str) -> Metrics:
    metrics = {}
    for name, reference in user_code.named_metrics(config.metrics).items():
        metrics[PREFIX + name] = user_code.find(reference, "metrics", directory)
        if not callable(metrics[PREFIX + name]):
            raise InputError(f"metrics: {reference} is no function")
    return metrics


def evaluate(metrics: Metrics, values: Array) -> dict[str, float]:
    row = {}
    for name, metric in metrics.items():
        # A copy, so that one metric cannot spoil the next.
        given = metric(values.copy())
        number = np.asarray(given)
        if number.size != 1 or number.dtype.kind not in "biuf":
            what = f"an array of shape {number.shape}" if number.ndim else quoted(repr(given))
            raise InputError(f"metrics: {name.removeprefix(PREFIX)} must return one number, and gave {what}")
        row[name] = float(number.item())
    return row
