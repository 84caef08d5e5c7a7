"""The `[network]` table. What it does not give costs no time."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from p2p.errors import InputError

# The headers of MPI, TCP, IP and Ethernet, and the packet that acknowledges them.
TCP_OVERHEAD = 150

Seconds = Annotated[float, Meta(ge=0, le=1e9)]


class Network(Struct, frozen=True, omit_defaults=True):
    latency: Seconds = 0.0  # one way
    jitter: Seconds = 0.0  # each message's latency is off by up to this much, either way
    bandwidth: Annotated[float, Meta(ge=1e-3)] | None = None  # bits a second, out of each server
    overhead: Annotated[int, Meta(ge=0, le=10**6)] = TCP_OVERHEAD  # bytes a message
    compute: Seconds = 0.0  # for each link that a server works on
    round: Annotated[float, Meta(ge=1e-9, le=1e9)] | None = None  # how long each lasts, whatever is late then
    map: str | None = None
    map_unit: Literal["s", "ms", "us"] | None = None  # where its heading has none; else ms
    places: tuple[str | Annotated[int, Meta(ge=0)], ...] = ()

    @property
    def takes_time(self) -> bool:
        return bool(self.latency or self.jitter or self.bandwidth or self.compute or self.map or self.round)

    def check(self) -> None:
        if self.places and self.map is None:
            raise InputError("network.places: names places of a map, so it needs network.map")
        if self.map_unit and self.map is None:
            raise InputError("network.map_unit: needs network.map")


# Every run is also timed on these.
STANDARD_NETWORKS = {"lan": Network(latency=1e-4, bandwidth=10e9), "wan": Network(latency=0.04, bandwidth=100e6)}
