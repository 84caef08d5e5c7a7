"""Getting kernels ready. A process by itself loads each when it is first called, and stops its clock for that."""

import sys

from p2p.jit import load_kernels
from p2p.kernel_cache import LOADING
from p2p.protocols.method import Method
from p2p.transport.world import World


def warm_up(world: World, method: Method) -> None:
    """A rank that loads a kernel keeps its neighbours waiting, on their clocks. So ranks load what is cached first."""
    config, is_watched = method.config, sys.stderr.isatty() or "IPython" in sys.modules

    def announce() -> None:
        timing = " To time ranks, take a later one." if world.size > 1 else ""
        print(
            f"p2p: compiling what this run needs, once; later runs start at once.{timing}", file=sys.stderr, flush=True
        )

    LOADING.announce = announce if world.is_root and (is_watched or not (config.quiet or config.json)) else None
    if world.transport == "mpi":
        unneeded = _unneeded(world, method)
        load_kernels(lambda name: not name.removeprefix("p2p.").startswith(unneeded), cached_only=not config.real_time)


def _unneeded(world: World, method: Method) -> tuple[str, ...]:
    """Return how the names start of kernels that the run will not call. To be wrong here costs only a little time."""
    config, conditions, kind = method.config, method.conditions, method.protocol.sends
    has_one_wire = config.payload != "changes" and config.protocol in ("push", "power", "consensus", "anderson")
    is_needed = {
        "link.joined": False,
        "link.changes": not has_one_wire or kind == "changes",
        "link.channels": not has_one_wire or kind != "changes",
        "link.changes._pack_since_base": conditions.unreliable or config.schedule == "async",
        "link.changes._unpack_since_base": conditions.unreliable or config.schedule == "async",
        "network.async_clock": config.schedule == "async",
        "network.clock": world.is_root or bool(config.network.round),
        "network.grid": config.route == "grid",
        "faults": config.faults.take_down,
        "rounds.page_faults": conditions.page_links_fail,
        "graph.live_shard": conditions.is_live,
        "problems.consensus": method.problem.has_agents,
        "graph.shard._": method.problem.has_agents,
        "protocols.mixing": config.protocol == "anderson",
        "randomness": config.protocol not in ("push", "power") or config.faults.touch_messages,
    }
    return tuple(start for start, needed in is_needed.items() if not needed)
