"""Event-triggered consensus: an agent speaks only when its value has moved by more than a shrinking threshold."""

import numpy as np

import p2p


class EventTriggered(p2p.OwnValues, p2p.ConsensusProtocol):
    chooses_receivers = True

    def prepare(self):
        self.x = self.start_vector()
        self.told = np.full_like(self.x, np.inf)
        # State for each link in: the last value that it brought.
        self.last_heard = np.zeros((len(self.in_links.source), self.x.shape[1]))

    def say(self, round):
        threshold = self.config.parameters["threshold"] * 0.98**round
        self.speaks = np.abs(self.x - self.told).max(axis=1) > threshold
        self.told[self.speaks] = self.x[self.speaks]
        return self.told

    def receivers(self, round):
        return self.speaks[self.out_links.source]

    def hear(self, round, heard):
        self.last_heard[heard.link] = heard.values
        links = self.in_links
        degrees = np.bincount(links.target, minlength=len(self.x))
        metropolis = 1 / (1 + np.maximum(degrees[links.target], links.source_degree))
        # Both ends of a link use the values that were told, so the mean is kept.
        np.add.at(self.x, links.target, 0.5 * metropolis[:, None] * (self.last_heard - self.told[links.target]))

    def estimate(self):
        return self.x
