"""Which agents are stubborn or lie, and so do not count towards agreement."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.loading import named_pages
from p2p.graph.model import Graph
from p2p.problems.base import Inspection


def mark_dishonest(
    graph: Graph, config: Config, owner: Array, inspection: Inspection
) -> tuple[Array | None, Array | None]:
    """Return which agents are stubborn, and which are honest. A stubborn one's value becomes its initial one."""
    faults = config.faults
    if not (faults.stubborn or faults.liar) or inspection.initial is None:
        return None, None
    stubborn = np.zeros(len(owner), bool)
    inspection.initial = inspection.initial.copy()
    for entry, page in zip(
        faults.stubborn, named_pages(graph, [each.page for each in faults.stubborn], "faults.stubborn")
    ):
        stubborn[page] = True
        if entry.value is not None:
            inspection.initial[page] = entry.value
    honest = ~stubborn & ~np.isin(owner, [liar.server for liar in faults.liar])
    if not honest.any():
        raise InputError(
            "faults: every agent is stubborn or on a server that lies, so there is no agreement to measure"
        )
    inspection.facts |= {"honest_agents": np.count_nonzero(honest)}
    inspection.facts["initial_range"] = [inspection.initial[honest].min(), inspection.initial[honest].max()]
    inspection.facts.pop("predicted_value", None)
    return stubborn if faults.stubborn else None, honest
