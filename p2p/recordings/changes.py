"""From a table of changes to the weight that each leaves its link with. All are checked before a run starts."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec.structs import replace

from p2p.arrays import Array, padded
from p2p.config import Config
from p2p.errors import InputError, quoted
from p2p.graph.changes import Changes, link_keys
from p2p.graph.model import Graph, digest_of
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.graph.tables.frames import table_of_columns
from p2p.graph.tables.numbers import as_ids
from p2p.graph.tables.pages import find_pages
from p2p.jit import kernel
from p2p.recordings.change_table import ChangeRows, open_changes, read_rows
from p2p.recordings.columns import ADD, REMOVE, REWEIGHT

# A change that an earlier file made, and that needs no check.
_SETTLED = 3
# Weights may differ from the others of their page by this factor, so that no sum overflows.
_WIDEST_RATIO = 1e100


def with_file(graph: Graph, earlier: Changes, table: Any, after_round: int, config: Config) -> Changes:
    """Return `earlier` and the changes of `config`, whose rounds count from `after_round`.

    `graph` has the pages of `earlier`. A `table` in memory is a header and columns.
    """
    source = Source(str(config.changes) if table is None else "the table of changes", config, graph.provenance.notes)
    source.unit = "line" if table is None else "row"
    rows = read_rows(open_changes(source) if table is None else table_of_columns(source, *table), config)
    kept, ends, names = _pages(source, graph, rows, config)
    kinds, weights = rows.kinds[kept], rows.weights[kept]
    digest = digest_of(rows.rounds[kept], ends, kinds, weights)
    if earlier.readings and earlier.readings[-1]["digest"] == digest:
        raise InputError(f"{source.path}: the run has taken these very changes last; a second time would add them up")
    counts = {name: int((kinds == kind).sum()) for name, kind in (("added", ADD), ("removed", REMOVE))}
    counts["reweighted"] = len(kinds) - sum(counts.values())
    if config.undirected:
        kept, ends, kinds, weights = _both_ways(kept, ends, kinds, weights)
    resulting = _weights_left(source, graph, names, earlier, rows.lines[kept], ends, kinds, weights, config)
    rounds = after_round + rows.rounds[kept]
    reading = {"file": config.changes, **counts, "new_pages": len(names), **rows.reading, "digest": digest}
    reading |= {"after_round": after_round, "last_round": int(rounds.max(initial=after_round))}
    all_names = earlier.names.joined(names)
    return replace(
        earlier,
        rounds=np.append(earlier.rounds, rounds),
        sources=np.append(earlier.sources, ends[:, 0]),
        targets=np.append(earlier.targets, ends[:, 1]),
        weights=np.append(earlier.weights, resulting),
        name_text=all_names.text,
        name_offsets=all_names.offsets,
        readings=[*earlier.readings, reading],
    )


def _pages(source: Source, graph: Graph, rows: ChangeRows, config: Config) -> tuple[Array, Array, Names]:
    """Return the rows that count, their sources and targets, and the names of new pages, in order of appearance."""
    in_turn = np.arange(2 * len(rows.lines)).reshape(2, -1).T.ravel()
    written = pa.concat_arrays([rows.sources, rows.targets]).cast(pa.large_string()).take(in_turn)
    plain = as_ids(source, written)
    pages = find_pages(graph, written)
    pages = np.where(pages == -1, find_pages(graph, plain), pages) if plain is not written else pages
    if (pages == -2).any():
        at = int(np.argmax(pages == -2))
        raise source.error(rows.lines[at // 2], f"changes: {quoted(written[at].as_py())} names several pages; use ids")
    # As in a graph, a link of weight 0 is none.
    counts = ~((rows.kinds == ADD) & (rows.weights == 0))
    if config.self_loops == "drop":
        is_loop = pc.equal(rows.sources, rows.targets).to_numpy(zero_copy_only=False)
        counts &= ~(is_loop | ((pages[::2] == pages[1::2]) & (pages[::2] >= 0)))
    if config.unweighted:
        counts &= rows.kinds != REWEIGHT
    is_new = (pages == -1) & np.repeat(counts, 2)
    fresh = plain.filter(is_new).dictionary_encode()
    pages[is_new] = graph.page_count + fresh.indices.to_numpy()
    ends = pages.reshape(-1, 2)[counts]
    names = Names.of_arrow(fresh.dictionary) if is_new.any() else Names.of_strings([])
    return np.flatnonzero(counts), ends[:, ::-1] if config.transpose else ends, names


def _both_ways(kept: Array, ends: Array, kinds: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Follow each change by its reverse. A self-loop counts twice instead, as in a graph."""
    is_loop = ends[:, 0] == ends[:, 1]
    rows = np.repeat(np.arange(len(ends)), 2 - is_loop)
    is_reverse = np.append(False, rows[1:] == rows[:-1])[: len(rows)]
    weights = np.where(is_loop & (kinds != REMOVE), 2 * np.nan_to_num(weights, nan=1.0), weights)
    return kept[rows], np.where(is_reverse[:, None], ends[rows, ::-1], ends[rows]), kinds[rows], weights[rows]


