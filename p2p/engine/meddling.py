"""Faults that reach into a server: lies in what it sends, agents that keep their values, and noise."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.errors import InputError
from p2p.graph.loading import named_pages
from p2p.graph.model import Graph
from p2p.network.page_faults import PageFaults
from p2p.problems.base import Inspection
from p2p.protocols.base import ConsensusProtocol, Protocol
from p2p.randomness import NOISE, normals, step_key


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


class Meddler:
    """Applies these faults to one server's protocol, whoever wrote it."""

    def __init__(self, protocol: Protocol, config: Config) -> None:
        faults, shard = config.faults, protocol.shard
        self.protocol, self.seed, self.noise = protocol, config.seed, faults.noise
        self.hazards = protocol.hazards = PageFaults(faults, config.seed)
        self.lies = [liar for liar in faults.liar if liar.server == shard.server]
        self.stubborn = np.empty(0, np.int64) if shard.stubborn is None else np.flatnonzero(shard.stubborn)
        self.columns = (
            shard.initial.shape[1] if isinstance(protocol, ConsensusProtocol) and shard.initial is not None else 0
        )
        self.is_needed = bool(faults.page_links or self.lies or len(self.stubborn) or self.noise)

    def send(self, round: int) -> Array | None:
        self.hazards.renew(round)
        values = self.protocol.send(round)
        for liar in self.lies:
            if values is not None and liar.rounds[0] <= round < liar.rounds[1]:
                values = self._falsified(values, liar.scale, liar.offset)
        return values

    def _falsified(self, values: Array, scale: float, offset: float) -> Array:
        """A row that sums several agents' values gets the offset once for each."""
        if not self.columns or values.ndim != 2:
            return scale * values + offset
        assert isinstance(self.protocol, ConsensusProtocol)
        told = np.array(values, np.float64)
        told[:, : self.columns] *= scale
        told[:, : self.columns] += offset * self.protocol.terms_in(values)
        return told

    def after_receiving(self, round: int) -> None:
        protocol, shard = self.protocol, self.protocol.shard
        if not (self.noise or len(self.stubborn)):
            return
        assert isinstance(protocol, ConsensusProtocol) and shard.initial is not None
        values = np.array(protocol.estimate())
        if self.noise:
            values += self.noise * normals(step_key(self.seed, NOISE, round), shard.pages, self.columns)
        values[self.stubborn] = shard.initial[self.stubborn]
        protocol.set_values(values)
