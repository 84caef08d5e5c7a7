"""The network, as one process sees it: all links of all its servers, handled a round at a time."""

from typing import NamedTuple

import numpy as np

from p2p.arrays import NEVER, Array, offsets_of
from p2p.codec.encoding import NOTHING
from p2p.config import Config
from p2p.faults.decisions import LinkFaults
from p2p.faults.scene import Pairs, Scene
from p2p.network.endpoint import HEARTBEAT, Endpoint, Service
from p2p.network.ledger import COUNTS
from p2p.network.links import LINK, MESSAGE, Framing, due_links, enqueue, post, sort_out, take_arrived
from p2p.network.remote import Remote
from p2p.transport.world import World

_NO_FAULTS = np.empty((0, 2), np.int64)
NO_TIMES = np.empty(0)


class Delivery(NamedTuple):
    """What has arrived in a round. Servers and links are counted from 0 in this process, and on each server."""

    messages: Array
    starts: list[int]  # of each server's `messages`
    buffer: Array
    frames: dict[int, list[tuple[int, memoryview]]]  # by server: the link, and the control frames that came by it


class Switch:
    """Adds headers, applies faults, counts, and queues each message until it is due at its receiver."""

    def __init__(
        self, world: World, neighbours: dict[int, tuple[int, ...]], config: Config, scene: Scene, service: Service
    ) -> None:
        """`neighbours` lists them for each hosted server."""
        self.world, self.config, self.scene, self.service = world, config, scene, service
        self.first_links = offsets_of(np.array([len(listed) for listed in neighbours.values()]))
        self.links = np.zeros(self.first_links[-1], LINK)
        self.counts = np.zeros(self.first_links[-1], COUNTS)
        self.links["server"] = np.repeat(list(neighbours), np.diff(self.first_links))
        self.links["neighbour"] = [neighbour for listed in neighbours.values() for neighbour in listed]
        self.links["control_next"] = self.links["unwatched_until"] = NEVER
        self.spans = [slice(*ends) for ends in zip(self.first_links[:-1].tolist(), self.first_links[1:].tolist())]
        self.endpoints = [Endpoint(self.links[span], self.counts[span], service) for span in self.spans]
        self.host_place = np.repeat(np.arange(len(neighbours)), np.diff(self.first_links))
        self.pairs = np.column_stack([self.links["server"], self.links["neighbour"]])
        self.opposite = _opposite_ends(self.pairs)
        self._same = np.arange(len(self.links))
        # For each link: the place of its server, and its own among that server's links.
        self._places = np.column_stack([self.host_place, self._same - self.first_links[self.host_place]])
        self.faults = self._faults_of(self.pairs)
        self.queue, self.held = np.empty(0, MESSAGE), NOTHING
        self.remote: Remote | None = None

    def _faults_of(self, pairs: Array) -> LinkFaults | None:
        faults = self.config.faults
        return LinkFaults(faults, self.scene, Pairs(pairs)) if faults.touch_messages else None

    def choose_framing(self, controlled: bool, staged: bool) -> None:
        """The wires must be open. In a `controlled` run, messages can carry control frames."""
        service = self.service
        wires = [endpoint.wire for endpoint in self.endpoints if endpoint.wire]
        epochs = service.mended and self.config.faults.wipe_memory
        acknowledged = service.mended and (
            service.payload == "changes" or any(wire.kind == "changes" for wire in wires)
        )
        beats = service.lossy and (controlled or epochs or acknowledged)
        self.framing = Framing(
            promises=controlled or beats or any(wire.worth for wire in wires),
            stamps=service.lossy or service.slack > 0,
            epochs=epochs,
            stages=staged,
            mended=service.mended,
            longest_silence=HEARTBEAT if beats else NEVER // 4,
        )
        self._framing = np.array(self.framing, np.int64)

    def wake_links(self, round: int) -> None:
        """Forget all promises: each link speaks when it is first needed after `round`."""
        links = self.links
        needed = np.minimum(np.minimum(links["data_next"], links["control_next"]), round + self.framing.longest_silence)
        links["planned"] = links["due"] = np.maximum(needed, round + 1)

    def start(self) -> None:
        """Call it on every process, once the links are woken or restored."""
        if self.world.size > 1:
            elsewhere = np.flatnonzero(self.opposite < 0)
            faults = self._faults_of(self.pairs[elsewhere, ::-1])
            self.remote = Remote(self.world, self.links, elsewhere, faults, self.framing)
            self.remote.start(self.links)

    def send(self, round: int, bodies: list[Array], frames: list[bytes]) -> Array:
        """Send the round's messages. Return each one's link, size and pieces, lost or not."""
        attempts = due_links(self.links, round)
        delays = self.faults.fates(round, attempts) if self.faults else _NO_FAULTS
        joined = bodies[0] if len(bodies) == 1 else np.concatenate(bodies or [NOTHING])
        framed = np.frombuffer(bytearray().join(frames), np.uint8) if frames else NOTHING
        self._buffer, self._copies, sent = post(
            round, self.links, self.counts, attempts, delays, joined, framed, self._framing, self.world.message_limit
        )
        if self.remote:
            self.remote.send(self._copies, self._buffer)
        return sent

    def collect(self, round: int, times: Array = NO_TIMES) -> None:
        """Queue the round's messages, waiting for those that must have come. `times` has one for each that was sent."""
        if len(self.spans) > 1:
            self._enqueue(self._copies, self._buffer, self.opposite, times)
        if self.remote:
            self._enqueue(*self.remote.receive(round, round - self.service.slack), self._same, NO_TIMES)

    def settle(self, round: int) -> None:
        """Wait until every message of the rounds so far is in its receiver's queue."""
        if self.remote:
            self._enqueue(*self.remote.receive(round, round), self._same, NO_TIMES)
        self.counts["in_flight"] = np.bincount(self.queue["link"], minlength=len(self.links))

    def _enqueue(self, copies: Array, buffer: Array, ends: Array, times: Array) -> None:
        self.queue, self.held = enqueue(self.queue, self.held, copies, buffer, ends, times, self._framing)

    def deliver(self, round: int, now: Array = NO_TIMES) -> Delivery:
        """Take out what has arrived by `round`, and by each server's time `now` if that is given."""
        buffer = self.held
        taken, self.queue, self.held = take_arrived(round, self.queue, buffer, self.links, now)
        messages, starts, framed, restarted = sort_out(taken, self.links, self.counts, self.first_links, self._framing)
        for place, link in self._places[restarted].tolist():
            if (channel := self.endpoints[place].channel) and link < len(channel.links):
                channel.reset(link)
        frames: dict[int, list[tuple[int, memoryview]]] = {}
        if len(framed):
            data = buffer.data
            for place, link, start, end in np.hstack([self._places[framed[:, 0]], framed[:, 1:]]).tolist():
                frames.setdefault(place, []).append((link, data[start:end]))
        return Delivery(messages, starts.tolist(), buffer, frames)

    def queue_of(self, place: int) -> dict[str, Array]:
        """Return the messages that wait for one server, as a checkpoint holds them."""
        rows = self.queue[self.host_place[self.queue["link"]] == place]
        if not len(rows):
            return {}
        columns = {name: rows[name] for name in MESSAGE.names or ()}
        bodies = [self.held[start:end] for start, end in rows[["frames", "end"]].tolist()]
        shift = offsets_of(rows["end"] - rows["frames"])[:-1] - rows["frames"]
        columns |= {name: rows[name] + shift for name in ("frames", "body", "end")}
        return columns | {"link": rows["link"] - self.spans[place].start, "bytes": np.concatenate(bodies)}

    def restore_queue(self, place: int, columns: dict[str, Array]) -> None:
        if columns:
            rows = np.zeros(len(columns["link"]), MESSAGE)
            for name in columns.keys() - {"bytes"}:
                rows[name] = columns[name] + (len(self.held) if name in ("frames", "body", "end") else 0)
            rows["link"] += self.spans[place].start
            self.queue = np.concatenate([self.queue, rows], dtype=MESSAGE)
            self.held = np.concatenate([self.held, columns["bytes"]])


def _opposite_ends(pairs: Array) -> Array:
    """Return, for each (server, neighbour), the row of (neighbour, server), or -1."""
    keys = pairs[:, 0] << 32 | pairs[:, 1]
    wanted = pairs[:, 1] << 32 | pairs[:, 0]
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)
