"""The figures that a `[sweep]` table asks for, and what there is to choose from."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

import msgspec

from p2p.errors import InputError, suggest

# What a run's error can be drawn against as the run goes: columns of its trajectory.
COSTS = {
    "round": "rounds",
    "wire_bytes": "traffic on the wire (bytes)",
    "seconds": "time on this machine (s)",
    "network_seconds": "network time (s)",
}
# Those, and the ones that only a figure of the user's own is drawn against.
EFFORTS = {**COSTS, "messages": "messages", "bytes": "payload (bytes)"}
_ERRORS = {"mean_squared_error": "mean squared error", "target_error": "largest distance from the target"}
COURSES = {"error": "error", "spread": "spread", **_ERRORS, "disagreement": "mean squared disagreement", **EFFORTS}
# What a whole run gives.
OUTCOMES = {
    "error": "final error",
    "error_bound": "certified bound",
    "spread": "final spread",
    **{key: f"final {name}" for key, name in _ERRORS.items()},
    "mean_shift": "distance that the mean moved",
    "second_largest_modulus": "second largest modulus",
    "final_mean": "final mean of the honest agents",
    "rounds": "rounds",
    "wire_bytes": "wire bytes of all ranks",
    "wire_bytes_per_server": "wire bytes of the mean rank",
    "busiest_wire_bytes": "wire bytes of the busiest rank",
    "busiest_received_wire_bytes": "wire bytes to the rank that gets most",
    "bytes": "payload of all ranks (bytes)",
    "messages": "messages that were not lost",
    "messages_per_server": "messages a rank, without lost ones",
    "dropped": "lost messages",
    "recovery_wire_bytes": "wire bytes for recovery",
    "first_met_round": "rounds until the true error met the tolerance",
    "links_up_share": "share of the time that links are up",
    "network_seconds": "network time (s)",
    "solve_seconds": "time on this machine (s)",
    "links_cut": "links cut",
    "load_imbalance": "heaviest load (times the mean)",
    "groups": "groups",
    "pearson": "Pearson correlation",
    "spearman": "Spearman correlation",
    "slope": "fitted slope",
    "cycles": "refinement cycles",
}
COMPARING = (
    "cost-per-rank",
    "error-by-round",
    "error-by-bytes",
    "error-by-seconds",
    "error-by-network_seconds",
    "cost-to-reach",
    "price-of-faults",
)
OF_ONE_RUN = (
    "timeline", "faults", "tracking", "sides", "watched", "operations", "node-parameters",
    "regrouped-node-parameters", "approximation", "values", "link-pattern", "top-pages", "rank-bytes", "rank-messages",
    "traffic-map", "compute-and-waiting", "load",
)  # fmt: skip


class Plot(msgspec.Struct, forbid_unknown_fields=True):
    """`y` against `x`, with a line for each value of `series` and a panel for each of `panels`."""

    x: str
    y: str | list[str]
    series: str | list[str] | None = None
    panels: str | list[str] | None = None
    # Over seeds: the median, with a band from the lowest to the highest; or the mean, with its 95% confidence band.
    average: Literal["median", "mean"] = "median"
    x_scale: Literal["auto", "linear", "log"] = "auto"
    y_scale: Literal["auto", "linear", "log"] = "auto"
    x_label: str | None = None
    y_label: str | None = None
    # What to show in place of a key, a value, or a line's whole label.
    labels: dict[str, str] = {}
    width: Annotated[float, msgspec.Meta(ge=1, le=50)] | None = None  # in inches
    height: Annotated[float, msgspec.Meta(ge=1, le=50)] | None = None
    x_limits: tuple[float, float] | None = None
    y_limits: tuple[float, float] | None = None


class Choices(msgspec.Struct):
    figures: list[str | Plot] = []
    # Whether the table of runs and all other figures follow, folded away.
    details: bool = True


def listed(names: str | list[str] | None) -> list[str]:
    """`servers` stands for both ways of giving their number."""
    names = [names] if isinstance(names, str) else names or []
    return ["servers" if name in ("ranks", "simulate") else name for name in names]


def read_choices(wishes: dict[str, Any], swept: list[str], metrics: Iterable[str]) -> Choices:
    for figure in wishes.get("figures", []) if isinstance(wishes.get("figures"), list) else []:
        _require("sweep.figures", list(figure) if isinstance(figure, dict) else [], Plot.__struct_fields__)
    try:
        choices = msgspec.convert(wishes, Choices)
    except msgspec.ValidationError as error:
        raise InputError(f"sweep.figures: {error}") from None
    for figure in choices.figures:
        if isinstance(figure, str):
            _require("sweep.figures", [figure], [*COMPARING, *OF_ONE_RUN])
        else:
            check_plot(figure, swept, metrics, "sweep.figures.")
    return choices


def check_plot(plot: Plot, swept: list[str], metrics: Iterable[str], prefix: str) -> None:
    """`metrics` are the names of the user's own."""
    swept = listed(swept)
    if plot.x.partition(".")[0] not in swept:
        _require(f"{prefix}x", listed(plot.x), [*swept, *EFFORTS, "pages", "links_up_share"])
    _require(f"{prefix}y", listed(plot.y), [*(COURSES if plot.x in EFFORTS else OUTCOMES), *metrics])
    _require(f"{prefix}series", listed(plot.series), [*swept, "seed"])
    _require(f"{prefix}panels", listed(plot.panels), [*swept, "seed"])


def _require(key: str, names: list[str], valid: Any) -> None:
    for name in names:
        if name not in valid:
            longer = [each for each in valid if each.endswith((f".{name}", f"metric_{name}"))]
            raise InputError(f"{key}: {name!r} is not valid; {suggest(longer[0] if longer else name, valid)}")
