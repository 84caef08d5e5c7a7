"""Eigenfactor and Article Influence, as the paper defines them."""

import os
from copy import deepcopy
from typing import Any, Literal, Unpack

import numpy as np

from p2p.arrays import sum_by
from p2p.config import make_config
from p2p.config.keywords import SolveKeywords
from p2p.errors import InputError
from p2p.graph.citations import read_journals
from p2p.graph.model import Provenance
from p2p.library.execution import launched_world
from p2p.library.running import result_of
from p2p.library.task import Task
from p2p.protocols import find_method

_FIXED = {
    "graph", "pages", "teleport", "dangling", "self_loops", "component", "transpose", "undirected", "duplicates",
    "unweighted",
}  # fmt: skip


def eigenfactor(
    citations: str | os.PathLike[str],
    articles: str | os.PathLike[str],
    rows: Literal["cited", "citing"] = "cited",
    **settings: Unpack[SolveKeywords],
) -> dict[str, Any]:
    """Rank journals by their citations, as `p2p eigenfactor` does.

    Return `journal`, `eigenfactor`, `article_influence`, `articles` and perhaps `impact_factor`, each
    an array with the highest Eigenfactor first, and the run's `summary`, which has the `orientation`.

    Args:
        citations: a file with a matrix, or with rows of citing journal, cited journal and count.
        articles: a file with each journal's number of articles.
        rows: what the rows of a matrix are: the `cited` journals, or the `citing` ones.
        **settings: config keys, such as `protocol` or `simulate`.

    Example:
        >>> _ = Path("cites.csv").write_text("citing,cited,count\\nA,B,3\\nB,A,1\\nC,A,2\\n")
        >>> _ = Path("articles.csv").write_text("journal,articles\\nA,10\\nB,10\\nC,5\\n")
        >>> p2p.eigenfactor("cites.csv", "articles.csv")["journal"].tolist()
        ['A', 'B', 'C']
    """

    def read() -> tuple[Any, Task]:
        if fixed := _FIXED & settings.keys():
            raise InputError(f"{min(fixed)}: Eigenfactor's definition fixes this; for the orientation, give rows")
        if rows not in ("cited", "citing"):
            raise InputError(f"rows: {rows!r} is not valid: cited or citing")
        config = make_config(**{"quiet": True, **settings, "self_loops": "drop"})
        if find_method(config).problem.name != "pagerank":
            raise InputError(f"protocol: {config.protocol} does not solve pagerank")
        journals = read_journals(os.fspath(citations), os.fspath(articles), rows, config, provenance)
        journals.links.values["teleport"] = journals.articles
        return journals, Task(config, deepcopy(journals.links))

    provenance = Provenance()
    journals, task = launched_world().together(read)
    result, links = result_of(task), journals.links
    counts = (1.0 if links.weights is None else links.weights) * (links.sources != links.targets)
    made = sum_by(links.sources, counts, len(links.names))[links.sources]
    shares = np.divide(counts, made, out=np.zeros(len(made)), where=made > 0)
    influence = sum_by(links.targets, shares * result.values[links.sources], len(links.names))
    if not influence.sum() > 0:
        raise InputError(f"{citations}: no journal with articles cites another").on_every_rank()
    scores = 100 * influence / influence.sum()
    share = journals.articles / journals.articles.sum()
    table = {
        "journal": result.names,
        "eigenfactor": scores,
        "article_influence": np.divide(0.01 * scores, share, out=np.full(len(share), np.nan), where=share > 0),
        "articles": journals.articles,
    } | ({} if journals.impact_factor is None else {"impact_factor": journals.impact_factor})
    order = np.argsort(-scores, kind="stable")
    notes = [*provenance.notes, *result.summary["notes"]]
    summary = result.summary | {"orientation": journals.orientation, "notes": notes}
    return {name: column[order] for name, column in table.items()} | {"summary": summary}
