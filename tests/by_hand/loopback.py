"""The program of each rank of `wire`: GRAPH PARTITION ROUND PROTOCOL..., with the seconds that a round lasts."""

import sys
import time
from pathlib import Path

import p2p
from p2p.observer.observer import Observer

carried, missed = [], []


def loopback_bytes(world):
    """Read the counter while no rank sends: between two barriers, and after the last packets of the first."""
    world.finish_sends()
    world.barrier()
    time.sleep(1)
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if line.strip().startswith("lo:"))
    time.sleep(1)
    return int(line.partition(":")[2].split()[0])


def counted_run(observer, *arguments, run=Observer.run):
    before = loopback_bytes(observer.world)
    # Less one barrier, which the second reading adds.
    barrier = loopback_bytes(observer.world) - before
    start = time.perf_counter()
    reason = run(observer, *arguments)
    seconds = time.perf_counter() - start
    carried.append((observer.world.is_root, loopback_bytes(observer.world) - before - 2 * barrier, seconds))
    return reason


if __name__ == "__main__":
    graph, partition, length, *protocols = sys.argv[1:]
    Observer.run = counted_run
    for protocol in protocols:
        options = {"partition": partition, "protocol": protocol, "reference": "off", "trajectory": False}
        summary = p2p.pagerank(graph, real_time=True, network={"round": float(length)}, **options).summary
        is_root, measured, seconds = carried[-1]
        if is_root:
            bytes_ratio, time_ratio = summary["wire_bytes"] / measured, seconds / summary["network_seconds"]
            cells = Path(graph).name, summary["servers"], protocol, summary["rounds"], summary["late"]
            print("| {} | {} | {} | {} | {} |".format(*cells), end=" ")
            print(
                f"{summary['wire_bytes'] / 1e3:,.0f} | {measured / 1e3:,.0f} | {bytes_ratio:.2f} | {time_ratio:.3f} |",
                flush=True,
            )
            if not (0.75 <= bytes_ratio <= 1.25 and 0.9 <= time_ratio <= 1.1):
                missed.append(protocol)
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
