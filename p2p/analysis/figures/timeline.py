"""What each server did, along the virtual clock."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.patches import Patch

from p2p.analysis.figures.style import COLOURS, Chart, as_label, new_axes
from p2p.arrays import Array
from p2p.library.results import Result

_DOING = {"computing": COLOURS[0], "sending": COLOURS[2], "waiting": "#dddddd"}
_DOWN = {"facecolor": COLOURS[1], "edgecolor": COLOURS[1]}
_MOST_SERVERS, _MOST_STRETCHES = 32, 100


def servers_over_time(result: Result) -> Iterator[Chart]:
    spent = result.trajectory.get("server_seconds")
    if spent is None or len(spent) < 2 or not (spent[-1] > 0).any():
        return
    rounds = result.trajectory["round"]
    slowest = result.summary.get("slowest_link")
    # After a change in the number of servers, the earlier samples are of others.
    kept = np.flatnonzero(np.isfinite(spent).all(axis=(1, 2)))
    kept = kept[np.unique(np.linspace(0, len(kept) - 1, _MOST_STRETCHES).round().astype(int))]
    spent, rounds = spent[kept], rounds[kept]
    servers = _shown_servers(result, spent.shape[1])
    figure, axes = new_axes("network time (s)", "server")
    for row, server in enumerate(servers):
        _draw_server(axes, row, spent[:, server])
        _draw_outages(axes, row, result.faults, server, rounds, spent[:, server].sum(axis=1))
    places = result.summary.get("network_places")
    axes.set_yticks(range(len(servers)), [as_label(f"{at} {places[at]}" if places else str(at)) for at in servers])
    axes.set(ylim=(len(servers) - 0.5, -0.5), xlim=(0, 1.06 * spent[-1].sum(axis=1).max()))
    axes.grid(False)
    caption = "Each server's time. Between two samples, its computing, sending and waiting are each drawn in one piece."
    if slowest:
        x = axes.get_xlim()[1] * 0.975
        tail, head = (servers.index(slowest[end]) for end in ("source", "target"))
        axes.annotate("", (x, head), (x, tail), arrowprops={"arrowstyle": "->", "color": "black"})
        caption += f" The arrow is the slowest link: server {slowest['target']} waited {slowest['seconds']:.3g} s"
        caption += f" for server {slowest['source']}."
    if len(servers) < spent.shape[1]:
        caption += f" It shows {len(servers)} of {spent.shape[1]:,} servers."
    handles = [Patch(color=colour, label=doing) for doing, colour in _DOING.items()]
    handles += [Patch(label="server down", **_DOWN), Patch(label="a link out", color=COLOURS[4])]  # type: ignore[arg-type]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, handlelength=1, columnspacing=1)
    figure.set_figheight(1.3 + 0.2 * max(len(servers), 6))
    data = {"round": np.repeat(rounds, spent.shape[1]), "server": np.tile(np.arange(spent.shape[1]), len(rounds))}
    yield Chart("timeline", caption, figure, data | dict(zip(_DOING, spent.reshape(-1, len(_DOING)).T.copy())))


def _shown_servers(result: Result, count: int) -> list[int]:
    """Put first the ends of the slowest link, then those that had outages."""
    slowest = result.summary.get("slowest_link") or {}
    notable = [slowest.get("source", 0), slowest.get("target", 0), *result.faults.get("server", np.empty(0)).tolist()]
    return sorted(
        [server for server in dict.fromkeys([*notable, *range(count)]) if 0 <= server < count][:_MOST_SERVERS]
    )


def _draw_server(axes: Any, row: int, spent: Array) -> None:
    lengths = np.diff(spent, axis=0)
    starts = spent[:-1].sum(axis=1, keepdims=True) + np.cumsum(lengths, axis=1) - lengths
    for at, colour in enumerate(_DOING.values()):
        bars = np.column_stack([starts[:, at], lengths[:, at]])
        axes.broken_barh(bars[bars[:, 1] > 0], (row - 0.4, 0.8), color=colour, linewidth=0, rasterized=True)


def _draw_outages(axes: Any, row: int, events: dict[str, Array], server: int, rounds: Array, times: Array) -> None:
    if not len(events.get("kind", ())):
        return
    is_own = (events["server"] == server) & ~np.isin(events["kind"], ["slow", "death"])
    down = is_own & (events["target"] < 0)
    cut = (is_own & (events["target"] >= 0)) | (events["kind"] == "split")
    for chosen, band, style in ((down, (row - 0.4, 0.8), _DOWN), (cut, (row + 0.15, 0.25), {"color": COLOURS[4]})):
        starts, ends = (np.interp(events[name][chosen] - 1, rounds, times) for name in ("start", "end"))
        axes.broken_barh(np.column_stack([starts, ends - starts]), band, linewidth=0, rasterized=True, **style)
