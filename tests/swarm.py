"""Random graphs, protocols and faults, each case replayed by its seed: python -m tests.swarm COUNT [FIRST]"""

import sys
import tempfile
import traceback
from multiprocessing import Pool

import h5py
import numpy as np

import p2p
from p2p.store.tree import read_tree
from tests.helpers import as_matrix, assert_ledger_balances, direct_solve, distance, with_ring

# Outages and crashes end by this round. Random loss, delay and churn go on.
HEALED = 60


def draw_faults(random, servers):
    def interval():
        return sorted(random.integers(1, HEALED, 2).tolist())

    def server():
        return int(random.integers(servers))

    order, side = random.permutation(servers).tolist(), int(random.integers(1, servers))
    options = {
        "loss": random.uniform(0, 0.6),
        "link_loss": [{"links": [order[:2]], "loss": random.uniform(0, 0.8)}],
        "duplicate": random.uniform(0, 0.5),
        "delay": sorted(random.integers(0, 5, 2).tolist()),
        "bursts": {"fail": random.uniform(0, 0.2), "repair": random.uniform(0.2, 0.9)},
        "outage": [
            {"split": [order[:side], order[side:]], "rounds": interval()},
            {"links": [order[:2]], "rounds": interval()},
        ],
        "crash": [
            {"server": server(), "rounds": interval(), "memory": str(random.choice(["kept", "lost", "checkpoint"]))}
            for _ in range(random.integers(1, 4))
        ],
        "churn": {"fail": random.uniform(0, 0.05), "repair": random.uniform(0.3, 0.9)},
        "slow": [{"server": server(), "factor": random.uniform(1, 4)}],
    }
    return {key: value for key, value in options.items() if random.random() < 0.4}


def draw(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    pages, servers = int(random.integers(2, 30)), int(random.integers(2, 7))
    edges = random.integers(0, pages, (random.integers(1, 4 * pages), 2))
    settings = {
        "protocol": one_of("push", "push", "power", "gossip", "aggregate", "consensus", "average"),
        "simulate": servers,
        "partition": one_of("block", "hash"),
        "schedule": one_of("lockstep", "async"),
        "lead": one_of(2, 8),
        "control": one_of("peers", "peers", "peers", "observer"),
        "faults": draw_faults(random, servers),
        "seed": seed,
    }
    if any(crash["memory"] == "checkpoint" for crash in settings["faults"].get("crash", [])):
        settings["checkpoint_every"] = 25
    if settings["protocol"] in ("consensus", "average"):
        edges = with_ring(np.vstack([edges, random.integers(0, pages, (2 * pages, 2))]), pages)
        settings |= {"initial": random.random((pages, one_of(1, 2))), "pattern": one_of("static", "broadcast")}
        return edges, None, pages, settings | {"window": 10}
    teleport = random.random(pages) * (random.random(pages) < 0.7)
    teleport[0] += 0.1
    settings |= {
        "teleport": teleport,
        "damping": one_of(0.3, 0.6, 0.85, 0.85 if settings["protocol"] == "gossip" else 0.95),
        "dangling": one_of("teleport", "back"),
    }
    settings |= {"rule": one_of("send", "exchange"), "wake": one_of(0.6, "one"), "window": 20}
    settings |= {"refine": one_of(True, False), "delta": one_of(0.3, 0.7, 1.0), "global_step": one_of("push", "power")}
    return edges, one_of(None, random.random(len(edges)) + 0.01), pages, settings


def mass_of_average(path, servers):
    """Add what agents hold, what waits in inboxes, and what was sent but not yet seen."""
    total = 0
    with h5py.File(path) as file:
        for server in range(servers):
            state = read_tree(file[f"state/{server}"])
            channel, held = state["endpoint"]["channel"], state["protocol"]["mass"]
            total += held.sum(axis=0) + channel["incoming"].sum(axis=0)
            if "totals" in channel:
                total += (channel["totals"].sum(axis=0) - channel["seen"].sum(axis=0)).reshape(2, -1).sum(axis=0)
                continue
            queue = state["endpoint"]["queue"]
            for start, end in zip(queue.get("body", ()), queue.get("end", ())):
                total += np.frombuffer(queue["bytes"][start:end].tobytes()).reshape(-1, held.shape[1]).sum(axis=0)
    return total


def check(seed):
    edges, weights, pages, settings = draw(seed)
    graph, protocol = as_matrix(edges, pages, weights), settings["protocol"]
    wiped = any(crash["memory"] != "kept" for crash in settings["faults"].get("crash", []))
    per_page = {key: settings[key] for key in ("teleport", "initial") if key in settings}
    tolerance = 0.2 if protocol == "gossip" else 1e-7
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/run.h5"
        during = p2p.run(
            graph=graph, rounds=HEALED + 12 if seed % 2 else HEALED // 2, out=out, reference="off", **settings
        )
        if protocol == "average" and not wiped:
            expected = [*settings["initial"].sum(axis=0), pages]
            np.testing.assert_allclose(mass_of_average(out, settings["simulate"]), expected, 1e-12)
        after = p2p.resume(out, graph=graph, tol=tolerance, rounds=50_000, checkpoint_every=10**6, **per_page)
    assert after.converged and after.summary["stopped"] in ("tolerance", "finished"), after.summary["notes"]
    assert after.summary["certified_by"] == {"peers": "servers", "observer": "observer"}[settings["control"]]
    for result in (during, after):
        assert_ledger_balances(result)
        if "teleport" in settings:
            exact = direct_solve(
                edges, pages, weights, settings["teleport"], settings["damping"], settings["dangling"] == "back"
            )
            assert distance(result.values, exact) <= result.error_bound
        else:
            values, initial = result.values.reshape(pages, -1), settings["initial"]
            assert np.ptp(values, axis=0).max() == result.spread
            assert (values >= initial.min(axis=0) - 1e-9).all() and (values <= initial.max(axis=0) + 1e-9).all()
    if protocol == "aggregate" and not settings["refine"]:
        calm = p2p.run(graph=graph, reference="off", **settings | {"faults": {}, "schedule": "lockstep"})
        assert distance(after.values, calm.values) <= 20 * tolerance
    if protocol == "average" and not wiped:
        assert np.abs(after.values.reshape(pages, -1) - settings["initial"].mean(axis=0)).max() <= tolerance


def failure_of(seed):
    try:
        check(seed)
    except Exception:
        settings = {key: value for key, value in draw(seed)[3].items() if not isinstance(value, np.ndarray)}
        return (
            f"seed {seed} failed; `python -m tests.swarm 1 {seed}` replays it\n{settings}\n{traceback.format_exc(-2)}"
        )
    return None


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    failed = 0
    with Pool() as pool:
        for failure in filter(None, pool.imap_unordered(failure_of, range(first, first + count), 10)):
            failed += 1
            print(failure, flush=True)
    print(f"{count - failed} of {count} cases passed")
    sys.exit(failed > 0)
