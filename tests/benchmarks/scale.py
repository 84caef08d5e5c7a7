"""Large graphs, and many servers."""

import compileall
import gzip
import json
import os
import shutil
import subprocess
import sys
from functools import partial
from itertools import product
from pathlib import Path

import h5py
import numpy as np

import p2p
from tests.benchmarks.measuring import crawls, medians, seconds_of_command, show, write_edge_list
from tests.benchmarks.peers import peers_bin
from tests.benchmarks.simulator import RELEASE
from tests.helpers import CHECKOUT, P2P, flags

# A generated web has about this many links a page.
LINKS_A_PAGE = 11.6
IGRAPH = "import igraph, numpy; numpy.save('ranks.npy', igraph.Graph.Read_Edgelist('links.txt').pagerank())"
IGRAPH_WITH_NAMES = """
import csv, igraph, numpy
rows = list(csv.reader(open('links.txt')))[1:]
graph = igraph.Graph.TupleList(((a, b, float(weight)) for a, b, weight in rows), directed=True, weights=True)
numpy.save('ranks.npy', graph.pagerank(weights='weight'))
"""


def write_web(links):
    generate = [*P2P, "prepare", *flags(graph=f"web:{int(links / LINKS_A_PAGE)}", out="web.h5", force=True)]
    subprocess.run(generate, check=True, stdout=subprocess.DEVNULL)
    write_edge_list("web.h5", "links.txt")


def whole_command():
    # As an installation would.
    compileall.compile_dir(CHECKOUT / "p2p", quiet=1)
    run = [*P2P, "run", *flags(graph="links.txt", out="run.h5", force=True, quiet=True)]
    show("graph", "one process (s)", "2 ranks (s)", "igraph (s)")
    for name, repeats in (("uk-1996-hosts", 9), ("cnr-2000", 9), ("30 million links", 3)):
        if name in crawls():
            Path("links.txt").write_bytes(gzip.decompress(Path(crawls()[name]["graph"]).read_bytes()))
        else:
            write_web(30e6)
        script = IGRAPH_WITH_NAMES if name == "uk-1996-hosts" else IGRAPH
        commands = {"one": run, "two": [*run, "--ranks", "2"], "igraph": [peers_bin() / "python", "-c", script]}
        seconds = medians({name: partial(seconds_of_command, words) for name, words in commands.items()}, repeats)
        show(name, *seconds.values())


def first_command():
    """The README's first command on a fresh clone: installing, compiling and running. pip's cache is warm."""

    def on_a_fresh_clone(commit):
        shutil.rmtree("clone", ignore_errors=True)
        subprocess.run(["git", "clone", "--quiet", CHECKOUT, "clone"], check=True)
        subprocess.run(["git", "-C", "clone", "checkout", "--quiet", commit], check=True)
        return seconds_of_command(
            ["env", "-u", "PYTHONPATH", "-u", "P2P_VENV", "-C", "clone", "launch/local", "configs/gossip.toml"]
        )

    seconds = medians({commit: partial(on_a_fresh_clone, commit) for commit in ("HEAD", RELEASE)}, 1)
    show("now (s)", f"{RELEASE} (s)", "share")
    show(*seconds.values(), seconds["HEAD"] / seconds[RELEASE])


def peak_memory_of(command):
    """A small process stands between, or the child would start out with this process's peak."""
    probe = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    probe += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    return 1024 * int(subprocess.check_output([sys.executable, "-c", probe, *command]))


def from_text(ranks):
    """Return the command's seconds, the summary, and the servers' table."""
    seconds = seconds_of_command(
        [*P2P, "run", *flags(graph="links.txt", ranks=ranks, out="run.h5", force=True, quiet=True)]
    )
    with h5py.File("run.h5") as file:
        return seconds, json.loads(file.attrs["summary"]), {name: table[()] for name, table in file["servers"].items()}


def growth():
    memory = "highest rank (MB)", "share of the allowance", "rank 0 over the median", "prepare alone (MB)"
    show("links", "ranks", "load (ns/link)", "solve (ns/link)", "command (ns/link)", *memory)
    for wanted, all_ranks in ((30e6, [2]), (100e6, [2, 8]), (500e6, [2])):
        write_web(wanted)
        os.remove("web.h5")
        preparing = peak_memory_of([*P2P, "prepare", *flags(graph="links.txt", out="web.h5")])
        for ranks in all_ranks:
            command, summary, servers = from_text(ranks)
            assert summary["converged"]
            times = [
                1e9 * seconds / summary["links"]
                for seconds in (summary["load_seconds"], summary["solve_seconds"], command)
            ]
            memory, allowance = servers["peak_memory"], 300e6 + 48 * servers["links"]
            shares = (memory / allowance).max(), memory[0] / np.median(memory)
            show(summary["links"], ranks, *times, memory.max() // 10**6, *shares, preparing // 10**6)


def many_servers():
    show(
        "graph",
        "servers",
        "route",
        "slots a link",
        "rounds",
        "payload a slot",
        "mean kB",
        "most sent",
        "most received",
        "messages a server",
        "(s)",
    )
    for name, source, partition in (
        ("uk-1996-hosts", crawls()["uk-1996-hosts"], "groups"),
        ("cnr-2000", crawls()["cnr-2000"], "groups"),
        ("web:1000000", {"graph": "web:1000000"}, "block"),
    ):
        p2p.prepare(source["graph"], "graph.h5", force=True)
        for servers, route in [(4, "direct"), (16, "direct"), *product((64, 256, 1024), ("direct", "grid"))]:
            result = p2p.pagerank(
                "graph.h5", simulate=servers, route=route, partition=partition, reference="off", trajectory=False
            )
            summary, slots = result.summary, result.servers["out_slots"].sum()
            assert result.converged
            sizes = (
                summary["wire_bytes"] / servers,
                summary["busiest_wire_bytes"],
                summary["busiest_received_wire_bytes"],
            )
            cells = (
                slots / summary["links"],
                summary["rounds"],
                summary["bytes"] / slots,
                *(f"{size / 1e3:,.0f}" for size in sizes),
            )
            show(name, f"{servers:,}", route, *cells, f"{summary['messages'] // servers:,}", summary["solve_seconds"])
