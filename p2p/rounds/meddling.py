"""Faults that reach into a server: lies in what it sends, agents that keep their values, and noise."""

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.protocols.base import ConsensusProtocol, Protocol
from p2p.randomness import NOISE, normals, step_key
from p2p.rounds.page_faults import PageFaults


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
            if values is not None and liar.lies_in(round):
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
