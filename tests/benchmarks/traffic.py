"""Bytes and rounds, which do not depend on the machine."""

import lzma

import numpy as np

import p2p
from p2p.config.network import TCP_OVERHEAD
from tests.benchmarks.measuring import crawls, edges_of, show, weights_of
from tests.helpers import crawl


def as_varints(numbers):
    shifts = 7 * np.arange(5)
    parts = numbers[:, None] >> shifts
    return (parts & 127 | 128 * (parts > 127))[(parts > 0) | (shifts == 0)].astype(np.uint8).tobytes()


def gathered_bytes(sources, targets, weights, page_servers):
    """Return the wire bytes of sending all links to the server that has the most, as gaps that LZMA compresses."""
    sizes = []
    for server in range(page_servers.max() + 1):
        pages, own = np.flatnonzero(page_servers == server), page_servers[sources] == server
        starts, ends = sources[own].astype(np.int64), targets[own].astype(np.int64)
        is_first = np.diff(starts, prepend=-1) > 0
        gaps = ends - np.where(is_first, starts, np.roll(ends, 1))
        degrees = np.bincount(starts, minlength=len(page_servers))[pages]
        streams = np.diff(pages, prepend=0), degrees, gaps << 1 ^ gaps >> 63
        streams += (weights[own].astype(np.int64),) if len(weights) else ()  # the crawls' weights are counts
        packed = (
            lzma.compress(as_varints(stream), lzma.FORMAT_ALONE, preset=6 | lzma.PRESET_EXTREME) for stream in streams
        )
        sizes.append(TCP_OVERHEAD + sum(map(len, packed)))
    return sum(sizes) - max(sizes)


def against_power():
    """Push's whole run, against a power method that the observer stops for free, and against gathering the graph."""
    show(
        "graph",
        "servers",
        "push",
        "its slot lists",
        "power, best encoding",
        "gathering",
        "power, float64",
        "rounds",
        "at 30% loss",
    )
    for name, source in (crawls() | {"web:100000": {"graph": "web:100000"}}).items():
        p2p.prepare(source["graph"], "graph.h5", pages=source.get("pages"), force=True)
        edges = *edges_of("graph.h5"), weights_of("graph.h5")
        for servers, partition in [(8, "block"), (8, "metis")] + [(64, "block")] * (name == "cnr-2000"):
            settings = {"simulate": servers, "partition": partition, "reference": "off", "trajectory": False}
            power = [
                {"protocol": "power", "control": "observer", "payload": payload} for payload in ("auto", "changes")
            ]
            results = [
                p2p.pagerank("graph.h5", **settings, **method) for method in [{}, {"faults": {"loss": 0.3}}, *power]
            ]
            assert all(result.converged for result in results)
            push, lossy, plain, coded = (
                each.summary["wire_bytes"] + each.summary["slot_list_bytes"] for each in results
            )
            slots, rounds = (results[0].summary[key] for key in ("slot_list_bytes", "rounds"))
            sizes = (push, slots, min(plain, coded), gathered_bytes(*edges, results[0].page_servers), plain)
            show(
                name, f"{servers} {partition}", *(f"{size / 1e3:,.0f}" for size in sizes), rounds, f"{lossy / 1e3:,.0f}"
            )


def few_rounds():
    show("graph", "servers", "damping", "anderson: rounds", "wire (kB)", "push: rounds", "wire (kB)")
    for name, servers, damping in (
        ("cnr-2000", 8, 0.85),
        ("cnr-2000", 64, 0.85),
        ("hollins", 8, 0.85),
        ("hollins", 8, 0.99),
        ("slovenia-strong", 8, 0.85),
        ("uk-1996-hosts", 8, 0.85),
    ):
        settings = crawls()[name] | {"simulate": servers, "damping": damping, "partition": "block", "reference": "off"}
        summaries = [
            p2p.run(protocol=protocol, trajectory=False, **settings).summary for protocol in ("anderson", "push")
        ]
        assert all(summary["converged"] for summary in summaries)
        show(
            name,
            servers,
            damping,
            *(f"{cell:,.0f}" for each in summaries for cell in (each["rounds"], each["wire_bytes"] / 1e3)),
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
