"""What a run file holds of an aggregated solve, and the paper's measures of it."""

import math

import numpy as np

from p2p.arrays import Array, State
from p2p.config import Config
from p2p.graph.shard import Shard
from p2p.protocols.aggregate.grouping import delta_of
from p2p.protocols.aggregate.level import Level
from p2p.protocols.aggregate.plan import GLOBAL, inner_tolerance, local_stage
from p2p.protocols.base import Outputs
from p2p.protocols.method import DEFAULT_TOLERANCE, Finished

# The share of the paper's bound that inexact solves may add.
_NEGLIGIBLE = 1e-3


def outputs(shard: Shard, levels: list[Level], answer: Array) -> Outputs:
    grouping = levels[0].grouping
    per_page = {
        "group": grouping.numbers[grouping.labels],
        "given_group": np.full(shard.size, shard.server, np.int32) if shard.groups is None else shard.groups[:, 0],
        "node_parameter": grouping.parameters,
        "given_node_parameter": grouping.parameters_before,
    }
    links = shard.matrix().nnz
    sizes = [
        (
            level.grouping.count,
            np.count_nonzero(np.bincount(level.grouping.labels) == 1),
            len(level.coarse.inner.targets) + len(level.coarse.outer.targets),
        )
        for level in levels
    ]
    per_server = {
        "group_value": grouping.sum(answer),
        "level_sizes": np.array([sizes], np.int64),
        "nonzeros": np.array([[links, links - levels[0].links_within]]),
    }
    return Outputs(*({f"aggregate/{name}": item for name, item in table.items()} for table in (per_page, per_server)))


def summarise(config: Config, summary: State, finished: Finished) -> State:
    values = finished.values
    sizes = finished.outputs["aggregate/level_sizes"].sum(axis=0).tolist()
    delta, stages = delta_of(config), summary["stages"]
    nothing = {"rounds": 0, "bytes": 0}
    levels = [
        dict(zip(("groups", "single_groups", "links"), size)) | stages.get(local_stage(at), nothing)
        for at, size in enumerate(sizes)
    ]
    for level in levels:
        # After a round limit, the observer takes the local step. The level still shows what that step costs.
        level["bytes"] += level.pop("observer_bytes", 0)
    found = {
        "delta": delta,
        "groups": sizes[0][0],
        "single_groups": sizes[0][1],
        "levels": levels,
        "negative_entries": np.count_nonzero(values < 0),
        "a_priori_bound": _a_priori_bound(config, summary) if len(levels) == 1 and not config.refine else None,
        "operations": _operations(config, finished, sizes, stages.get(GLOBAL, nothing)["rounds"]),
    }
    if finished.reference is not None:
        found |= _against(finished.reference, values)
    placed = np.unique(finished.outputs["aggregate/given_group"].astype(np.int64) << 32 | finished.page_servers)
    split = np.count_nonzero(np.bincount(placed >> 32) > 1)
    notes = [f"the partition splits {split:,} groups, and each part counts as a group"] if split else []
    if config.epsilon and not config.refine and found["a_priori_bound"] is None:
        notes.append("--epsilon guarantees nothing here: it needs a global step that ends on a far smaller --tol")
    if sizes[0][1] > 0.9 * len(values):
        notes.append("nearly every page became a single group; try --dangling back, or a larger --delta")
    return found | {"split_groups": split, "notes": [*notes, *summary["notes"]]}


def _a_priori_bound(config: Config, summary: State) -> float | None:
    """The paper's bound is for exact solves. It is given only where ours were as good as that."""
    m = 1 - config.damping
    c = 4 * config.damping * delta_of(config) / m
    if c >= 1 or not (summary["stopped"] == "finished" and summary["converged"]):
        return None
    # The local step multiplies the error of x1 by at most 1 + 2 (1-m) / m, and adds its own.
    inexact = (1 + 2 * config.damping / m) * summary["global_error_bound"] + (inner_tolerance(config) or 0)
    return c / (1 - c) if inexact <= _NEGLIGIBLE * c / (1 - c) else None


def _operations(config: Config, finished: Finished, sizes: list[list[int]], global_rounds: int) -> dict[str, int]:
    """The paper's cost table. The original's steps are those that guarantee the tolerance."""
    pages, groups = len(finished.values), sizes[0][0]
    links, external = finished.outputs["aggregate/nonzeros"].sum(axis=0).tolist()
    tolerance = min(config.tol or DEFAULT_TOLERANCE, 1.0)
    steps = math.ceil(math.log(tolerance / 2) / math.log(config.damping)) if config.damping else 1
    return {
        "original": (2 * links + pages) * steps,
        "original_steps": steps,
        "global": (2 * sizes[-1][2] + sizes[-1][0]) * global_rounds + external + pages + groups,
        "global_steps": global_rounds,
        "local": 2 * links + 2 * pages + groups,
    }


def _against(reference: Array, values: Array) -> dict[str, float]:
    from scipy.stats import rankdata

    def correlation(first: Array, second: Array) -> float:
        return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else math.nan

    # Equal values that rounding has parted must still tie.
    ranks = (rankdata(vector.astype(np.float32)) for vector in (reference, values))
    return {
        "pearson": correlation(reference, values),
        "spearman": correlation(*ranks),
        "slope": float(np.cov(reference, values)[0, 1] / np.var(reference, ddof=1)) if np.ptp(reference) else math.nan,
    }
