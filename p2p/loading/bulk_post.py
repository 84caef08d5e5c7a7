"""In bulk reading, handing the parts of chunks to the processes that have their buckets, and replies back."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from p2p.graph.bulk.chunks import Chunk
from p2p.transport.world import World


class Post:
    """Each process has a run of buckets, and takes one in each turn. So sorted input mostly stays where it was read."""

    def __init__(self, world: World, buckets: int, chunks: list[Chunk], own: list[Chunk]) -> None:
        self.world, self.buckets, self.chunks = world, buckets, chunks
        self.turns = -(-buckets // world.size)
        numbers = {chunk.name: number for number, chunk in enumerate(chunks)}
        # This process's chunks, by their numbers among all.
        self.own = {numbers[chunk.name]: chunk for chunk in own}
        self.linking = {number: chunk for number, chunk in self.own.items() if not chunk.piece.lists_pages}
        self._readers: dict[int, int] = {}

    def own_bucket(self, turn: int) -> int | None:
        bucket = self.world.rank * self.turns + turn
        return bucket if bucket < self.buckets else None

    def to_buckets(self, turn: int, chunks: dict[int, Chunk], cut: Callable[[Chunk, list[int]], list]) -> list[Any]:
        """`cut` gives a chunk's part for each of some buckets. Return all parts of this process's, in order."""
        wanted = list(range(turn, self.buckets, self.turns))
        parts = self.world.together(lambda: {number: cut(chunk, wanted) for number, chunk in chunks.items()})
        outgoing = {rank: {number: each[rank] for number, each in parts.items()} for rank in range(len(wanted))}
        received = self.world.exchange(outgoing)
        self._readers = {number: rank for rank, each in received.items() for number in each}
        return [received[rank][number] for number, rank in sorted(self._readers.items())]

    def to_chunks(self, turn: int, replies: list[Any]) -> dict[int, dict[int, Any]]:
        """Send a reply for each part that `to_buckets` last gave. Return those that came, by chunk and by bucket."""
        outgoing: dict[int, dict[int, Any]] = defaultdict(dict)
        for (number, rank), reply in zip(sorted(self._readers.items()), replies):
            outgoing[rank][number] = reply
        by_chunk: dict[int, dict[int, Any]] = defaultdict(dict)
        for rank, each in self.world.exchange(outgoing).items():
            for number, reply in each.items():
                by_chunk[number][rank * self.turns + turn] = reply
        return by_chunk
