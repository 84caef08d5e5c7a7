"""Every setting, with its type, limits, default and help text."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from p2p.config.network import Network
from p2p.faults.table import Faults

Count = Annotated[int, Meta(ge=1, le=2**53)]
Servers = Annotated[int, Meta(ge=1, le=8192)]
Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Positive = Annotated[float, Meta(gt=0, le=1e300)]

Format = Literal[
    "auto", "edges", "matrix", "adjlist", "crawl", "parquet", "xlsx", "jsonl",
    "mtx", "mat", "npz", "metis", "pajek", "gml", "graphml", "gexf", "webgraph",
]  # fmt: skip
PAGERANK_PROTOCOLS = ("push", "anderson", "gossip", "power", "aggregate", "two-state")
# What a resumed run may change: none of it alters the method.
RESUME_KEYS = ("rounds", "tol", "ranks", "simulate", "checkpoint_every", "walltime", "survive", "json", "quiet")
# What brings a finished run up to date.
UPDATE_KEYS = ("changes", "change_step")
# In place of a file of `changes`, where they came as a table.
IN_MEMORY = "in memory"

# The reasons to stop that leave a run unfinished.
CUT_SHORT = ("walltime", "interrupted")
# What decides how a run is kept and shown, and not what it gives.
INCIDENTAL_KEYS = ("out", "force", "json", "quiet", "walltime", "checkpoint_every", "survive")


def _help(text: str) -> Meta:
    return Meta(description=text)


class Reading(Struct, frozen=True, kw_only=True):
    """How to read text that does not say so itself."""

    encoding: Annotated[str | None, _help("encoding of text that is not UTF-8, such as cp1250")] = None
    delimiter: Annotated[
        Literal["auto", "tab", "comma", "semicolon", "pipe", "space"], _help("what separates columns")
    ] = "auto"
    decimal: Annotated[Literal["auto", "point", "comma"], _help("the decimal mark")] = "auto"
    quotes: Annotated[
        Literal["auto", "csv", "text"], _help("csv: double quotes enclose fields; text: they are part of names")
    ] = "auto"
    names: Annotated[
        Literal["auto", "text"], _help("text: every name is a page as written, even NA, #tag or 1e+05")
    ] = "auto"

    @property
    def is_mixing_matrix(self) -> bool:
        """Whether the graph is the W of x(k+1) = W x(k), whose rows are receivers, and which may be negative."""
        return False

    def ways_with_negative_weights(self) -> str:
        return "; --unweighted ignores weights, and consensus with --weights matrix runs them as written"


class GraphOptions(Reading, frozen=True, kw_only=True):
    """What turns a source into a link matrix."""

    graph: Annotated[str | None, _help("a file, six-page, web:PAGES, or a topology such as ring:N")] = None
    format: Annotated[Format, _help("format of the graph file")] = "auto"
    header: Annotated[Literal["auto", "yes", "no"], _help("whether an edge list starts with a header")] = "auto"
    source_column: Annotated[str | None, _help("name or number (from 1) of the column of sources")] = None
    target_column: Annotated[str | None, _help("name or number of the column of targets")] = None
    weight_column: Annotated[str | None, _help("name or number of the column of weights")] = None
    kind_column: Annotated[str | None, _help("name or number of the column of kinds, if it is not called type")] = None
    keep: Annotated[tuple[str, ...], _help("a kind of row that counts as a link, or all")] = ()
    nofollow: Annotated[Literal["keep", "drop"], _help("links that a crawler marks nofollow")] = "keep"
    sheet: Annotated[str | None, _help("the sheet to read from a workbook")] = None
    variable: Annotated[str | None, _help("the matrix to read from a MATLAB file")] = None
    pages: Annotated[str | None, _help("file of id and name or URL; pages with no links count too")] = None
    teleport: Annotated[str | None, _help("file of page and teleport weight")] = None
    dangling: Annotated[Literal["teleport", "back"], _help("where a page with no links leads")] = "teleport"
    self_loops: Annotated[Literal["keep", "drop"], _help("links from a page to itself")] = "keep"
    duplicates: Annotated[Literal["sum", "merge"], _help("add repeated links up, or count them once")] = "sum"
    undirected: Annotated[bool, _help("add the reverse of every link")] = False
    unweighted: Annotated[bool, _help("ignore weights")] = False
    transpose: Annotated[bool, _help("reverse every link")] = False
    component: Annotated[Literal["all", "largest"], _help("all pages, or the largest strong component")] = "all"
    seed: Annotated[Seed, _help("seed of every random decision")] = 0
    graph_seed: Annotated[Seed | None, _help("seed of a generated graph, if not --seed")] = None


class Config(GraphOptions, frozen=True, kw_only=True):
    """The settings of one run."""

    groups: Annotated[
        str | None, _help("host, dir:K, metis:K or a file; a comma list is a hierarchy, finest first")
    ] = None
    partition: Annotated[str, _help("how pages are dealt to servers: groups, block, hash, metis or a file")] = "groups"
    whole_components: Annotated[
        bool, _help("with no groups, cut a large graph for two servers between its strong components")
    ] = True
    mirrors: Annotated[bool, _help("let one slot carry a page's links to several of a neighbour's")] = True
    route: Annotated[
        Literal["direct", "grid"], _help("how messages travel: grid merges them along rows and columns")
    ] = "direct"

    protocol: Annotated[
        str, _help("push, anderson, gossip, two-state, power, aggregate, consensus, average, trimmed, module:Class")
    ] = "push"
    damping: Annotated[float, Meta(ge=0, lt=1), _help("probability of following a link")] = 0.85
    initial: Annotated[str | None, _help("starting values: a file, ramp, random or random:COLUMNS")] = None
    rule: Annotated[Literal["send", "exchange", "as-printed"], _help("gossip: the links that a waking page uses")] = (
        "send"
    )
    wake: Annotated[
        Annotated[float, Meta(ge=1e-9, le=1)] | Literal["one", "group"],
        _help("gossip: each page's chance to wake in a step, or one; two-state: also group"),
    ] = 0.2
    window: Annotated[int, Meta(ge=1, le=10**9), _help("steps a round, for one-page gossip and random patterns")] = 1
    pattern: Annotated[str, _help("consensus: static, broadcast, pairwise or a file")] = "static"
    pattern_order: Annotated[
        Literal["random", "cycle"] | None, _help("consensus: how link sets follow (default: random; one-peer cycles)")
    ] = None
    weights: Annotated[
        Literal["equal", "metropolis", "given", "matrix"],
        _help("consensus: what an agent's neighbours count; matrix runs x(k+1) = W x(k), and the graph is W"),
    ] = "equal"
    target: Annotated[
        float | str | list[Any] | None, _help("consensus: what the agents must reach: mean, a number or a file")
    ] = None
    trim: Annotated[int, Meta(ge=0, le=2**31), _help("trimmed: how many values to drop at each end")] = 1
    allow_disconnected: Annotated[bool, _help("run on a graph where agreement cannot come")] = False
    delta: Annotated[float, Meta(ge=0, le=1), _help("aggregate: largest external share inside a group")] = 0.4
    epsilon: Annotated[Positive | None, _help("aggregate: use the delta that guarantees this error")] = None
    refine: Annotated[bool, _help("aggregate: cycle until the bound meets --tol")] = False
    global_step: Annotated[
        Literal["push", "gossip", "power"], _help("aggregate: the protocol for the group-level problem")
    ] = "push"
    parameters: Annotated[dict[str, Any], _help("settings of your own protocol, as 'a = 1, b = 2'")] = {}

    changes: Annotated[str | None, _help("file of round, add or remove, source, target and perhaps a weight")] = None
    change_step: Annotated[
        Positive | str | None, _help("how much of that file's time a round lasts: a number, or a time such as 1d")
    ] = None
    give_up_after: Annotated[
        Count | None, _help("rounds of unanswered tries after which a server is taken to be gone (default: never)")
    ] = None

    tol: Annotated[Positive | None, _help("stop at this L1 error bound, or spread (default: 1e-8)")] = None
    rounds: Annotated[Count | None, _help("stop after this many rounds; alone, it asks for no tolerance")] = None
    control: Annotated[
        Literal["peers", "observer"],
        _help("who finds the end: the servers, in counted messages, or the observer, free"),
    ] = "peers"
    schedule: Annotated[Literal["lockstep", "async"], _help("whether servers wait for messages")] = "lockstep"
    lead: Annotated[
        int, Meta(ge=2, le=10_000), _help("async: most rounds that a server may run ahead of a message for it")
    ] = 8
    real_time: Annotated[bool, _help("end rounds by the wall clock; needs MPI ranks and network.round")] = False
    payload: Annotated[
        Literal["auto", "float64", "float32", "changes"], _help("how numbers travel; auto is the protocol's own way")
    ] = "auto"
    faults: Annotated[Faults, _help("the [faults] table, as 'loss = 0.3, delay = [0, 5]'")] = Faults()
    network: Annotated[Network, _help("the [network] table, as 'latency = 0.04, bandwidth = 100e6'")] = Network()

    ranks: Annotated[Servers | None, _help("start this many MPI ranks")] = None
    simulate: Annotated[Servers | None, _help("run this many servers in one process")] = None
    message_limit: Annotated[int, Meta(ge=1, le=2**31 - 1), _help("split messages past this many bytes")] = 2**30

    out: Annotated[str | None, _help("the run file (default: the first free run-N.h5)")] = None
    force: Annotated[bool, _help("replace an existing output")] = False
    reference: Annotated[
        Literal["auto", "on", "off"], _help("solve centrally too, to record true errors; auto: small graphs")
    ] = "auto"
    trajectory: Annotated[bool, _help("sample the error and the traffic as the run goes")] = True
    watch: Annotated[tuple[str, ...], _help("pages whose values go into the trajectory")] = ()
    metrics: Annotated[
        tuple[str, ...], _help("module:function, which takes all values and gives a number for the trajectory")
    ] = ()
    sample_every: Annotated[
        Count | None, _help("rounds between samples (default: ever more, but few after a fault)")
    ] = None
    snapshot_every: Annotated[Count | None, _help("store the whole vector at this interval of rounds")] = None
    checkpoint_every: Annotated[Count | str | None, _help("rounds, or a time such as 60s")] = None
    walltime: Annotated[Positive | str | None, _help("checkpoint and stop after a time such as 2h")] = None
    survive: Annotated[bool, _help("go on when a rank dies (Open MPI 5)")] = False
    json: Annotated[bool, _help("print the summary as one JSON object")] = False
    quiet: Annotated[bool, _help("show no progress")] = False

    @property
    def is_mixing_matrix(self) -> bool:
        return self.weights == "matrix" and self.protocol not in PAGERANK_PROTOCOLS

    def ways_with_negative_weights(self) -> str:
        if self.weights == "given" and self.protocol == "consensus":
            return "; --weights matrix runs them as written"
        return super().ways_with_negative_weights()

    @property
    def is_one_peer(self) -> bool:
        """Whether the graph is a generated one that brings its own link sets."""
        return str(self.graph).startswith("one-peer:")
