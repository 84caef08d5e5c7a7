"""Independent answers, real crawls, and ways to run the command."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

CHECKOUT = Path(__file__).resolve().parents[1]
DATA = CHECKOUT.parent / "shared" / "data"
P2P = [sys.executable, "-m", "p2p"]

SIX_PAGE = np.array([(int(link[0]), int(link[1])) for link in "12 14 21 23 32 34 36 43 45 46 56 64 65".split()]) - 1  # noqa: SIM905
SIX_PAGE_RANKS = [0.0614246829, 0.0857051363, 0.1221163980, 0.2142060530, 0.2141926317, 0.3023550980]
# Every kind of message fault at once, for four servers.
STORM = {
    "loss": 0.5,
    "duplicate": 0.1,
    "delay": [0, 7],
    "bursts": {"fail": 0.05, "repair": 0.2},
    "outage": [{"split": [[0, 1], [2, 3]], "rounds": [100, 400]}],
}
AMNESIA = {"crash": [{"server": 2, "rounds": [20, 40], "memory": "lost"}]}


def data(name):
    if os.environ.get("P2P_QUICK_TESTS"):
        pytest.skip("real data is among the slow sets: give --slow")
    if not (DATA / name).exists():
        pytest.skip(f"needs the real data in ../shared/data/{name}")
    return str(DATA / name)


def crawl(name):
    return {"graph": data(f"web/{name}.links.tsv"), "pages": data(f"web/{name}.pages.tsv")}


def link_matrix(edges, pages, weights=None, back=False):
    """A[i, j] is the share of page j's weight that goes to i. A dangling page's column is zero."""
    edges = np.asarray(edges, int).reshape(-1, 2)
    weights = np.ones(len(edges)) if weights is None else np.asarray(weights, float)
    links = scipy.sparse.csr_array((weights, (edges[:, 1], edges[:, 0])), (pages, pages))
    if back:
        links = links + (links.T > 0) @ scipy.sparse.diags_array(1.0 * (links.sum(axis=0) == 0))
    total = links.sum(axis=0)
    return links @ scipy.sparse.diags_array(1 / np.where(total > 0, total, 1))


def direct_solve(edges, pages, weights=None, teleport=None, damping=0.85, back=False):
    system = scipy.sparse.eye_array(pages) - damping * link_matrix(edges, pages, weights, back)
    right = np.ones(pages) if teleport is None else np.asarray(teleport, float)
    solution = np.atleast_1d(scipy.sparse.linalg.spsolve(system.tocsc(), right))
    return solution / solution.sum()


def solve_crawl(name, back=False):
    edges = np.loadtxt(data(f"web/{name}.links.tsv"), dtype=int)
    return direct_solve(edges, edges.max() + 1, back=back)


def as_matrix(edges, pages, weights=None):
    """A graph for the library that keeps pages with no links, and repeated links."""
    edges = np.asarray(edges, int).reshape(-1, 2)
    weights = np.ones(len(edges)) if weights is None else np.asarray(weights, float)
    return scipy.sparse.coo_array((weights, tuple(edges.T)), (pages, pages))


def six_page_servers(folder):
    """Write the partition {1, 2} {3} {4, 5, 6}, as METIS would."""
    return write(folder / "six-page.part", "0\n0\n1\n2\n2\n2\n")


def shards_of(graph, servers, **settings):
    from p2p.config import make_config
    from p2p.faults.scene import Trace
    from p2p.loading.changing import ChangesToLoad
    from p2p.loading.shards import load
    from p2p.protocols import find_method
    from p2p.transport.world import World

    config = make_config(graph=graph, **settings)
    return load(World(servers), config, find_method(config), Trace(), None, ChangesToLoad(), None).shards


def with_ring(edges, pages):
    """Make a graph strongly connected."""
    return np.vstack([edges, np.column_stack([np.arange(pages), (np.arange(pages) + 1) % pages])])


def distance(first, second):
    return float(np.abs(np.asarray(first) - second).sum())


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return str(path)


def write_rows(path, rows):
    return write(path, "".join("\t".join(map(str, row)) + "\n" for row in rows))


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(as_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def flags(**settings):
    words = []
    for key, value in settings.items():
        text = as_toml(value)[1:-1] if isinstance(value, dict) else str(value)
        words += [f"--{key.replace('_', '-')}", *([] if value is True else [text])]
    return words


def mpirun(ranks, survive=False):
    from p2p.transport.launcher import mpirun_command

    return mpirun_command(ranks, survive)


def start(command, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(list(map(str, command)), text=True, start_new_session=True, **pipes, **options)


def descendants(pid):
    """Return the processes that `pid` started, and theirs."""
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


def kill_job(process):
    for pid in [*descendants(process.pid), process.pid]:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()


def finish(process, timeout=180):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill_job(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def execute(command, **options):
    return finish(start(command, **options))


def summary_of(done, status=0):
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def assert_refused(done, *words):
    assert done.returncode == 2, done.stderr
    assert done.stderr.count("p2p: error:") == 1 and "Traceback" not in done.stderr, done.stderr
    for word in words:
        assert word in done.stderr, done.stderr


def assert_identical(first, second):
    """Every bit of the result, the ledger and the trajectory, but for the clock."""
    assert first.values.tobytes() == second.values.tobytes()
    for folder in ("traffic", "trajectory", "faults"):
        ours, theirs = getattr(first, folder), getattr(second, folder)
        assert ours.keys() == theirs.keys()
        for name in ours.keys() - {"seconds"}:
            np.testing.assert_array_equal(ours[name], theirs[name], f"{folder}/{name}")
    for key in (
        "rounds",
        "bytes",
        "messages",
        "stages",
        "error_bound",
        "spread",
        "network_seconds",
        "estimated_seconds",
    ):
        assert first.summary.get(key) == second.summary.get(key), key


def assert_ledger_balances(result):
    traffic = result.traffic
    leaving = traffic["attempted"] + traffic["duplicated"]
    np.testing.assert_array_equal(leaving, traffic["sent"] + traffic["dropped"] + traffic["in_flight"])
    np.testing.assert_array_equal(traffic["delivered"], traffic["sent"])
    assert traffic["in_flight"].min() >= 0
    assert result.summary["bytes"] == traffic["bytes"].sum() + traffic["collective_bytes"].sum()
    assert result.summary["bytes"] == result.trajectory["bytes"][-1]
    assert result.summary["wire_bytes"] == result.trajectory["wire_bytes"][-1] == traffic["wire_bytes"].sum()
    assert sum(stage["bytes"] for stage in result.summary["stages"].values()) == result.summary["bytes"]
