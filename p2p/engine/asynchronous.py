"""The schedule in which servers use what has arrived, and wait only when too far ahead.

Every `period` rounds is a mark. A server reports as it passes one, into a nonblocking gather, and
needs that gather's verdict only at the next mark. So none leads another by more than two periods,
which bounds every queue, and all obey an order in the same round of their own.
"""

import heapq
from collections import deque
from collections.abc import Callable
from typing import Any

from p2p.config import Config
from p2p.engine.lockstep import Lockstep
from p2p.engine.server import Detail, Sample, Server
from p2p.network.world import World
from p2p.problems.exchange import Tally
from p2p.randomness import SPEED, step_key, uniform


class Asynchronous(Lockstep):
    overlaps = True

    def __init__(
        self,
        world: World,
        servers: list[Server],
        round: int,
        limit: int,
        config: Config,
        observe: Callable[[Server, int, int], tuple[Tally, Sample | None]],
    ) -> None:
        """`observe` takes what the engine will want of a server that went from one mark to the next."""
        super().__init__(world, servers, round, limit)
        self.period, self.seed, self.observe = config.lead // 2, config.seed, observe
        self._start_afresh(round)

    def _start_afresh(self, round: int) -> None:
        self.round = round
        self._done = [round] * len(self.servers)
        # A server may pass the marks up to this one, and run on to the next.
        self._open = round
        self._steering: float | None = None
        self._observed: list[deque] = [deque() for _ in self.servers]
        self._passed: list[tuple[Tally, Sample | None]] = []
        self._at_mark: list[int] = []
        self._time = 0.0
        self._ready: list[tuple[float, int]] = []
        for at in range(len(self.servers)):
            self._schedule(at)

    def _after(self, round: int) -> int:
        return min((round // self.period + 1) * self.period, self.limit)

    def _schedule(self, at: int) -> None:
        """Queue a server's next round. Its seeded duration orders the servers of one process."""
        server, round = self.servers[at], self._done[at] + 1
        if round <= self.limit:
            speed = 0.75 + 0.5 * uniform(step_key(self.seed, SPEED, 0), server.number)
            jitter = 0.5 + uniform(step_key(self.seed, SPEED, round), server.number)
            heapq.heappush(self._ready, (self._time + server.slowdown * speed * jitter, at))

    def _step(self) -> None:
        self._time, at = heapq.heappop(self._ready)
        server, round = self.servers[at], self._done[at] + 1
        mark = self._after(round - 1)
        server.begin(round)
        self.world.poll()
        server.finish(round, mark)
        self._done[at] = round
        if round < mark:
            self._schedule(at)
        elif round <= self._open:
            self._pass(at)
        else:
            self._at_mark.append(at)

    def _pass(self, at: int) -> None:
        if self._steering is not None:
            self.servers[at].steer(self._open, self._steering)
        self._observed[at].append(self.observe(self.servers[at], self.round, self._open))
        self._schedule(at)

    def advance(self) -> None:
        self._open = self._after(self.round)
        waiting, self._at_mark = self._at_mark, []
        for at in waiting:
            self._pass(at)
        for at in range(len(self.servers)):
            while self._done[at] < self._open:
                self._step()
        self.round, self._steering = self._open, None
        self._passed = [observed.popleft() for observed in self._observed]

    def _wait(self, done: Callable[[], Any]) -> None:
        while self._ready and not done():
            self._step()
        super()._wait(done)

    def reports(self) -> list[Tally]:
        return [report for report, _ in self._passed]

    def samples(self, detail: Detail) -> list[Sample]:
        return [sample for _, sample in self._passed if sample] or super().samples(detail)

    def steer(self, steering: float) -> None:
        self._steering = steering
        if not self._passed:
            self.settle()

    def settle(self) -> None:
        if self._passed:
            while self._ready:
                self._step()
            self.round = self._done[0]
            super()._wait(self._has_all)
            for server in self.servers:
                server.endpoint.take_owed(self.round)
        if self._steering is not None:
            super().steer(self._steering)
        self._start_afresh(self.round)