def _weights_left(
    source: Source, graph: Graph, new_names: Names, earlier: Changes, lines: Array, ends: Array, kinds: Array,
    weights: Array, config: Config,
) -> Array:  # fmt: skip
    pages, done = graph.page_count + len(new_names), len(earlier.rounds)
    exponents = padded(np.empty(0, np.int16) if graph.weight_exponents is None else graph.weight_exponents, pages)
    scaled = np.ldexp(np.nan_to_num(weights, nan=1.0), -exponents[ends[:, 0]].astype(np.int64))
    is_extreme = (kinds != REMOVE) & (weights != 0) & ~((scaled > 1 / _WIDEST_RATIO) & (scaled < _WIDEST_RATIO))
    if is_extreme.any():
        problem = f"this weight is over {_WIDEST_RATIO:g} times larger or smaller than the others of its page"
        raise source.error(lines[np.argmax(is_extreme)], f"changes: {problem}")
    keys = np.append(link_keys(earlier.sources, earlier.targets), link_keys(ends[:, 0], ends[:, 1]))
    before, after = _follow_links(
        graph.offsets, graph.targets, np.empty(0) if graph.weights is None else graph.weights, keys,
        np.argsort(keys, kind="stable"), np.append(np.full(done, _SETTLED), kinds), np.append(earlier.weights, scaled),
        config.duplicates == "merge",
    )  # fmt: skip
    before, after = before[done:], after[done:]
    if (is_missing := (kinds != ADD) & (before == 0)).any():
        at, names = int(np.argmax(is_missing)), graph.names.joined(new_names)
        link = " to ".join(quoted(names[page]) for page in ends[at].tolist())
        verb = "remove" if kinds[at] == REMOVE else "reweight"
        raise source.error(lines[at], f"changes: there is no link from {link} to {verb}")
    if config.duplicates == "sum" and (again := np.flatnonzero((kinds == ADD) & (before > 0))).size:
        source.note(
            f"{source.unit} {lines[again[0]]} and {len(again) - 1:,} more add a link that is there, so the weights add "
            "up, as in a graph; `reweight` sets one, and --duplicates merge counts the link once"
        )
    if (partial := np.flatnonzero((kinds == REMOVE) & (weights > 0) & (scaled < before))).size:
        source.note(f"{source.unit} {lines[partial[0]]} removes the whole link, though it gives a smaller weight")
    return after


@kernel()
def _follow_links(
    offsets: Array, targets: Array, weights: Array, keys: Array, order: Array, kinds: Array, given: Array, merge: bool
) -> tuple[Array, Array]:
    """Return the weight of each row's link before it and after it. `order` sorts the rows by link, then by time."""
    before, after = np.empty(len(keys)), np.empty(len(keys))
    weight, previous = 0.0, -1
    for row in order:
        if keys[row] != previous:
            previous, weight = keys[row], 0.0
            page, target = previous >> 32, previous & 0xFFFFFFFF
            if page < len(offsets) - 1:
                link = offsets[page] + np.searchsorted(targets[offsets[page] : offsets[page + 1]], target)
                while link < offsets[page + 1] and targets[link] == target:
                    weight += weights[link] if len(weights) else 1.0
                    link += 1
        before[row] = weight
        if kinds[row] == ADD:
            weight = max(weight, given[row]) if merge else weight + given[row]
        else:
            weight = 0.0 if kinds[row] == REMOVE else given[row]
        after[row] = weight
    return before, after
