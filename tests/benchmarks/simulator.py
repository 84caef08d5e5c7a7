"""The simulator beside that of an earlier release, and network time between real places."""

import io
import json
import os
import subprocess
import sys
import tarfile

import p2p
from tests.benchmarks.measuring import medians, show
from tests.helpers import CHECKOUT, crawl, data

RELEASE = "27915f1"
# The first call loads the kernels. The second is timed whole, from generating the graph to the result.
TIMED_CALL = """
import json, sys, time, p2p
settings = json.loads(sys.argv[1])
p2p.run(**settings | {"simulate": 2, "rounds": 2})
start = time.perf_counter()
p2p.run(**settings)
print(time.perf_counter() - start)
"""
REGIONS = "us-east-1 us-west-2 eu-west-1 eu-central-1 ap-northeast-1 ap-southeast-2 sa-east-1 af-south-1"


def seconds_of(tree, settings):
    command = [sys.executable, "-c", TIMED_CALL, json.dumps(settings)]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)}))


def against_a_release():
    archive = subprocess.check_output(["git", "archive", RELEASE, "p2p"], cwd=CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tree:
        tree.extractall("released", filter="data")
    power = {"graph": "web:20000", "protocol": "power", "simulate": 64}
    ring = {"graph": "ring:1024", "protocol": "consensus", "simulate": 1024, "rounds": 200}
    lossy = power | {"faults": {"loss": 0.3}}
    runs = {"power to 1e-8, 64 servers": power, "the same, 30% loss": lossy}
    runs["push to 1e-8, 1,024 servers"] = {"graph": "web:20000", "simulate": 1024}
    runs["consensus, 1,024 servers, 200 rounds"] = ring
    show("run", "now (s)", f"{RELEASE} (s)", "times as fast", "over --no-trajectory")
    for name, settings in runs.items():
        contenders = {"now": (CHECKOUT, settings), "released": (os.path.abspath("released"), settings)}
        contenders["bare"] = (CHECKOUT, settings | {"trajectory": False})
        seconds = medians({key: lambda each=each: seconds_of(*each) for key, each in contenders.items()}, 3)
        show(
            name,
            seconds["now"],
            seconds["released"],
            seconds["released"] / seconds["now"],
            seconds["now"] / seconds["bare"],
        )


def cloud_regions():
    network = {"map": data("network/cloud-regions.csv"), "places": [f"aws:{region}" for region in REGIONS.split()]}
    base = {
        "groups": "dir:1",
        "simulate": 8,
        "refine": True,
        "reference": "off",
        "network": network | {"compute": 1e-8},
    }
    show("graph", "protocol", "schedule", "network time (s)", "rounds", "wire (kB)")
    for name, source in {"hollins": crawl("hollins"), "web:20000": {"graph": "web:20000"}}.items():
        for protocol in ("push", "anderson", "power", "aggregate"):
            for schedule in ("lockstep", "async"):
                summary = p2p.run(**base, **source, protocol=protocol, schedule=schedule).summary
                assert summary["converged"]
                show(
                    name,
                    protocol,
                    schedule,
                    summary["network_seconds"],
                    summary["rounds"],
                    f"{summary['wire_bytes'] / 1e3:,.0f}",
                )
