"""Bytes and rounds, which do not depend on the machine."""

import numpy as np

import p2p
from tests.benchmarks.measuring import crawls, show
from tests.helpers import crawl


def against_the_yardstick():
    """The yardstick is a power method that sends 8 bytes a slot a round, and nothing else."""
    show("graph", "partition", "yardstick (MB)", "push (kB)", "rounds", "times fewer", "at 30% loss, times as many")
    for name, source in (crawls() | {"web:100000": {"graph": "web:100000"}}).items():
        for partition in ("block", "metis"):
            settings = source | {"self_loops": "drop", "simulate": 8, "partition": partition, "reference": "off"}
            power, push = p2p.run(protocol="power", **settings), p2p.run(**settings).summary
            lossy = p2p.run(faults={"loss": 0.3}, **settings).summary
            assert power.converged and push["converged"] and lossy["converged"]
            yardstick = 8.0 * power.servers["out_slots"].sum() * power.summary["rounds"]
            attempted = (lossy["bytes"] + lossy["dropped_bytes"]) / push["bytes"]
            show(
                name,
                partition,
                yardstick / 1e6,
                push["bytes"] / 1e3,
                push["rounds"],
                yardstick / push["bytes"],
                attempted,
            )


def aggregation():
    """Rounds and kilobytes until the true error first falls to each level."""
    base = crawl("hollins") | {"groups": "dir:1", "dangling": "back", "simulate": 4, "tol": 1e-9, "rounds": 30_000}
    methods = {name: {"protocol": name} for name in ("gossip", "power", "push")}
    for step in ("gossip", "power", "push"):
        methods[f"aggregate, {step}"] = {"protocol": "aggregate", "global_step": step}
    methods["aggregate --refine, push"] = {"protocol": "aggregate", "refine": True}
    levels = (0.12, 0.02, 1e-8)
    show("method", *(f"error {level:g}" for level in levels))
    for name, method in methods.items():
        trajectory, cells = p2p.run(**base | method).trajectory, []
        for level in levels:
            reached = trajectory["round"][np.flatnonzero(trajectory["error"] <= level)]
            # Stop there, so that the local step and the certificate are paid for.
            summary = len(reached) and p2p.run(**base | method | {"tol": None, "rounds": int(reached[0])}).summary
            cells.append(f"{summary['rounds']:,} rounds, {summary['bytes'] / 1e3:,.0f} kB" if summary else "never")
        show(name, *cells)
