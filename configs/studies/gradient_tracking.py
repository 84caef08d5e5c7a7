"""Gradient tracking that sends only the largest changes. Run: python configs/studies/gradient_tracking.py"""

import numpy as np

import p2p


class GradientTracking(p2p.OwnValues, p2p.ConsensusProtocol):
    """On a ring, agent i has the cost (i + 1) |x - its initial value|^2 / 2. y tracks the mean gradient."""

    def prepare(self):
        self.x, self.goal = self.start_vector(), self.start_vector()
        self.y = self.gradient(self.x)
        change = p2p.Quantity(self.x.shape[1], bits=32, sparse=True)
        self.wire.quantities = {"x": change, "y": change}
        # What its neighbours know of each agent, and what it knows of each of them.
        self.public = {name: np.zeros_like(self.x) for name in "xy"}
        self.copies = {name: np.zeros((len(self.in_links.source), self.x.shape[1])) for name in "xy"}

    def gradient(self, x):
        return (self.shard.pages[:, None] + 1) * (x - self.goal)

    def say(self, round):
        said, kept = {}, self.config.parameters["top"]
        for name, values in (("x", self.x), ("y", self.y)):
            change = values - self.public[name]
            np.put_along_axis(change, np.argsort(-np.abs(change), axis=1, kind="stable")[:, kept:], 0, axis=1)
            said[name] = self.wire.quantities[name].rounded(change)
            self.public[name] += said[name]
        return said

    def hear(self, round, heard):
        pull, agents = {name: np.zeros_like(self.x) for name in "xy"}, self.in_links.target
        for name in "xy":
            self.copies[name][heard.link] += heard.named[name]
            np.add.at(pull[name], agents, 0.15 * (self.copies[name] - self.public[name][agents]))
        moved = self.x + pull["x"] - 0.005 * self.y
        self.x, self.y = moved, self.y + pull["y"] + self.gradient(moved) - self.gradient(self.x)

    def estimate(self):
        return self.x


if __name__ == "__main__":
    goals = np.random.default_rng(0).normal(size=(8, 200))
    p2p.sweep(
        {"sweep": {"parameters.top": [200, 80, 40], "details": False}},
        "gradient-tracking",
        graph="ring:8",
        protocol=GradientTracking,
        initial=goals,
        target=np.average(goals, axis=0, weights=np.arange(1, 9)),
        simulate=8,
    )
    labels = {"top 200": "all 200 entries"}
    axes = p2p.plot("gradient-tracking", "wire_bytes", "mean_squared_error", x_scale="linear", labels=labels, width=3.5)
    axes.figure.savefig("gradient-tracking/figure.pdf")
