"""Taking all processes through the steps of `p2p.graph.bulk`."""

import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from p2p.arrays import Array, offsets_of
from p2p.config.schema import GraphOptions
from p2p.errors import InputError
from p2p.graph.bulk import buckets, chunks
from p2p.graph.bulk.plan import Shares, Unsuited, make_plan, open_link_table, with_page_list
from p2p.graph.bulk.scratch import Scratch
from p2p.graph.limits import MOST_PAGES
from p2p.graph.matrix import REVERSED
from p2p.graph.model import Graph, Provenance
from p2p.graph.tables.links import check_complete, no_links
from p2p.graph.tables.numbers import is_text
from p2p.loading.bulk_post import Post
from p2p.transport.world import World

# What a span of a file may say because it was cut from the rest.
_SIGNS_OF_A_BAD_CUT = ("--quotes", "--encoding")


def read_in_bulk(world: World, options: GraphOptions, scratch: Scratch) -> Graph:
    """Return the graph on every process, with its digest on the root. Raise `Unsuited` on all if it cannot be done."""
    try:
        return _Reading(world, options, scratch).graph()
    finally:
        pa.default_memory_pool().release_unused()


class _Reading:
    def __init__(self, world: World, options: GraphOptions, scratch: Scratch) -> None:
        self.world, self.options, self.scratch = world, options, scratch

    def graph(self) -> Graph:
        world, options, scratch = self.world, self.options, self.scratch
        plan, spiller, all_chunks = self._spill()
        provenance = plan.provenance
        weighted = plan.meaning.columns.weight is not None
        splitters = self._from_root(lambda: buckets.choose_splitters(all_chunks, world.size, options))
        all_chunks = world.broadcast([replace(chunk, sample=None) for chunk in all_chunks])
        post = Post(world, len(splitters) + 1, all_chunks, spiller.chunks)

        def sort_names() -> None:
            for chunk in spiller.chunks:
                chunks.sort_names(chunk, splitters, options, scratch)

        world.together(sort_names)
        own_sizes: dict[int, buckets.Bucket] = {}
        for turn in range(post.turns):
            own_sizes |= self._number_names(post, turn, not is_text(splitters))
        sizes = self._shared(lambda: own_sizes)
        firsts = offsets_of(np.array([bucket.pages for bucket in sizes]))
        if firsts[-1] > MOST_PAGES:
            raise InputError(f"the graph has {firsts[-1]:,} pages; the limit is {MOST_PAGES:,}").on_every_rank()
        if firsts[-1] < plan.meaning.declared.pages:
            raise Unsuited("it counts pages that have no links")
        provenance.counts["pages"] = int(firsts[-1])
        if options.transpose:
            provenance.reading += REVERSED

        def number_links() -> dict[int, Provenance]:
            return {
                at: chunks.number_links(chunk, firsts, plan, options, scratch) for at, chunk in post.linking.items()
            }

        numbered = self._shared(number_links)
        own_rows: dict[int, tuple[Provenance, buckets.Bucket]] = {}
        for turn in range(post.turns):
            own_rows |= self._build_rows(post, turn, firsts, sizes, weighted)
        built = self._shared(lambda: own_rows)
        for part in [*numbered, *(counts for counts, _ in built)]:
            provenance.add(part)
        scratch.remove_folder(chunks.folder_of(world.rank))
        graph = buckets.graph_of([bucket for _, bucket in built], weighted, options, scratch)
        graph.provenance = provenance
        return graph.sealed() if world.is_root else graph

    def _number_names(self, post: Post, turn: int, numeric: bool) -> dict[int, buckets.Bucket]:
        """Number this turn's bucket, and tell each chunk the places of its names."""
        scratch, sizes = self.scratch, {}
        parts = post.to_buckets(turn, post.own, lambda chunk, wanted: chunks.names_for(chunk, wanted, numeric, scratch))

        def number() -> list[Array]:
            if (bucket := post.own_bucket(turn)) is None:
                return []
            sizes[bucket], places = buckets.number_names(bucket, post.chunks, parts, self.options, scratch)
            return places

        replies = post.to_chunks(turn, self.world.together(number))

        def keep_places() -> None:
            for at, chunk in post.linking.items():
                chunks.keep_places(chunk, replies[at], scratch)

        self.world.together(keep_places)
        return sizes

    def _build_rows(
        self, post: Post, turn: int, firsts: Array, sizes: list[buckets.Bucket], weighted: bool
    ) -> dict[int, tuple[Provenance, buckets.Bucket]]:
        how = weighted, self.options, self.scratch
        parts = post.to_buckets(turn, post.linking, lambda chunk, wanted: chunks.links_for(chunk, wanted, *how))

        def build() -> dict[int, tuple[Provenance, buckets.Bucket]]:
            if (at := post.own_bucket(turn)) is None:
                return {}
            return {at: (buckets.build_rows(at, int(firsts[at]), sizes[at], parts, *how), sizes[at])}

        return self.world.together(build)

    def _spill(self, splits_text: bool = True) -> tuple[Shares, chunks.Spiller, list[chunks.Chunk]]:
        """Return the plan, this process's part, and on the root all chunks."""
        world = self.world
        plan = self._from_root(lambda: self._start(splits_text))
        paths = {str(self.scratch.folder), *(piece.path for pieces in plan.pieces for piece in pieces)}
        if world.maxima([not all(map(os.path.exists, paths))])[0]:
            raise Unsuited("not every rank sees the input and the output's folder")
        is_split = splits_text and any(piece.span for pieces in plan.pieces for piece in pieces)
        try:
            spiller = world.together(lambda: self._spill_own(plan))
        except InputError as error:
            if is_split and any(sign in str(error) for sign in _SIGNS_OF_A_BAD_CUT):
                return self._spill(splits_text=False)
            raise
        parts = self._shared(lambda: {world.rank: (spiller.provenance, spiller.rows_read)})
        if is_split and any("--encoding" in note for part, _ in parts for note in part.notes):
            return self._spill(splits_text=False)
        for part, _ in parts:
            plan.provenance.add(part)
        collected = world.exchange({0: spiller.chunks})
        all_chunks = [chunk for rank in sorted(collected) for chunk in collected[rank]]
        world.on_root(lambda: self._check_rows(spiller, all_chunks, sum(rows for _, rows in parts)))
        return plan, spiller, all_chunks

    def _start(self, splits_text: bool) -> Shares:
        plan = make_plan(self.options, self.world.size, splits_text)
        shutil.rmtree(self.scratch.folder, ignore_errors=True)
        try:
            self.scratch.folder.mkdir()
        except OSError as error:
            raise Unsuited(f"{self.scratch.folder} cannot be made: {error.strerror}") from None
        return plan

    def _spill_own(self, plan: Shares) -> chunks.Spiller:
        provenance = Provenance()
        table = open_link_table(self.options, provenance)
        table.first_line = plan.first_line
        inputs = with_page_list(table, plan.meaning, self.options, provenance)
        spiller = chunks.Spiller(inputs, plan, self.options, self.scratch, self.world.rank)
        spiller.provenance.notes = provenance.notes
        spiller.spill_all()
        return spiller

    def _check_rows(self, spiller: chunks.Spiller, all_chunks: list[chunks.Chunk], rows: int) -> None:
        if all(chunk.piece.lists_pages for chunk in all_chunks):
            raise no_links(spiller.inputs.links, rows)
        check_complete(spiller.inputs.links, spiller.plan.meaning.declared, rows)

    def _from_root(self, step: Callable[[], Any]) -> Any:
        def outcome() -> Any:
            try:
                return step()
            except Unsuited as reason:
                return reason

        if isinstance(value := self.world.from_root(outcome), Unsuited):
            raise value
        return value

    def _shared(self, step: Callable[[], dict[int, Any]]) -> list[Any]:
        """Take a step on every process. Return all its results on each, in the order of their keys."""
        parts = self.world.exchange({0: self.world.together(step)})
        merged = {key: value for part in parts.values() for key, value in part.items()}
        return self.world.broadcast([merged[key] for key in sorted(merged)])
