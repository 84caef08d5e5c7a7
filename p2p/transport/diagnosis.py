"""What `p2p doctor` finds out about MPI."""

import socket
from collections import Counter
from time import perf_counter
from typing import Any

import numpy as np

from p2p.transport.world import World

_LAPS = 20
_LARGE = 1 << 20


def try_ranks(world: World) -> dict[str, Any]:
    """Pass messages round a ring. The root gets the ranks on each host, and how that went."""
    hosts = world.collect([socket.gethostname()])
    following = (world.rank + 1) % world.size
    preceding = (world.rank - 1) % world.size
    mailbox = world.mailbox(preceding, world.rank)
    intact = True
    seconds = []
    for size in (8, _LARGE):
        world.barrier()
        start = perf_counter()
        for _ in range(_LAPS):
            world.send(world.rank, following, np.full(size, world.rank % 256, np.uint8))
            world.wait(mailbox.__len__)
            intact &= np.array_equal(mailbox.popleft(), np.full(size, preceding % 256, np.uint8))
        seconds.append((perf_counter() - start) / _LAPS)
    world.finish_sends()
    intact = bool(world.gather([[intact]]).all())
    return {"hosts": dict(Counter(hosts)), "intact": intact, "latency": seconds[0], "bandwidth": _LARGE / seconds[1]}
