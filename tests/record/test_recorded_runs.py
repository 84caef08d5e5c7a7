"""Runs as the first release made them. `python -m tests.record.test_recorded_runs` prints the record."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import p2p
from tests.helpers import AMNESIA, STORM

METHODS = {name: {"protocol": name} for name in ("push", "power", "gossip", "aggregate", "consensus", "average")}
METHODS["one-page"] = {"protocol": "gossip", "wake": "one", "window": 40, "rule": "exchange"}
METHODS["broadcast"] = {"protocol": "consensus", "pattern": "broadcast", "window": 40}
METHODS["refine"] = {"protocol": "aggregate", "refine": True}
FAULTS = {"none": {}, "storm": STORM, "amnesia": AMNESIA, "unmended": {"loss": 0.2, "recovery": "none"}}
BASE = {"graph": "web:600", "component": "largest", "groups": "dir:1", "simulate": 4, "rounds": 600, "tol": 1e-8}
RUNS = {
    f"{method}/{faults}/{schedule}": BASE | METHODS[method] | {"faults": FAULTS[faults], "schedule": schedule}
    for method in METHODS
    for faults in FAULTS
    for schedule in ("lockstep", "async")
}
TRAJECTORY = ("round", "error", "estimate", "checked", "messages", "bytes", "dropped_bytes", "watched_y")


def digest(*arrays):
    return hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)).hexdigest()[:16]


def record_of(name):
    result = p2p.run(**RUNS[name])
    return {
        **{key: result.summary.get(key) for key in ("rounds", "stopped", "bytes", "error_bound", "spread")},
        "values": digest(result.values),
        "traffic": digest(*(result.traffic[table] for table in sorted(result.traffic))),
        "trajectory": digest(*(result.trajectory[column] for column in TRAJECTORY)),
    }


# A check now ends each of aggregate's stages, which moves its rounds and bytes. Average no longer drifts in a split.
UNMOVED = [name for name in RUNS if RUNS[name]["protocol"] != "aggregate" and "average/storm" not in name]


@pytest.mark.parametrize("name", UNMOVED)
def test_a_recorded_run_has_not_moved(name):
    assert record_of(name) == json.loads(Path(__file__).with_name("runs.json").read_text())[name]


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(record_of(name))}" for name in RUNS) + "\n}")
