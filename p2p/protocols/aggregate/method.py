"""What holds for a whole aggregated solve."""

from p2p.arrays import State
from p2p.config.loading import group_levels
from p2p.errors import InputError
from p2p.graph.model import Graph
from p2p.problems.base import Inspection
from p2p.protocols.aggregate import measures
from p2p.protocols.aggregate.plan import AggregatePlan, global_method
from p2p.protocols.method import Finished, Limits, PageRankMethod
from p2p.protocols.plan import Plan


class AggregateMethod(PageRankMethod):
    """Algorithm 1 takes its limits and caveats from the method of its global step."""

    uses_groups = True

    def inspect(self, graph: Graph) -> Inspection:
        config = self.config
        if config.epsilon and len(group_levels(config.groups or "host")) > 1:
            raise InputError("epsilon: the paper's bound holds for one level of groups; give --delta instead")
        if config.initial or graph.initial is not None:
            raise InputError("initial: aggregate starts from the teleport vector, and takes no other")
        return super().inspect(graph)

    def limits(self) -> Limits:
        return super().limits() if self.config.refine else global_method(self.config).limits()

    def portable(self) -> bool:
        return self.config.refine

    def runs_free(self) -> bool:
        return global_method(self.config).runs_free()

    def is_exact(self) -> bool:
        return self.config.refine

    def caveats(self) -> list[str]:
        if self.conditions.keeps_forgetting:
            return ["each loss of memory starts a cycle again, so churn can keep it from ending; the bound holds"]
        return global_method(self.config).caveats()

    def plan(self, floor: float) -> Plan:
        return AggregatePlan(self, floor)

    def summarise(self, summary: State, finished: Finished | None) -> State:
        assert finished is not None
        return measures.summarise(self.config, summary, finished)
