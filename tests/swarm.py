"""Random graphs, protocols and faults, each case replayed by its seed: python -m tests.swarm COUNT [FIRST]"""

import gc
import sys
import tempfile
import traceback
from multiprocessing import Pool

import h5py
import numpy as np

import p2p
from p2p.store.tree import read_tree
from tests.helpers import as_matrix, assert_ledger_balances, direct_solve, distance, with_ring

# Outages and crashes end by this round. Random loss, delay and churn go on, and so do periodic outages.
HEALED = 60
CONSENSUS = ("consensus", "average", "trimmed")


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
    faults = {key: value for key, value in options.items() if random.random() < 0.4}
    if random.random() < 0.15:
        # Each link is up again and again, if only for one round.
        period, start = int(random.integers(2, 10)), int(random.integers(1, HEALED))
        where = {"split": [order[:side], order[side:]]} if random.random() < 0.5 else {"links": [order[:2]]}
        periodic = where | {"rounds": [start, start + int(random.integers(1, period))], "period": period}
        faults["outage"] = [*faults.get("outage", []), periodic]
    if random.random() < 0.25:
        # With no loss, nothing is acknowledged.
        unseen = ("loss", "link_loss", "duplicate", "bursts") if random.random() < 0.6 else ()
        faults = {key: value for key, value in faults.items() if key not in unseen} | {"known": True}
    return faults | ({"recovery": "sums"} if random.random() < 0.05 else {})


