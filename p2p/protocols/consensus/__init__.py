"""The paper's consensus: x(k+1) = W_k x(k), the plain mean of an agent's value and those it hears."""

from p2p.config import Config
from p2p.protocols.base import Protocol
from p2p.protocols.consensus.patterns import PatternConsensus
from p2p.protocols.consensus.static import StaticConsensus


def choose(config: Config) -> type[Protocol]:
    return StaticConsensus if config.pattern == "static" else PatternConsensus
