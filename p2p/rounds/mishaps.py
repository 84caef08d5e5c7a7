"""Faults that strike whole servers: crashes, and the death of their process."""

import os
import signal

import numpy as np

from p2p.arrays import Array
from p2p.config import Config
from p2p.faults.decisions import ServerFaults
from p2p.faults.scene import Scene
from p2p.server.server import Server


class Mishaps:
    def __init__(self, servers: list[Server], config: Config, scene: Scene, first_rank: int | None) -> None:
        """`first_rank` is the server that this process started as. One that it adopted has had its death."""
        self._servers = {server.number: server for server in servers}
        self._numbers = np.array(list(self._servers))
        self._faults = ServerFaults(config.faults, scene)
        self._kill_rounds = {kill.round for kill in config.faults.kill if kill.server == first_rank}
        self._remember_every = config.checkpoint_every if "checkpoint" in config.faults.memories else None

    def strike(self, round: int) -> Array | None:
        """Apply those that begin in `round`. Return whether each server is up, if any can be down."""
        if round in self._kill_rounds:
            os.kill(os.getpid(), signal.SIGKILL)
        if not self._faults.may_fail:
            return None
        for number, memory in self._faults.wiped(round).items():
            if number in self._servers:
                self._servers[number].crash(round, memory)
        return ~self._faults.are_down(round, self._numbers)

    def after(self, round: int) -> None:
        """Only checkpoints at set rounds serve a crash, or its outcome would depend on the wall clock."""
        if isinstance(self._remember_every, int) and round % self._remember_every == 0:
            for server in self._servers.values():
                server.remember()
