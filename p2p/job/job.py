"""A whole job: claim the output, load, solve and write, and start over from a checkpoint if a rank dies."""

import os
import signal
from collections.abc import Callable
from time import monotonic
from typing import Any

from msgspec.structs import replace

from p2p.config import Config, as_mapping
from p2p.config.loading import input_files
from p2p.config.parameters import Parameters
from p2p.errors import InputError
from p2p.faults.membership import Moment
from p2p.faults.scene import Trace
from p2p.graph.model import LinkList
from p2p.job.restoring import restore
from p2p.job.warming import warm_up
from p2p.loading.changing import ChangesToLoad
from p2p.loading.graphs import scratch_beside
from p2p.loading.shards import Loaded, load
from p2p.network.grid import check_route
from p2p.observer.checkpointing import Checkpointer
from p2p.observer.closing import Closed, close_run
from p2p.observer.metrics import Metrics, find_metrics
from p2p.observer.observer import Observer
from p2p.observer.signals import listening
from p2p.observer.stopwatch import Stopwatch
from p2p.observer.summary import Circumstances
from p2p.protocols import find_method
from p2p.protocols.method import Method
from p2p.recordings.trace import read_trace
from p2p.rounds.rounds import Rounds
from p2p.startup import few_collections
from p2p.store.checkpoints import Checkpoints, Saved, saved_in_run_file
from p2p.store.files import check_output
from p2p.store.state import Death
from p2p.store.tree import flatten
from p2p.transport.world import World

_MOST_FULLY_LINKED = 512


