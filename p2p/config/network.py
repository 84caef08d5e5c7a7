"""The `[network]` table."""

from typing import Annotated

from msgspec import Meta, Struct

# The headers of MPI, TCP, IP and Ethernet, and the packet that acknowledges them.
TCP_OVERHEAD = 150


class Network(Struct, frozen=True, omit_defaults=True):
    overhead: Annotated[int, Meta(ge=0, le=10**6)] = TCP_OVERHEAD
