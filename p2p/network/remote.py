"""Messages to and from the servers of other processes."""

import numpy as np

from p2p.arrays import Array
from p2p.codec.encoding import NOTHING, read_number
from p2p.network.flight import PARCEL
from p2p.transport.pacing import Pacer
from p2p.transport.world import World


class Remote:
    """A message that is to be late waits with its sender's process, so that the receiver's needs to know no fate."""

    def __init__(self, world: World, pairs: Array, links: Array, pacer: Pacer, stamped: bool) -> None:
        """`links` are the rows of `pairs` whose neighbour is elsewhere. A `stamped` message starts with its round."""
        self._world, self.pacer, self._stamped = world, pacer, stamped
        self._links: list[int] = links.tolist()
        self._place_of = {-1 - link: place for place, link in enumerate(self._links)}
        self._ends = [(server, neighbour) for server, neighbour in pairs[links].tolist()]
        self._mailboxes = [world.mailbox(neighbour, server) for server, neighbour in self._ends]
        # For each link, the messages so far.
        self._sent, self._taken = [0] * len(links), [0] * len(links)
        # By the round in which they are to arrive.
        self._held: dict[int, list[tuple[int, Array]]] = {}

    def send(self, round: int, parcels: Array, buffer: Array) -> None:
        for link, _, arrival, start, end, _ in parcels.tolist():
            if link < 0:
                self._held.setdefault(arrival, []).append((self._place_of[link], buffer[start:end]))
        for place, message in self._held.pop(round, ()):
            self._hand_over(place, message)
        self.pacer.tell(round, self._sent)

    def _hand_over(self, place: int, message: Array) -> None:
        server, neighbour = self._ends[place]
        self._world.send(server, neighbour, message)
        self._sent[place] += 1

    def receive(self, round: int) -> tuple[Array, Array]:
        """Wait for the end of the round. Return the parcels that have come, and their bytes."""
        due = self.pacer.wait(round)
        self._await(due)
        if not self.pacer.is_exact:
            due = [taken + len(mailbox) for taken, mailbox in zip(self._taken, self._mailboxes)]
        return self._take(round, due, {})

    def settle(self, round: int) -> tuple[Array, Array]:
        """Hand over all that is held, and return all that is on its way here. Call it on every process."""
        self.pacer.settle()
        arrivals: list[dict[int, int]] = [{} for _ in self._ends]
        for arrival, held in sorted(self._held.items()):
            for place, message in held:
                arrivals[place][self._sent[place]] = arrival
                self._hand_over(place, message)
        self._held.clear()
        told = self._world.deal(dict(zip(self._ends, zip(self._sent, arrivals))))
        heard = [told[server][neighbour] for server, neighbour in self._ends]
        due = [count for count, _ in heard]
        self._await(due)
        parcels = self._take(round, due, {place: later for place, (_, later) in enumerate(heard)})
        # No process may send again before all have taken just these.
        self._world.barrier()
        return parcels

    def _await(self, due: list[int]) -> None:
        self._world.poll()
        lacking = [(box, count - taken) for box, count, taken in zip(self._mailboxes, due, self._taken)]
        self._world.wait(lambda: all(len(mailbox) >= count for mailbox, count in lacking))

    def _take(self, round: int, due: list[int], arrivals: dict[int, dict[int, int]]) -> tuple[Array, Array]:
        """`arrivals` has the round of each message that was handed over early, by its link and its number there."""
        rows, messages, end = [], [], 0
        for place, mailbox in enumerate(self._mailboxes):
            for number in range(self._taken[place], due[place]):
                messages.append(message := mailbox.popleft())
                sent = read_number(message, 0)[0] if self._stamped else round
                arrival = arrivals[place].get(number, sent) if arrivals else sent
                rows.append((self._links[place], sent, arrival, end, end + len(message), 0.0))
                end += len(message)
            self._taken[place] = due[place]
        return np.array(rows, PARCEL), messages[0] if len(messages) == 1 else np.concatenate(messages or [NOTHING])
