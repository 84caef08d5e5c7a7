"""Exchanges that the loader or the observer carries for the hosted servers: by collectives, and with no faults."""

from collections import Counter
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.problems.exchange import Answer, Exchange, Gather, Swap, Tally, exact_sum
from p2p.transport.world import World

# Page and group numbers take 32 bits.
BYTES_A_PAGE_NUMBER = 4


def carry(world: World, exchanges: list[Exchange[Answer]], sizes: Counter[str]) -> list[Answer]:
    """Run one exchange for each hosted server. Add what they give to `sizes`, by the stage that a swap names."""
    replies: list[Any] = [None] * len(exchanges)
    while True:
        requests: list[Any] = []
        answers = []
        for exchange, reply in zip(exchanges, replies):
            try:
                requests.append(exchange.send(reply))
            except StopIteration as end:
                answers.append(end.value)
        if not requests:
            return answers
        if answers or len({type(request) for request in requests}) > 1:
            raise RuntimeError("the servers of an exchange made different requests")
        if isinstance(requests[0], Swap):
            replies = _swap(world, requests, sizes)
            continue
        rows = [
            request.row if isinstance(request, Gather) else [*request.sums, *request.maxima] for request in requests
        ]
        sizes[""] += 8 * len(rows) * len(rows[0]) * (world.servers > 1)
        table = world.gather(rows)
        replies = [table if isinstance(requests[0], Gather) else totals_of(table, len(requests[0].sums))] * len(rows)


def totals_of(table: Array, sums: int) -> Tally:
    """Join the rows of all servers, whose first columns are to be summed."""
    return Tally([exact_sum(column) for column in table[:, :sums].T.tolist()], table[:, sums:].max(axis=0))


def _swap(world: World, requests: list[Swap], sizes: Counter[str]) -> list[Array]:
    servers = world.hosted_by(world.rank)
    outgoing: dict[tuple[int, int], Array] = {}
    for server, request in zip(servers, requests):
        values = request.values
        sizes[request.stage] += values.size * (BYTES_A_PAGE_NUMBER if values.dtype.kind == "i" else values.itemsize)
        outgoing |= {(server, neighbour): rows for neighbour, rows in request.boundary.outgoing(values).items()}
    dealt = world.deal(outgoing)
    return [
        np.concatenate([request.values[:0], *(dealt[server][neighbour] for neighbour in sorted(dealt[server]))])
        for server, request in zip(servers, requests)
    ]
