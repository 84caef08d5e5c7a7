"""Large graphs, and many servers."""

import os
import subprocess
import sys

import h5py

import p2p
from tests.benchmarks.measuring import crawls, medians, seconds_of_command, show, timed, write_edge_list
from tests.helpers import P2P, flags

# A generated web has about this many links a page.
LINKS_A_PAGE = 11.6
IGRAPH = "import igraph, numpy; numpy.save('ranks.npy', igraph.Graph.Read_Edgelist('links.txt').pagerank())"


def write_web(links):
    generate = [*P2P, "prepare", *flags(graph=f"web:{int(links / LINKS_A_PAGE)}", out="web.h5", force=True)]
    subprocess.run(generate, check=True, stdout=subprocess.DEVNULL)
    write_edge_list("web.h5", "links.txt")


def whole_command():
    write_web(30e6)
    run = [*P2P, "run", *flags(graph="links.txt", ranks=2, out="run.h5", force=True, quiet=True)]
    commands = {"ours": run, "igraph": [sys.executable, "-c", IGRAPH]}
    seconds = medians({name: lambda words=words: seconds_of_command(words) for name, words in commands.items()}, 3)
    show("links", "ours (s)", "igraph (s)", "times as fast")
    show(p2p.load("run.h5").summary["links"], *seconds.values(), seconds["igraph"] / seconds["ours"])


def peak_memory_of(command):
    """A small process stands between, or the child would start out with this process's peak."""
    probe = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    probe += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    return 1024 * int(subprocess.check_output([sys.executable, "-c", probe, *command]))


def growth():
    show(
        "links",
        "prepare (B/link)",
        "solve (ns/link)",
        "command (ns/link)",
        "ranks' memory (B/link)",
        "share of the allowance",
    )
    for wanted in (3e6, 30e6, 100e6):
        write_web(wanted)
        preparing = peak_memory_of([*P2P, "prepare", *flags(graph="links.txt", out="graph.h5", force=True)])
        os.remove("links.txt")
        run = [*P2P, "run", *flags(graph="graph.h5", ranks=2, reference="off", out="run.h5", force=True, quiet=True)]
        laps = []
        for _ in range(3):
            command = seconds_of_command(run)
            with h5py.File("run.h5") as file:
                servers = {name: file[f"servers/{name}"][()] for name in ("links", "pages", "peak_memory")}
                laps.append((file["trajectory/seconds"][-1], command))
        links, memory = int(servers["links"].sum()), servers["peak_memory"]
        allowance = 250e6 + 24 * servers["links"] + 120 * servers["pages"]
        times = [1e9 * sorted(column)[1] / links for column in zip(*laps)]
        show(links, preparing / links, *times, memory.sum() / links, (memory / allowance).max())


def many_servers():
    show(
        "graph",
        "servers",
        "slots a link",
        "rounds",
        "payload a slot",
        "wire kB a server",
        "busiest",
        "messages a server",
        "command (s)",
    )
    for name, source in {"cnr-2000": crawls()["cnr-2000"], "web:1000000": {"graph": "web:1000000"}}.items():
        p2p.prepare(source["graph"], "graph.h5", force=True)
        for where in [{"simulate": count} for count in (4, 16, 64, 256, 1024)] + [{"ranks": 32}] * (name == "cnr-2000"):
            seconds = timed(
                lambda where=where: p2p.pagerank("graph.h5", reference="off", out="run.h5", force=True, **where)
            )
            result = p2p.load("run.h5")
            summary, slots = result.summary, result.servers["out_slots"].sum()
            assert result.converged
            each = [
                summary["wire_bytes"] / 1e3 / summary["servers"],
                summary["busiest_wire_bytes"] / 1e3,
                summary["messages"] // summary["servers"],
            ]
            label = f"{summary['servers']}{' (MPI)' * ('ranks' in where)}"
            show(name, label, slots / summary["links"], summary["rounds"], summary["bytes"] / slots, *each, seconds)
