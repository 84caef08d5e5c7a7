"""The aggregated solve of Ishii and Tempo, over a hierarchy of groups, with optional refinement."""

from p2p.config import Config
from p2p.protocols.aggregate.cycle import Aggregate
from p2p.protocols.base import Protocol


def choose(config: Config) -> type[Protocol]:
    return Aggregate