class Job:
    """One run, from its settings to its run file, on every process of a world."""

    def __init__(
        self, world: World, config: Config, links: LinkList | None, resuming: bool, directory: str,
        updates: bool = False, change_table: Any = None,
    ) -> None:  # fmt: skip
        """`directory` is where the run first started, and so where a user's protocol module is.

        A resume that `updates` a run brings the changes of `config`. A `change_table` stands in for their file.
        """
        self.updates, self.changes = updates, ChangesToLoad(are_new=config.changes is not None, table=change_table)
        self.world = world
        self.config = config
        self.links = links
        self.resuming = resuming
        self.directory = directory
        self.store = Checkpoints(config.out) if config.out else None
        self.survives = config.survive or bool(config.faults.kill)
        self.started = monotonic()
        self.claimed = False
        self.was_unfinished = resuming and self.store is not None and (self.store.folder / "start.json").exists()
        self._begin_later: Callable[[], None] | None = None
        self.rounds: Rounds | None = None
        # Each dead server, and the round that the survivors had reached.
        self.deaths: list[tuple[int, int]] = []
        self.notes: list[str] = []
        self.metrics: Metrics = {}

    def run(self) -> Closed:
        finished = False
        try:
            while True:
                try:
                    with few_collections():
                        closed = self._attempt()
                    finished = True
                    return closed
                except Exception as error:
                    if not (self.survives and self.world.is_death(error)):
                        raise
                reached = self.rounds.round if self.rounds else 0
                self.rounds = None
                self.deaths += [(server, reached) for server in self.world.without_the_dead()]
        finally:
            if self.store:
                self.store.unlock(remove=finished or not (self.store.any_complete() or self.was_unfinished))

    def _attempt(self) -> Closed:
        if self.config.give_up_after:
            self._let_the_dead_leave()
        world, config = self.world, self.config
        method = world.together(self._check_settings)
        if self.survives:
            world.require_survival("survive" if config.survive else "faults.kill")
        world.message_limit = config.message_limit
        saved = world.from_root(lambda: self._claim(method))
        self.claimed = world.broadcast(self._begin_later is None)
        trace = world.from_root(lambda: read_trace(config, world.servers))
        self.config = config = _as_run(config, trace, saved)
        method = world.together(self._check_settings)
        warm_up(world, method)
        with scratch_beside(world, config.out) as scratch:
            return self._solve(method, load(world, config, method, trace, self.links, self.changes, scratch), saved)

    def _let_the_dead_leave(self) -> None:
        """Survivors reach different points of the round of a death. So all take the rounds again, with a departure."""
        faults = self.config.faults
        leaves_in = {moment.server: moment.round for moment in faults.leave}
        planned = {kill.server: kill.round for kill in sorted(faults.kill, key=lambda kill: -kill.round)}
        joins_in = {moment.server: moment.round for moment in faults.join}
        for server, reached in self.deaths:
            latest = int(self.world.maxima([reached])[0]) + 1
            round = max(min(planned.get(server, latest), latest), joins_in.get(server, 0) + 1)
            leaves_in[server] = min(leaves_in.get(server, round), round)
        dead = {server for server, _ in self.deaths}
        kill = tuple(kill for kill in faults.kill if kill.server not in dead)
        leave = tuple(Moment(server, round) for server, round in leaves_in.items())
        self.config = replace(self.config, faults=replace(faults, leave=leave, kill=kill))

    def _solve(self, method: Method, loaded: Loaded, saved: Saved | None) -> Closed:
        world, config = self.world, self.config
        if not self.claimed:
            world.on_root(lambda: self._begin_later and self._begin_later())
            self.claimed = True
        load_seconds = monotonic() - self.started
        method.wait_for(loaded.horizon)
        with listening(signal.SIGUSR1, signal.SIGINT, signal.SIGTERM):
            stopwatch = Stopwatch(world)
            self.rounds = rounds = Rounds(world, method, loaded, lambda: stopwatch.seconds)
            observer = Observer(rounds, loaded, stopwatch, self.store, self.notes, self.metrics)
            if config.checkpoint_every or config.walltime or self.survives:
                world.together(lambda: [flatten(server.protocol.state()) for server in rounds.servers])
            if saved:
                restore(observer, saved)
            else:
                rounds.start(0, afresh=True)
            self._note_deaths(observer.checkpointer, rounds.round)
            reason = observer.run(self.started)
        ended = Circumstances(reason, load_seconds, self.notes, self.directory)
        # The rounds before a resume may have read more.
        ended.unread_parameters = [] if saved else self._unread_parameters()
        if reason == "tolerance" and config.changes and config.trajectory:
            with stopwatch.paused():
                ended.fresh_start_wire_bytes = world.on_root(lambda: self._start_afresh(method, loaded))
        closed = close_run(observer, loaded, ended)
        if self.survives:
            world.agree_to_end()
        world.barrier()
        return closed

    def _unread_parameters(self) -> list[str]:
        parameters = self.config.parameters
        assert isinstance(parameters, Parameters)
        keys = sorted(parameters.keys())
        was_read: Any = self.world.maxima([key not in parameters.unread for key in keys]) if keys else []
        return [key for key, is_read in zip(keys, was_read) if not is_read]

    def _start_afresh(self, method: Method, loaded: Loaded) -> int | None:
        """Return the wire bytes of a simulated run that gets all changes in round 1. Only a small web is worth one."""
        history, conditions = loaded.catalogue.history, method.conditions
        if history is None or not history.has_reference or conditions.keeps_roster or conditions.servers_leave:
            return None
        unobserved = {"out": None, "trajectory": False, "snapshot_every": None, "reference": "off", "quiet": True}
        unhurried = {
            "metrics": (),
            "walltime": None,
            "survive": False,
            "real_time": False,
            "faults": replace(self.config.faults, kill=()),
        }
        job = Job(
            World(self.world.servers),
            replace(self.config, **unobserved, **unhurried),
            self.links,
            False,
            self.directory,
        )
        job.changes = ChangesToLoad(replace(history.changes, rounds=history.changes.rounds.clip(max=1)))
        summary = job.run().summary
        return summary["wire_bytes"] if summary and summary["converged"] else None

    def _check_settings(self) -> Method:
        config = self.config
        config.faults.check_servers(self.world.servers)
        if "checkpoint" in config.faults.memories and not isinstance(config.checkpoint_every, int):
            raise InputError('faults: memory = "checkpoint" needs checkpoint_every, as a number of rounds')
        if len({kill.server for kill in config.faults.kill}) >= self.world.servers > 1:
            raise InputError("faults.kill: at least one rank must live")
        if config.real_time and self.world.transport != "mpi":
            raise InputError("real_time: needs MPI ranks, as simulated servers take turns; give --ranks N")
        if self.store is None and (config.walltime or (self.survives and not config.give_up_after)):
            raise InputError("out: walltime and survive need a file to keep checkpoints beside")
        method = find_method(config, directory=self.directory)
        method.check_settings()
        if (method.conditions.keeps_roster or method.talks_to_all) and self.world.servers > _MOST_FULLY_LINKED:
            key = "protocol" if method.talks_to_all else "give_up_after" if config.give_up_after else "faults.join"
            raise InputError(f"{key}: takes at most {_MOST_FULLY_LINKED} servers, as any may have to talk to any other")
        check_route(config, method.conditions)
        self.metrics = find_metrics(config, self.directory)
        return method

    def _claim(self, method: Method) -> Saved | None:
        """Take the lock of the output, and find where to start."""
        store, config = self.store, self.config
        if store is None:
            return None
        fresh = not (self.resuming or self.claimed)
        check_output(store.out, config.force or not fresh, input_files(config))
        store.lock()
        record = None if fresh else store.read_start()
        if fresh:
            # Again, under the lock: another job may have finished meanwhile.
            check_output(store.out, config.force)
            if store.any_complete() and not config.force:
                raise InputError(f"{store.out}: is unfinished; go on with `p2p resume`, or replace it with --force")
        extends = record["extends"] if record else not fresh
        saved = store.newest(self.notes) if record else None
        if saved is None and extends:
            saved = saved_in_run_file(store.out)
        if saved:
            self._check_resumable(saved, method)
        start = {"config": as_mapping(config), "directory": self.directory, "servers": self.world.servers}
        start["change_files"] = self._find_new_changes(saved, record)

        def begin() -> None:
            (store.disown_damaged if record else store.clear)()
            store.write_start(start | {"extends": extends})

        # A mistyped input must not cost the checkpoints that --force would replace.
        self._begin_later = begin if fresh and store.any_complete() else None
        if self._begin_later is None:
            begin()
        return saved

    def _find_new_changes(self, saved: Saved | None, record: dict[str, Any] | None) -> int:
        """Return how many files of changes the run is to have taken. One that was cut off may lack the last."""
        if saved is None:
            return int(self.changes.are_new)
        earlier = saved.common.changes
        taken = len(earlier.readings) if earlier else 0
        wanted = record.get("change_files", 0) if record else taken + self.updates
        self.changes = ChangesToLoad(earlier, wanted > taken, self.changes.table, saved.common.solve.round)
        return wanted

    def _check_resumable(self, saved: Saved, method: Method) -> None:
        config, servers, done = self.config, saved.common.servers, saved.common.solve.round
        method.wait_for(max(saved.common.horizon, done * self.updates))
        if servers != self.world.servers and method.conditions.truth_moves:
            raise InputError(
                f"{config.out}: a run whose web or servers change can resume only on its {servers} servers"
            )
        if servers != self.world.servers and not method.portable():
            raise InputError(
                f"{config.out}: {config.protocol} can resume only on its {servers} servers, not on "
                f"{self.world.servers}; push, power and aggregate --refine can change their number"
            )
        if method.limits().rounds < done:
            raise InputError(f"rounds: {os.path.basename(str(config.out))} has {done:,} already; give the new total")

    def _note_deaths(self, checkpointer: Checkpointer, restored: int) -> None:
        for server, reached in self.deaths:
            if not any((death.server, death.reached) == (server, reached) for death in checkpointer.deaths):
                checkpointer.deaths.append(Death(server, min(restored, reached), reached))
        self.notes[:] = [note for note in self.notes if not note.startswith("the rank of server")]
        leaves_in = {moment.server: moment.round for moment in self.config.faults.leave}
        for death in checkpointer.deaths:
            outcome = "a survivor took its pages"
            if self.config.give_up_after and death.server in leaves_in:
                outcome = f"it is taken to have left in round {leaves_in[death.server]}"
            self.notes.append(
                f"the rank of server {death.server} died near round {death.reached}; {outcome}, and all went back to "
                f"round {death.restored}. The ledger leaves out the rounds that were lost"
            )


def _as_run(config: Config, trace: Trace, saved: Saved | None) -> Config:
    """Settle the defaults that depend on the trace, or on the release that began the run."""
    faults = config.faults
    if saved and saved.format_version < 3:
        # Then "sums" was the default, and came on only with a fault. No outage was known.
        faults = replace(faults, recovery="none" if faults.recovery == "none" else "auto")
        faults = replace(faults, known=False) if len(trace.contacts) else faults
    elif faults.known is None and len(trace.contacts):
        faults = replace(faults, known=True)
    as_begun = {key: getattr(saved.common, key) for key in ("mirrors", "whole_components")} if saved else {}
    return replace(config, faults=faults, **as_begun, parameters=Parameters(config.parameters))
