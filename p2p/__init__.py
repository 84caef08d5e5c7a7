"""Decentralised PageRank and consensus on MPI ranks, with every byte counted."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p2p.analysis.functions import plot, report, sweep
    from p2p.errors import InputError
    from p2p.library.journals import eigenfactor
    from p2p.library.results import Result, load
    from p2p.library.running import consensus, pagerank, prepare, resume, run
    from p2p.protocols.authoring import ConsensusProtocol, OwnValues, PageRankProtocol
    from p2p.protocols.quantities import Quantity

__all__ = [
    "ConsensusProtocol",
    "InputError",
    "OwnValues",
    "PageRankProtocol",
    "Quantity",
    "Result",
    "consensus",
    "eigenfactor",
    "load",
    "pagerank",
    "plot",
    "prepare",
    "report",
    "resume",
    "run",
    "sweep",
]

# Imported on first use: `p2p --help` should not wait for Numba.
_HOMES = {
    "analysis.functions": ("plot", "report", "sweep"),
    "errors": ("InputError",),
    "library.journals": ("eigenfactor",),
    "library.results": ("Result", "load"),
    "library.running": ("consensus", "pagerank", "prepare", "resume", "run"),
    "protocols.authoring": ("ConsensusProtocol", "OwnValues", "PageRankProtocol"),
    "protocols.quantities": ("Quantity",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"p2p.{module}"), name)
    raise AttributeError(f"module 'p2p' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
