"""Which constant edge weight mixes fastest? Run: python configs/studies/fastest_mixing.py"""

import numpy as np

import p2p

AGENTS = 12


def mixing_matrices(adjacency):
    """Each is I - weight * Laplacian. The best weight (Xiao and Boyd) can make the diagonal negative."""
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    eigenvalues = np.linalg.eigvalsh(laplacian)
    weights = {
        "best constant": 2 / (eigenvalues[1] + eigenvalues[-1]),
        "maximum degree": 1 / adjacency.sum(axis=1).max(),
        "half of that": 0.5 / adjacency.sum(axis=1).max(),
    }
    return {name: np.eye(len(adjacency)) - weight * laplacian for name, weight in weights.items()}


def star(agents):
    adjacency = np.zeros((agents, agents))
    adjacency[0, 1:] = adjacency[1:, 0] = 1
    return adjacency


if __name__ == "__main__":
    table = p2p.sweep(
        {"sweep": {"graph": mixing_matrices(star(AGENTS)), "seeds": 8, "details": False}},
        "fastest-mixing",
        protocol="consensus",
        weights="matrix",
        initial="random",
        simulate=4,
        rounds=80,
    )
    print(table.groupby("graph")["second_largest_modulus"].first())
    axes = p2p.plot("fastest-mixing", y="mean_squared_error", x_scale="linear", average="mean", width=3.5)
    axes.figure.savefig("fastest-mixing/figure.pdf")
