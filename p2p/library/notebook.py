"""A result as a notebook shows it: its main figures, and its error as the run went."""

from html import escape
from typing import Any

import numpy as np

from p2p.arrays import Array

_SHOWN = (
    "protocol", "pages", "servers", "rounds", "converged", "error_bound", "error", "spread", "agreed_value",
    "target_error", "mean_shift", "second_largest_modulus", "wire_bytes", "busiest_wire_bytes", "messages",
    "network_seconds",
)  # fmt: skip
_WIDTH, _HEIGHT, _MARGIN = 300, 150, 48


def as_html(summary: dict[str, Any], trajectory: dict[str, Array]) -> str:
    keys = [key for key in (*_SHOWN, *(key for key in summary if key.startswith("metric_"))) if key in summary]
    rows = [(key, _text(summary[key])) for key in keys if summary[key] is not None]
    rows += [(f"page {each['page']}", _text(each["value"])) for each in summary.get("top", [])[:5]]
    table = "".join(
        f'<tr><th style="text-align:left">{escape(key)}</th><td>{escape(text)}</td></tr>' for key, text in rows
    )
    remarks = [f"Warning: {each}" for each in summary.get("caveats", [])] + [
        f"Note: {each}" for each in summary["notes"]
    ]
    beside = (
        f'<div style="display:flex;flex-wrap:wrap;gap:2em"><table>{table}</table>{_curve(summary, trajectory)}</div>'
    )
    return beside + "".join(f"<p>{escape(remark)}</p>" for remark in remarks)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_text, value[:4])) + " ..." * (len(value) > 4)
    return f"{value:.6g}" if isinstance(value, float) else f"{value:,}" if type(value) is int else str(value)


def _curve(summary: dict[str, Any], trajectory: dict[str, Array]) -> str:
    """Plain SVG, as showing a result must need no Matplotlib."""
    name = "target_error" if "target_error" in trajectory else "spread" if "spread" in trajectory else "error"
    errors = trajectory.get(name, np.empty(0))
    drawable = np.isfinite(errors) & (errors > 0)
    if np.count_nonzero(drawable) < 2:
        return ""
    errors, rounds = errors[drawable], trajectory["round"][drawable]
    heights = np.log(errors.max() / errors) / (np.log(errors.max() / errors.min()) or 1)
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(_WIDTH * rounds / summary["rounds"], _HEIGHT * heights))
    texts = [(-4, 8, "end", f"{errors.max():.2g}"), (-4, _HEIGHT, "end", f"{errors.min():.1g}"), (0, -8, "start", name)]
    texts.append((_WIDTH, _HEIGHT + 16, "end", f"round {summary['rounds']:,}"))
    return (
        f'<svg width="{_WIDTH + 2 * _MARGIN}" height="{_HEIGHT + _MARGIN}" font-size="12" fill="currentColor">'
        f'<g transform="translate({_MARGIN},22)"><path d="M0 0V{_HEIGHT}H{_WIDTH}" fill="none" stroke="gray"/>'
        f'<polyline points="{points}" fill="none" stroke="#0072B2" stroke-width="2"/>'
        + "".join(f'<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>' for x, y, anchor, text in texts)
        + "</g></svg>"
    )
