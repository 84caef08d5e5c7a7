"""Linear consensus: x(k+1) = W_k x(k). In the paper's, an agent takes the plain mean of all that it knows."""

from p2p.config import Config
from p2p.config.conditions import conditions_of
from p2p.errors import InputError
from p2p.protocols.base import Protocol
from p2p.protocols.consensus.pairwise import PairwiseConsensus
from p2p.protocols.consensus.patterns import PatternConsensus
from p2p.protocols.consensus.static import StaticConsensus
from p2p.protocols.consensus.switching import SwitchingConsensus
from p2p.protocols.consensus.weighted import MatrixConsensus, SwitchingMetropolis, WeightedConsensus


def choose(config: Config) -> type[Protocol]:
    if config.pattern_order == "cycle" and config.pattern in ("static", "pairwise") and not config.is_one_peer:
        raise InputError(f"pattern_order: {config.pattern} has no link sets to take in turn; give --pattern FILE")
    if config.pattern != "static" or config.is_one_peer:
        if config.weights != "equal":
            raise InputError(f"weights: {config.weights} is for the static pattern; the others take plain means")
        return PairwiseConsensus if config.pattern == "pairwise" else PatternConsensus
    if config.weights == "matrix":
        return MatrixConsensus
    conditions = conditions_of(config)
    if config.weights == "metropolis" and conditions.outages_are_known:
        return SwitchingMetropolis
    # A sum for each target will do only where every value in it counts alike.
    needs_each_value = config.weights != "equal" or conditions.page_links_fail or conditions.link_noise
    if needs_each_value:
        return WeightedConsensus
    return SwitchingConsensus if conditions.web_changes else StaticConsensus
