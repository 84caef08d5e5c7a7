"""The program of each rank of `delay`."""

import statistics
import time

import numpy as np

import p2p
from p2p.library.execution import launched_world
from p2p.rounds.rounds import Rounds

moments = []


def one_way_seconds(world):
    """Measure the delay first, and do not rely on the filter's setting."""
    laps, mailbox = [], world.mailbox(1 - world.rank, world.rank)
    for _ in range(20 if world.rank < 2 else 0):
        start = time.perf_counter()
        if world.rank == 1:
            world.wait(mailbox.__len__)
        world.send(world.rank, 1 - world.rank, np.zeros(1, np.uint8))
        if world.rank == 0:
            world.wait(mailbox.__len__)
        mailbox.popleft()
        laps.append((time.perf_counter() - start) / 2)
    return world.broadcast(statistics.median(laps) if laps else None)


def timed_round(rounds, advance=Rounds.advance):
    if not rounds.round:
        rounds.world.barrier()
        moments[:] = [time.perf_counter()]
    advance(rounds)
    moments.append(time.perf_counter())


if __name__ == "__main__":
    world = launched_world()
    measured = one_way_seconds(world)
    assert 0.019 < measured < 0.024, f"the links have a delay of {measured} s, not 20 ms"
    Rounds.advance = timed_round
    for protocol in ("power", "push"):
        settings = {"protocol": protocol, "network": {"latency": 0.02}, "reference": "off", "trajectory": False}
        laps = []
        for _ in range(5):
            summary = p2p.pagerank("web:2000", groups="dir:1", **settings).summary
            laps.append(world.maxima([moments[-1] - moments[0]])[0])
        taken = statistics.median(laps)
        ratio = summary["network_seconds"] / taken
        if world.is_root:
            print(
                f"{protocol}: {summary['rounds']} rounds over links of {1e3 * measured:.1f} ms took {taken:.2f} s;",
                end=" ",
            )
            print(f"the clock says {summary['network_seconds']:.2f} s, or {ratio:.2f} of that", flush=True)
        assert 0.8 <= world.broadcast(ratio) <= 1.2
