"""One server's links with no network: a test carries each message by hand, or does not."""

import numpy as np

from p2p.codec.header import Framing
from p2p.codec.messages import INCOMING
from p2p.link.links import Links
from p2p.link.service import Service
from p2p.link.table import LinkTable

LOSSY = Service(loses=True, punctual=False, misses_bodies=True, mended=True)


class Ends:
    def __init__(self, server, neighbours, service=LOSSY):
        self.table = LinkTable({server: tuple(neighbours)}, service)
        self.table.agree_on(Framing(stamps=True, flags=True, epochs=service.mended, stages=False), service.loses)
        self.links = Links(self.table, 0)

    def send(self, round, values=None):
        """Return the round's messages, by neighbour."""
        self.table.begin(round, None)
        self.links.send(round, values, rests=False)
        messages, buffer = self.table.seal(round)
        return {self.links.neighbours[link]: buffer[start:end] for link, start, end, *_ in messages.tolist()}

    def receive(self, round, arrived):
        """Take pairs of a neighbour and its message. Return the frames in them."""
        arrived = sorted(arrived, key=lambda pair: self.links.neighbours.index(pair[0]))
        ends = np.cumsum([0, *(len(message) for _, message in arrived)])
        rows = [(self.links.neighbours.index(sender), *ends[at : at + 2]) for at, (sender, _) in enumerate(arrived)]
        buffer = np.concatenate([np.empty(0, np.uint8), *(message for _, message in arrived)])
        self.table.open(round, np.array(rows, INCOMING), buffer)
        return self.links.receive()
