"""Normal errors in the values of agents. `p2p.rounds.meddling` adds them."""

from typing import Annotated

from msgspec import Meta

from p2p.faults.base import Fault

Deviation = Annotated[float, Meta(ge=0, le=1e100)]


class Noise(Fault, frozen=True):
    noise: Deviation = 0.0  # on each agent's new value
    link_noise: Deviation = 0.0  # on each value that it hears
