"""The MPI transport. Every wait is a poll: a blocking call can hang when a rank dies."""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from p2p.arrays import Array, offsets_of
from p2p.errors import InputError, RanksFailed, traceback_text
from p2p.transport.world import Value, World

# A tag holds whether more pieces follow, and both servers' places on their hosts.
_MORE, _PLACES, _FAILURE = 1, 64, 32767
_COLLECTIVE_BYTES = 1 << 30
_SPINS_BEFORE_SLEEP = 20_000
_DEATHS = (MPI.ERR_PROC_FAILED, MPI.ERR_PROC_FAILED_PENDING, MPI.ERR_REVOKED, MPI.ERR_IN_STATUS)


class MpiWorld(World):
    transport = "mpi"

    def __init__(self) -> None:
        super().__init__(MPI.COMM_WORLD.size)
        self.host_of = list(range(self.servers))
        self.first_rank = MPI.COMM_WORLD.rank
        self._status = MPI.Status()
        # Requests of a revoked communicator may still use their buffers.
        self._abandoned: list[Any] = []
        self._use(MPI.COMM_WORLD.Dup())

    def _use(self, comm: Any) -> None:
        self._comm, self.rank, self.size = comm, comm.rank, comm.size
        self._hosted = [self.hosted_by(rank) for rank in range(self.size)]
        self._place = [self._hosted[host].index(server) for server, host in enumerate(self.host_of)]
        self._counts = np.array([len(hosted) for hosted in self._hosted])
        self._order = np.argsort(np.concatenate(self._hosted))
        self._sending: list[Any] = []
        self._receiving: deque[tuple[Any, Array, int, int]] = deque()
        self._pieces: dict[tuple[int, int], list[Array]] = {}
        self._collective: deque[tuple] = deque(maxlen=4)
        self._swaps: deque[tuple] = deque()
        self._mailboxes.clear()

    def versions(self) -> dict[str, str]:
        vendor, version = MPI.get_vendor()
        return {"mpi": f"{vendor} {'.'.join(map(str, version))}"}

    def send(self, source: int, target: int, message: Array) -> None:
        host, limit = self.host_of[target], self.message_limit
        tag = 2 * (self._place[source] * _PLACES + self._place[target])
        if len(self._sending) > 64:
            self._sending = [request for request in self._sending if not request.Test()]
        while len(message) > limit:
            self._sending.append(self._comm.Isend([message[:limit], MPI.BYTE], host, tag + _MORE))
            message = message[limit:]
        self._sending.append(self._comm.Isend([message, MPI.BYTE], host, tag))

    def poll(self) -> None:
        comm, status, receiving = self._comm, self._status, self._receiving
        while comm.Iprobe(MPI.ANY_SOURCE, MPI.ANY_TAG, status):
            message = np.empty(status.count, np.uint8)
            host = status.source
            tag = status.tag
            receiving.append((comm.Irecv([message, MPI.BYTE], host, tag), message, host, tag))
        while receiving and receiving[0][0].Test():
            _, message, host, tag = receiving.popleft()
            if tag == _FAILURE:
                raise pickle.loads(message.tobytes())
            if tag & _MORE:
                self._pieces.setdefault((host, tag - _MORE), []).append(message)
                continue
            if (host, tag) in self._pieces:
                message = np.concatenate([*self._pieces.pop((host, tag)), message])
            source, target = divmod(tag >> 1, _PLACES)
            self._mailboxes[self._hosted[host][source], self._hosted[self.rank][target]].append(message)

    def wait(self, done: Callable[[], Any]) -> None:
        spins = 0
        while not done():
            if spins > _SPINS_BEFORE_SLEEP:
                time.sleep(0.0005)
            elif spins:
                os.sched_yield()
            spins += 1
            self.poll()

    def finish_sends(self) -> None:
        self.wait(lambda: MPI.Request.Testall(self._sending))
        self._sending = []

    def _start(self, operation: Callable[..., Any], *buffers: Any) -> Callable[[], bool]:
        request = operation(*buffers)
        self._collective.append((request, buffers))
        return request.Test

    def swap_counts(self, counts: Array, sizes: list[int]) -> Callable[[], Array]:
        heard = np.empty_like(counts)
        request = self._comm.Ialltoallv([counts, sizes, MPI.INT64_T], [heard, sizes, MPI.INT64_T])
        self._swaps.append((request, counts, heard))

        def wait() -> Array:
            self.wait(request.Test)
            self._swaps.popleft()
            return heard

        return wait

    def gather(self, rows: Any) -> Array:
        rows = np.array(rows, np.float64)
        table = np.empty((self.servers, rows.shape[1]))
        self.wait(self._start(self._comm.Iallgatherv, rows, [table, self._counts * rows.shape[1]]))
        return table[self._order]

    def maxima(self, row: Any) -> Array:
        # Up a tree and down again takes two messages a rank, where an all-reduce takes log2(size).
        row = np.array(row, np.float64)
        largest = np.empty_like(row)
        self.wait(self._start(self._comm.Ireduce, row, largest, MPI.MAX))
        self.wait(self._start(self._comm.Ibcast, largest))
        return largest

    def barrier(self) -> None:
        self.wait(self._start(self._comm.Ibarrier))

    def broadcast(self, value: Value) -> Value:
        packed = _packed(value if self.is_root else None)
        length = np.array([len(packed)])
        self.wait(self._start(self._comm.Ibcast, length))
        packed = packed if self.is_root else np.empty(length[0], np.uint8)
        for start in range(0, len(packed), _COLLECTIVE_BYTES):
            self.wait(self._start(self._comm.Ibcast, packed[start : start + _COLLECTIVE_BYTES]))
        self._collective.clear()
        return value if self.is_root else pickle.loads(packed.data)

    def exchange(self, outgoing: dict[int, Any]) -> dict[int, Any]:
        nothing = np.empty(0, np.uint8)
        others = outgoing.keys() - {self.rank}
        packed = [_packed(outgoing[rank]) if rank in others else nothing for rank in range(self.size)]
        longest = max(map(len, packed))
        lengths = np.array([(len(part), longest) for part in packed])
        expected = np.empty((self.size, 2), int)
        self.wait(self._start(self._comm.Ialltoall, lengths, expected))
        incoming = [np.empty(length, np.uint8) for length in expected[:, 0]]
        # Short passes keep the counts within 32 bits, and the staging buffers small.
        step = max(_COLLECTIVE_BYTES // 16 // self.size, 1 << 16)
        for start in range(0, expected[:, 1].max(), step):
            leaving = [part[start : start + step] for part in packed]
            counts = (expected[:, 0] - start).clip(0, step)
            arriving = np.empty(counts.sum(), np.uint8)
            sent = [np.concatenate(leaving), [len(part) for part in leaving]]
            self.wait(self._start(self._comm.Ialltoallv, sent, [arriving, counts]))
            for whole, part in zip(incoming, np.split(arriving, offsets_of(counts)[1:-1])):
                whole[start : start + step] = part
        self._collective.clear()
        received = {rank: pickle.loads(part.data) for rank, part in enumerate(incoming) if len(part)}
        return received | ({self.rank: outgoing[self.rank]} if self.rank in outgoing else {})

    def require_survival(self, setting: str) -> None:
        vendor, version = MPI.get_vendor()
        if vendor != "Open MPI" or version < (5,):
            problem = f"{self.versions()['mpi']} cannot outlive a rank; Open MPI 5 can"
        elif not _has_ulfm():
            problem = "start with --ranks, or with `mpirun --with-ft ulfm --mca async_mpi_finalize 1`"
        else:
            return
        raise InputError(f"{setting}: {problem}. Else use --checkpoint-every and `p2p resume`").on_every_rank()

    def agree_to_end(self) -> None:
        self._comm.Agree(1)

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, MPI.Exception) and error.Get_error_class() in _DEATHS

    def without_the_dead(self) -> list[int]:
        self._comm.Revoke()
        self._abandoned += [self._sending, self._receiving, self._collective, self._swaps]
        survivors = self._comm.Shrink()
        ranks = self._comm.group.Translate_ranks(list(range(self.size)), survivors.group)
        self.host_of = [ranks[host] for host in self.host_of]
        orphans = [server for server, host in enumerate(self.host_of) if host == MPI.UNDEFINED]
        for server in orphans:
            # The root has the most else to do, so it comes last.
            self.host_of[server] = min(reversed(range(survivors.size)), key=self.host_of.count)
        self._use(survivors)
        if self._counts.max() > _PLACES:
            raise InputError(f"too few ranks are left for {self.servers} servers; use `p2p resume`").on_every_rank()
        return orphans

    def fail(self, error: BaseException, announce: Callable[[BaseException], int]) -> None:
        if not self.is_root:
            if not isinstance(error, InputError):
                error = RanksFailed(f"on rank {self.rank}:\n{traceback_text(error)}")
            with suppress(MPI.Exception):
                request = self._comm.Isend(_packed(error), 0, _FAILURE)
                # The root announces it and aborts. Speak here only if the root is stuck.
                for _ in range(2000):
                    request.Test()
                    time.sleep(0.01)
        MPI.COMM_WORLD.Abort(announce(error))


def _has_ulfm() -> bool:
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true")  # noqa: SIM112


def _packed(value: Any) -> Array:
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)
