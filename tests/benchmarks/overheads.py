"""What a step, a round and a checkpoint cost."""

import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import p2p
from tests.benchmarks.measuring import crawls, medians, seconds_of_command, show, timed
from tests.benchmarks.peers import peers_bin
from tests.helpers import P2P, assert_identical, crawl, flags, link_matrix, mpirun

DISROPT = """
import sys, time, numpy as np
from mpi4py import MPI
from disropt.agents import Agent
from disropt.algorithms import Consensus
rank, size = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
near = sorted({(rank - 1) % size, (rank + 1) % size})
weights = [(other in near or other == rank) / (len(near) + 1) for other in range(size)]
agent = Agent(in_neighbors=near, out_neighbors=near, in_weights=weights)
algorithm = Consensus(agent=agent, initial_condition=np.array([rank + 1.0]))
MPI.COMM_WORLD.Barrier()
start = time.perf_counter()
algorithm.run(iterations=int(sys.argv[1]))
MPI.COMM_WORLD.Barrier()
if rank == 0:
    print(time.perf_counter() - start)
"""


def one_page_gossip():
    edges = np.loadtxt(crawl("hollins")["graph"], dtype=int)
    A = link_matrix(edges, 6012, back=True).tocsc()

    def formula(steps):
        mh, x, total = 0.15 / (6012 - 0.15 * 6011), np.full(6012, 1 / 6012), np.zeros(6012)
        for page in np.random.default_rng(0).integers(6012, size=steps):
            links, value = slice(A.indptr[page], A.indptr[page + 1]), x[page]
            x[page] = 0
            x[A.indices[links]] += value * A.data[links]
            x = (1 - mh) * x + mh / 6012
            total += x

    def ours():
        result = p2p.pagerank(edges, dangling="back", protocol="gossip", wake="one", window=100_000, rounds=100)
        return result.summary["solve_seconds"] / 1e7

    seconds = medians({"ours": ours, "NumPy": lambda: timed(lambda: formula(50_000)) / 50_000}, 5)
    show("ours (steps/s)", "NumPy (steps/s)", "times as fast")
    show(1 / seconds["ours"], 1 / seconds["NumPy"], seconds["NumPy"] / seconds["ours"])


def ring_round(ranks, rounds=5000):
    def theirs():
        command = [peers_bin() / "mpirun", *mpirun(ranks)[1:], peers_bin() / "python", "-c", DISROPT, str(rounds)]
        return float(subprocess.check_output(command).split()[-1])

    def ours():
        return p2p.consensus(f"ring:{ranks}", ranks=ranks, rounds=rounds).summary["solve_seconds"]

    return [1e6 * seconds / rounds for seconds in medians({"ours": ours, "DISROPT": theirs}, 5).values()]


def consensus():
    show("ranks", "ours (us a round)", "DISROPT (us a round)", "times as fast")
    for ranks in (2, 8):
        ours, theirs = ring_round(ranks)
        show(ranks, ours, theirs, theirs / ours)
    seconds = p2p.consensus("ring:100000", ranks=2, rounds=5000).summary["solve_seconds"]
    print(f"100,000 agents on 2 ranks: {1e5 * 5000 / seconds:.3g} agent updates a second")


def checkpoints():
    """The share of the solve spent in checkpoints, which a noisy machine blurs less than two totals."""
    settings = {"protocol": "gossip", "rounds": 20_000, "ranks": 2, "reference": "off", "checkpoint_every": "10s"}
    summary = p2p.run(**crawls()["cnr-2000"], **settings, out="run.h5").summary
    spent, total = summary["checkpoint_seconds"], summary["solve_seconds"]
    show("checkpoints", "their time (s)", "solve (s)", "added (%)")
    show(summary["checkpoints"], spent, total, 100 * spent / (total - spent))


def page_links():
    def round_of(graph, faults):
        settings = {"rounds": 500, "reference": "off", "trajectory": False, "simulate": 2, "faults": faults}
        return lambda: p2p.consensus(graph, **settings).summary["solve_seconds"] / 500

    show("graph", "no faults (ms a round)", "page_links (ms a round)", "times as long")
    for graph in ("ring:100000", "small-world:100000:8:0.1"):
        seconds = medians(
            {"calm": round_of(graph, {}), "failing": round_of(graph, {"page_links": {"fail": 0.3, "repair": 0.7}})}, 3
        )
        show(graph, 1e3 * seconds["calm"], 1e3 * seconds["failing"], seconds["failing"] / seconds["calm"])


def sweep_jobs():
    Path("s.toml").write_text(
        'graph = "web:2000"\nprotocol = "gossip"\nrounds = 4000\nsimulate = 4\n[sweep]\nseeds = 24\n'
    )
    commands = {jobs: [*P2P, "sweep", "s.toml", *flags(out=jobs, jobs=jobs, force=True, quiet=True)] for jobs in (1, 2)}
    seconds = medians({jobs: partial(seconds_of_command, words) for jobs, words in commands.items()}, 3)
    for run in Path("1/runs").glob("*.h5"):
        assert_identical(p2p.load(run), p2p.load(f"2/runs/{run.name}"))
    show("1 job (s)", "2 jobs (s)", "ratio")
    show(*seconds.values(), seconds[2] / seconds[1])
