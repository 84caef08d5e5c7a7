"""Carrying the exchanges of the hosted servers over the reliable channel."""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from p2p.arrays import Array
from p2p.engine.server import Server
from p2p.network.world import World
from p2p.problems.exchange import Answer, Exchange, Gather, Swap, Tally


def carry(world: World, servers: list[Server], exchanges: list[Exchange[Answer]], stage: str | None) -> list[Answer]:
    """Run one exchange for each server, counted under `stage`. With None it is only a measurement."""
    replies: list[Any] = [None] * len(servers)
    while True:
        requests, answers = [], []
        for server, exchange, reply in zip(servers, exchanges, replies):
            start = perf_counter()
            try:
                requests.append(exchange.send(reply))
            except StopIteration as end:
                answers.append(end.value)
            if stage is not None:
                server.compute_seconds += perf_counter() - start
        if not requests:
            return answers
        if answers or len({type(request) for request in requests}) > 1:
            raise RuntimeError("the servers of an exchange made different requests")
        carriers: dict[type, Callable[..., list]] = {Gather: _gather, Tally: _tally, Swap: _swap}
        start = perf_counter()
        replies = carriers[type(requests[0])](world, servers, requests, stage)
        if stage is not None:
            count_waiting(world, servers, start)


def count_waiting(world: World, servers: list[Server], since: float) -> None:
    """Simulated servers take turns, and so never wait."""
    if world.size > 1:
        waited = perf_counter() - since
        for server in servers:
            server.waiting_seconds += waited


def _gather(world: World, servers: list[Server], requests: list[Gather], stage: str | None) -> list[Array]:
    rows = np.array([request.row for request in requests], np.float64)
    if stage is not None:
        for server, row in zip(servers, rows):
            server.count_collective(row, stage)
    return [world.gather(rows)] * len(servers)


def _tally(world: World, servers: list[Server], requests: list[Tally], stage: str | None) -> list[Tally]:
    table = _gather(world, servers, [Gather([*request.sums, *request.maxima]) for request in requests], stage)[0]
    sums, maxima = np.split(table, [len(requests[0].sums)], axis=1)
    return [Tally([_exact_sum(column) for column in sums.T], maxima.max(axis=0))] * len(servers)


def _exact_sum(terms: Array) -> float:
    return math.fsum(terms) if np.abs(terms).sum() < math.inf else float(terms.sum())


def _swap(world: World, servers: list[Server], requests: list[Swap], stage: str | None) -> list[Array]:
    uncounted = {}
    for server, request in zip(servers, requests):
        for neighbour, rows in request.boundary.outgoing(request.values).items():
            if stage is None:
                uncounted[server.number, neighbour] = rows
            else:
                server.endpoint.send_reliably(neighbour, rows, request.stage or stage)
    dealt = world.deal(uncounted) if stage is None else {}
    replies = []
    for server, request in zip(servers, requests):
        reply = np.empty((len(request.boundary.in_pages), *request.values.shape[1:]), request.values.dtype)
        for neighbour, rows in request.boundary.incoming(reply).items():
            if stage is None:
                rows[:] = dealt[server.number][neighbour]
            else:
                server.endpoint.receive_reliably(neighbour, rows)
        replies.append(reply)
    return replies
