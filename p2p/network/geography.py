"""Where the servers are: each one's place, and the latency and bandwidth between places."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.config.network import Network

_COLUMNS = (["source", "from", "src"], ["target", "to", "dst", "destination"], ["rttms", "rtt", "roundtripms", "ms"])
_BANDWIDTH = ["mbitpers", "mbps", "mbits", "mbit"]


@dataclass
class Geography:
    """The tables have a row and a column for each place that has a server."""

    places: Array  # each server's row
    latency: Array  # one way, in seconds
    bandwidth: Array  # bits a second
    names: list[str] = field(default_factory=list)  # of each server's place
    # For the summary: how the map was read, advice, and doubts.
    reading: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)

    @classmethod
    def uniform(cls, network: Network, servers: int) -> "Geography":
        return cls(
            np.zeros(servers, np.int64), np.full((1, 1), network.latency), np.full((1, 1), network.bandwidth or np.inf)
        )
