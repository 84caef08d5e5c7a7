"""Kill whole jobs, or single ranks, at random moments: python -m tests.killing jobs|ranks COUNT"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import p2p
from tests.helpers import P2P, assert_identical, descendants, finish, flags, kill_job, mpirun, start, summary_of

JOB = {"graph": "web:2000", "groups": "dir:1", "protocol": "gossip", "rounds": 600, "checkpoint_every": 20}
JOB["faults"] = {"loss": 0.3, "delay": [0, 3], "duplicate": 0.1}


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process, 5).stderr
        time.sleep(0.002)


def checkpoints_of(out):
    return sorted(Path(f"{out}.checkpoints").glob("checkpoint-*/manifest.json"))


def process_of_rank(job, rank):
    marker = f"OMPI_COMM_WORLD_RANK={rank}\0".encode()
    return next(pid for pid in descendants(job.pid) if marker in Path(f"/proc/{pid}/environ").read_bytes())


def kill_the_job(seed, out, unbroken):
    """Return whether the kill fell inside the writing of a checkpoint."""
    folder = Path(f"{out}.checkpoints")
    process = start([*mpirun(3), *P2P, "run", *flags(out=out, **JOB)])
    random = np.random.default_rng(seed)
    number = random.integers(1, 20)
    wait_for(lambda: any(int(path.name[-8:]) >= number for path in folder.glob("checkpoint-*")), process)
    time.sleep(random.uniform(0, 0.03))
    kill_job(process)
    in_a_write = len(list(folder.glob("checkpoint-*"))) > len(checkpoints_of(out))
    assert_identical(p2p.resume(out, simulate=3, checkpoint_every=10**6), unbroken)
    assert not folder.exists()
    return in_a_write


def kill_a_rank(seed, out):
    """Send SIGKILL from outside to one of five ranks. The outage keeps the run going until then."""
    faults = {"outage": [{"split": [[0, 1], [2, 3, 4]], "rounds": [10, 4000]}]}
    settings = {"graph": "web:3000", "groups": "dir:1", "tol": 1e-9, "checkpoint_every": 200, "faults": faults}
    process = start([*mpirun(5, survive=True), *P2P, "run", *flags(out=out, survive=True, json=True, **settings)])
    wait_for(lambda: checkpoints_of(out), process)
    time.sleep(np.random.default_rng(seed).uniform(0, 0.1))
    os.kill(process_of_rank(process, seed % 5), signal.SIGKILL)
    summary = summary_of(finish(process))
    assert summary["deaths"] == [seed % 5] and summary["error"] <= 1e-9


if __name__ == "__main__":
    seeds = range(int(sys.argv[2]))
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1] == "jobs":
            whole = p2p.run(simulate=3, **JOB)
            writes = sum(kill_the_job(seed, f"{scratch}/{seed}.h5", whole) for seed in seeds)
            print(f"all {len(seeds)} killed jobs resumed to the same bits; {writes} died while writing a checkpoint")
        else:
            for seed in seeds:
                kill_a_rank(seed, f"{scratch}/{seed}.h5")
            print(f"all {len(seeds)} runs outlived a rank, to a true 1e-9")
