"""Bytes and rounds, which do not depend on the machine."""

import numpy as np

import p2p
from tests.benchmarks.measuring import crawls, show
from tests.helpers import crawl


def against_power():
    """Push's whole run, against a power method that the observer stops for free."""
    show(
        "graph",
        "partition",
        "power, wire (kB)",
        "push, wire (kB)",
        "times fewer",
        "push, payload (kB)",
        "rounds",
        "at 30% loss, times as many",
    )
    for name, source in (crawls() | {"web:100000": {"graph": "web:100000"}}).items():
        for partition in ("block", "metis"):
            settings = source | {"simulate": 8, "partition": partition, "reference": "off", "trajectory": False}
            methods = [{"protocol": "power", "control": "observer"}, {}, {"faults": {"loss": 0.3}}]
            power, push, lossy = summaries = [p2p.run(**settings, **method).summary for method in methods]
            assert all(summary["converged"] for summary in summaries)
            wire = push["wire_bytes"]
            sizes = [f"{size / 1e3:,.0f}" for size in (power["wire_bytes"], wire, push["bytes"])]
            show(
                name,
                partition,
                *sizes[:2],
                power["wire_bytes"] / wire,
                sizes[2],
                push["rounds"],
                lossy["wire_bytes"] / wire,
            )


def aggregation():
    """Rounds and kilobytes on the wire until the true error first falls to each level."""
    base = crawl("hollins") | {"groups": "dir:1", "dangling": "back", "simulate": 4, "tol": 1e-9, "rounds": 30_000}
    base["control"] = "observer"
    methods = {name: {"protocol": name} for name in ("gossip", "power", "push")}
    for step in ("gossip", "power", "push"):
        methods[f"aggregate, {step}"] = {"protocol": "aggregate", "global_step": step}
    methods["aggregate --refine, push"] = {"protocol": "aggregate", "refine": True}
    levels = (0.12, 0.02, 1e-8)
    show("method", *(f"error {level:g}" for level in levels))
    for name, method in methods.items():
        result = p2p.run(**base | method)
        trajectory, cells = result.trajectory, []
        for level in levels:
            reached = trajectory["round"][np.flatnonzero(trajectory["error"] <= level)]
            if not len(reached):
                cells.append("never")
                continue
            summary = p2p.run(**base | method | {"rounds": int(reached[0])}).summary
            # Where the observer took the local step, add what the servers would have sent for it.
            local = sum(stage.get("observer_bytes", 0) for stage in summary["stages"].values())
            wire = summary["wire_bytes"] + local + bool(local) * 150 * np.count_nonzero(result.traffic["messages"])
            cells.append(f"{summary['rounds']:,} rounds, {wire / 1e3:,.0f} kB")
        show(name, *cells)
