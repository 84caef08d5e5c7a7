"""How a server solves its own block: by components for many digits at once, and else by local pushes."""

from typing import TYPE_CHECKING

from p2p.arrays import Array
from p2p.graph.shard import Links
from p2p.protocols.components.solver import ComponentSolver, suits

if TYPE_CHECKING:
    from p2p.protocols.relaxation import Relaxation


def block_solver(links: Links, shares: Array, diagonal: Array | None = None) -> "ComponentSolver | Relaxation":
    """Either can `solve` x = d A x + b, and counts its `links_worked`."""
    if suits(links):
        return ComponentSolver(links, shares, diagonal)
    from p2p.protocols.relaxation import Relaxation

    return Relaxation(links, shares, diagonal)
