"""The program of each rank of `wire`: GRAPH PARTITION MOST_KB, where the last is for push."""

import sys
import time
from pathlib import Path

import p2p
from p2p.observer.observer import Observer

RUNS = {"push": {}, "power": {}, "gossip": {"rounds": 100}}
carried, missed = [], []


def loopback_bytes(world):
    """Read the counter while no rank sends: between two barriers, and after the last packets of the first."""
    world.finish_sends()
    world.barrier()
    time.sleep(1)
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if line.strip().startswith("lo:"))
    time.sleep(1)
    return int(line.partition(":")[2].split()[0])


def counted_run(solve, *arguments, run=Observer.run):
    before = loopback_bytes(solve.world)
    # Less one barrier, which the second reading adds.
    barrier = loopback_bytes(solve.world) - before
    reason = run(solve, *arguments)
    carried.append((solve.world.is_root, loopback_bytes(solve.world) - before - 2 * barrier))
    return reason


if __name__ == "__main__":
    graph, partition, most_kb = sys.argv[1:]
    Observer.run = counted_run
    for protocol, settings in RUNS.items():
        options = {"partition": partition, "protocol": protocol, "reference": "off", "trajectory": False}
        summary = p2p.pagerank(graph, **options, **settings).summary
        is_root, measured = carried[-1]
        if is_root:
            ratio = summary["wire_bytes"] / measured
            cells = Path(graph).name, summary["servers"], protocol, summary["rounds"]
            print("| {} | {} | {} | {} |".format(*cells), end=" ")
            print(f"{summary['wire_bytes'] / 1e3:,.0f} | {measured / 1e3:,.0f} | {ratio:.2f} |", flush=True)
            if not 0.75 <= ratio <= 1.25 or (protocol == "push" and measured > 1e3 * int(most_kb)):
                missed.append(protocol)
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