def draw_consensus(random, one_of, settings, edges, pages):
    protocol, faults, weights = settings["protocol"], settings["faults"], None
    edges = with_ring(np.vstack([edges, random.integers(0, pages, (2 * pages, 2))]), pages)
    settings |= {"initial": random.random((pages, one_of(1, 2))), "window": 10}
    if protocol == "trimmed":
        edges = np.argwhere(np.ones((pages, pages)))
        settings["trim"] = min(one_of(1, 2), (pages - 1) // 3)
    elif protocol == "consensus":
        settings |= one_of(
            *({"weights": kind} for kind in ("equal", "metropolis", "given")),
            *({"pattern": kind} for kind in ("broadcast", "pairwise")),
        )
        settings["undirected"] = settings.get("weights") == "metropolis" or settings.get("pattern") == "pairwise"
        weights = random.random(len(edges)) + 0.1
    if "liar" in faults:
        # Under this partition, server 0 has the first agent and not the last.
        settings["partition"] = "block"
    elif random.random() < 0.15:
        hears_each = protocol == "trimmed" or "weights" in settings
        faults |= one_of({"stubborn": [{"page": 0}]}, {"noise": 1e-3}, {"link_noise" if hears_each else "noise": 1e-3})
    return edges, weights, pages, settings


def draw(seed):
    edges, weights, pages, settings = draw_on_direct_links(seed)
    random, faults = np.random.default_rng([seed, 3]), settings["faults"]
    if random.random() < 0.3 and settings["schedule"] == "lockstep" and not faults.get("known"):
        settings["route"] = "grid"
    if settings["protocol"] in ("push", "power", "aggregate") and random.random() < 0.25:
        settings |= {"protocol": "anderson", "payload": "auto"}
        faults.pop("liar", None)
        for crash in faults.get("crash", []):
            crash["memory"] = "kept"
    return edges, weights, pages, settings | ({"mirrors": False} if random.random() < 0.1 else {})


def draw_on_direct_links(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    pages, servers = int(random.integers(2, 30)), int(random.integers(2, 7))
    edges = random.integers(0, pages, (random.integers(1, 4 * pages), 2))
    settings = {
        "protocol": one_of(
            "push", "push", "power", "gossip", "aggregate", "two-state", "consensus", "consensus", "average", "trimmed"
        ),
        "simulate": servers,
        "partition": one_of("block", "hash"),
        "schedule": one_of("lockstep", "async"),
        "lead": one_of(2, 8),
        "control": one_of("peers", "peers", "peers", "observer"),
        "faults": draw_faults(random, servers),
        "seed": seed,
        "trajectory": seed % 5 == 0,
    }
    if any(crash["memory"] == "checkpoint" for crash in settings["faults"].get("crash", [])):
        settings["checkpoint_every"] = 25
    timed = {"latency": 0.01, "jitter": 0.01, "compute": 1e-5}
    settings["network"] = one_of({}, {}, timed, timed, timed | {"compute": 1e-8, "round": one_of(0.008, 0.05)})
    settings["payload"] = one_of("auto", "auto", "auto", "float64", "float32", "changes")
    protocol, faults = settings["protocol"], settings["faults"]
    if protocol not in ("push", "power", "aggregate") and random.random() < 0.3:
        faults["page_links"] = one_of({"fail": 0.3, "repair": 0.7}, {"fail": 0.1, "repair": 0.3})
    if random.random() < 0.1:
        faults["liar"] = [{"server": 0, "scale": random.uniform(0.5, 1.5), "rounds": [5, HEALED]}]
    if protocol in CONSENSUS:
        return draw_consensus(random, one_of, settings, edges, pages)
    teleport = random.random(pages) * (random.random(pages) < 0.7)
    teleport[0] += 0.1
    settings |= {
        "teleport": teleport,
        "damping": one_of(0.3, 0.6, 0.85, 0.85 if settings["protocol"] == "gossip" else 0.95),
        "dangling": one_of("teleport", "back"),
    }
    settings |= {
        "rule": one_of("send", "exchange", "as-printed" if protocol == "gossip" else "send"),
        "wake": one_of(0.6, "one", "group" if protocol == "two-state" else 0.3),
        "window": 20,
    }
    settings |= {"refine": one_of(True, False), "delta": one_of(0.3, 0.7, 1.0), "global_step": one_of("push", "power")}
    return edges, one_of(None, random.random(len(edges)) + 0.01), pages, settings


def mass_of_average(path, servers):
    """Add what agents hold, what waits in inboxes, and what was sent but not yet seen."""
    total = 0
    with h5py.File(path) as file:
        for server in range(servers):
            state = read_tree(file[f"state/{server}"])
            channel, held = state["links"]["channel"], state["protocol"]["mass"]
            total += held.sum(axis=0) + channel["incoming"].sum(axis=0)
            if "totals" in channel:
                total += (channel["totals"].sum(axis=0) - channel["seen"].sum(axis=0)).reshape(2, -1).sum(axis=0)
                continue
            total += channel["outgoing"].sum(axis=0)
            queue = state["network"]["queue"]
            for start, end in zip(queue.get("start", ()), queue.get("end", ())):
                # On these small graphs, a header and the slots of a sparse body take less than a row.
                rows = queue["bytes"][start + (end - start) % (8 * held.shape[1]) : end]
                total += np.frombuffer(rows.tobytes()).reshape(-1, held.shape[1]).sum(axis=0)
    return total


def has_a_dead_path(settings):
    """Whether every delay brings a message to its relay in a round in which the second hop is down."""
    faults = settings["faults"]
    least, most = faults.get("delay", (0, 0))
    for outage in faults.get("outage", []) if settings.get("route") == "grid" else []:
        if period := outage.get("period"):
            up = period - (outage["rounds"][1] - outage["rounds"][0])
            if all((sent + delay) % period >= up for sent in range(up) for delay in range(least, most + 1)):
                return True
    return False


def must_converge(settings, wiped):
    """Whether the manual promises an answer."""
    faults, protocol = settings["faults"], settings["protocol"]
    if has_a_dead_path(settings):
        return False
    spoilt_for_good = protocol == "two-state" or (protocol == "aggregate" and not settings["refine"])
    if "liar" in faults and (spoilt_for_good or protocol in ("gossip", "aggregate")):
        return False
    has_lasting_fault = faults.keys() & {"noise", "link_noise", "stubborn"} or settings.get("rule") == "as-printed"
    return not (has_lasting_fault or (wiped and protocol == "two-state"))


def check(seed):
    edges, weights, pages, settings = draw(seed)
    graph, protocol, faults = as_matrix(edges, pages, weights), settings["protocol"], settings["faults"]
    wiped = any(crash["memory"] != "kept" for crash in faults.get("crash", []))
    per_page = {key: settings[key] for key in ("teleport", "initial") if key in settings}
    tolerance = 0.2 if protocol == "gossip" else 1e-3 if settings["payload"] == "float32" else 1e-7
    is_meddled_with = bool(faults.keys() & {"liar", "noise", "link_noise", "stubborn"})
    keeps_sum = (protocol == "average" or settings.get("pattern") == "pairwise") and not (wiped or is_meddled_with)
    converges = must_converge(settings, wiped)
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/run.h5"
        during = p2p.run(
            graph=graph, rounds=HEALED + 12 if seed % 2 else HEALED // 2, out=out, reference="off", **settings
        )
        if (
            keeps_sum
            and protocol == "average"
            and settings["payload"] in ("auto", "float64")
            and "route" not in settings
        ):
            expected = [*settings["initial"].sum(axis=0), pages]
            np.testing.assert_allclose(mass_of_average(out, settings["simulate"]), expected, 1e-12)
        limit = 50_000 if converges else 200
        after = p2p.resume(out, graph=graph, tol=tolerance, rounds=limit, checkpoint_every=10**6, **per_page)
    if converges:
        assert after.converged and after.summary["stopped"] in ("tolerance", "finished"), after.summary["notes"]
        by_servers = settings["control"] == "peers" and "liar" not in faults
        assert after.summary["certified_by"] == ("servers" if by_servers else "observer")
    for result in (during, after):
        assert_ledger_balances(result)
        if protocol in CONSENSUS:
            check_agreement(result, settings, is_meddled_with)
        else:
            back = settings["dangling"] == "back"
            exact = direct_solve(edges, pages, weights, settings["teleport"], settings["damping"], back)
            assert distance(result.values, exact) <= result.error_bound
    if protocol == "aggregate" and not settings["refine"] and converges:
        calm = p2p.run(
            graph=graph, reference="off", **settings | {"faults": {}, "schedule": "lockstep", "payload": "auto"}
        )
        assert distance(after.values, calm.values) <= 50 * tolerance
    if keeps_sum:
        assert np.abs(after.values.reshape(pages, -1) - settings["initial"].mean(axis=0)).max() <= tolerance * (
            2 if settings["payload"] == "float32" else 1
        )


def check_agreement(result, settings, is_meddled_with):
    initial, faults = settings["initial"], settings["faults"]
    honest = ~((result.page_servers == 0) & ("liar" in faults))
    honest[0] &= "stubborn" not in faults
    values = result.values.reshape(len(initial), -1)[honest]
    assert np.ptp(values, axis=0).max() == result.spread
    if not is_meddled_with and settings["payload"] in ("auto", "float64"):
        assert (values >= initial.min(axis=0) - 1e-9).all() and (values <= initial.max(axis=0) + 1e-9).all()


def failure_of(seed, check=check, draw=draw, module="tests.swarm"):
    try:
        check(seed)
    except Exception:
        settings = {key: value for key, value in draw(seed)[3].items() if not isinstance(value, np.ndarray)}
        return f"seed {seed} failed; `python -m {module} 1 {seed}` replays it\n{settings}\n{traceback.format_exc(-2)}"
    return None


def main(failure_of):
    count, first = int(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 0
    failed = 0
    # Else each full collection walks all that Numba has loaded.
    with Pool(initializer=lambda: (failure_of(first), gc.freeze())) as pool:
        for failure in filter(None, pool.imap_unordered(failure_of, range(first, first + count), 10)):
            failed += 1
            print(failure, flush=True)
    print(f"{count - failed} of {count} cases passed")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main(failure_of)
