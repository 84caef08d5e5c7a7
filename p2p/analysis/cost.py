"""An estimate of the time that a run's traffic would take on a real network."""

import math
from typing import Any

# One-way latency in seconds, and each server's bandwidth in bytes a second.
NETWORKS = {"lan": (1e-4, 10e9 / 8), "wan": (40e-3, 100e6 / 8)}


def estimated_seconds(summary: dict[str, Any]) -> dict[str, float]:
    """A round waits one latency, a collective log2(servers) of them, and the busiest server sends in turn."""
    servers = summary["servers"]
    hops = (summary["rounds"] if summary["messages"] else 0) + summary["collectives"] * math.ceil(math.log2(servers))
    busiest = max(summary["bytes_by_server"])
    return {name: hops * latency + busiest / bandwidth for name, (latency, bandwidth) in NETWORKS.items()}
