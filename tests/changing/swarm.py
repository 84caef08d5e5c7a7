"""The swarm's cases, with changes, departures and joins too: python -m tests.changing.swarm COUNT [FIRST]"""

import tempfile

import numpy as np
from scipy.sparse.csgraph import connected_components

import p2p
from tests import swarm
from tests.changing.webs import links_in, pagerank_of
from tests.helpers import as_matrix, assert_identical, assert_ledger_balances, distance
from tests.swarm import CONSENSUS, HEALED


def draw_changes(random, links, pages, most_new, last_round):
    links, changes = set(links), []
    for round in np.sort(random.integers(1, last_round, random.integers(1, 25))).tolist():
        if links and random.random() < 0.4:
            link = sorted(links)[random.integers(len(links))]
            kind = "remove" if random.random() < 0.7 else "reweight"
            links -= {link} if kind == "remove" else set()
        else:
            link, kind = tuple(random.integers(0, pages + most_new, 2).tolist()), "add"
            links.add(link)
        changes.append((round, kind, *link, 1.0 if kind != "reweight" else random.uniform(0.1, 5)))
    return changes


def draw(seed):
    edges, weights, pages, settings = swarm.draw(seed)
    random, faults, servers = np.random.default_rng([seed, 1]), settings["faults"], settings["simulate"]
    faults.pop("page_links", None)
    settings.pop("dangling", None)
    if settings["protocol"] in ("aggregate", "anderson"):
        settings["protocol"] = "push"
    has_agents = settings["protocol"] in CONSENSUS
    is_plain = settings.get("weights", "equal") == "equal" and "pattern" not in settings and "link_noise" not in faults
    if is_plain and settings["protocol"] != "trimmed" and random.random() < 0.7:
        most_new = 0 if has_agents and random.random() < 0.7 else 4
        settings["changes"] = draw_changes(random, map(tuple, edges.tolist()), pages, most_new, HEALED)
        if has_agents and most_new:
            settings |= {"initial": "ramp", "allow_disconnected": True}
    if not has_agents and random.random() < 0.6:
        del settings["teleport"]
    if "changes" not in settings or random.random() < 0.5:
        settings.pop("route", None)
        for key, latest in (("join", HEALED // 2), ("leave", HEALED)):
            chosen = random.permutation(servers)[: random.integers(0, min(3, servers))].tolist()
            first = 1 if key == "join" else HEALED // 2
            faults[key] = [{"server": server, "round": int(random.integers(first, latest))} for server in chosen]
        if faults["leave"] or not faults["join"] or random.random() < 0.5:
            settings["give_up_after"] = int(random.choice([8, 25, 80]))
    return edges, weights, pages, settings


def check_against_the_web(result, edges, weights, pages, settings, changes):
    """Return which pages are present."""
    round, faults = result.summary["rounds"], settings["faults"]
    numbers = result.names.astype(int)
    server_of = dict(zip(numbers.tolist(), result.page_servers.tolist()))
    absent = {each["server"] for each in faults.get("leave", []) if each["round"] <= round}
    absent |= {each["server"] for each in faults.get("join", []) if each["round"] > round}
    done = [change for change in changes if change[0] <= round]
    named = {*range(pages), *(page for change in done for page in change[2:4])}
    told = {*range(pages), *(page for change in done if server_of[change[2]] not in absent for page in change[2:4])}
    values = result.values.reshape(len(numbers), -1)
    present = ~np.isnan(values[:, 0])
    there = {page for page in named if server_of[page] not in absent}
    assert told & there <= set(numbers[present].tolist()) <= there
    links = links_in(round, edges.tolist(), changes, weights)
    if settings["protocol"] not in CONSENSUS:
        teleport = settings.get("teleport")
        teleport = None if teleport is None else np.append(teleport, np.zeros(20))[numbers[present]]
        if present.any() and (teleport is None or teleport.any()):
            exact = pagerank_of(links, numbers[present].tolist(), teleport, settings["damping"])
            assert distance(values[present, 0], exact) <= result.error_bound
            assert (
                "error" not in result.summary
                or abs(result.summary["error"] - distance(values[present, 0], exact)) < 1e-12
            )
    elif not faults.keys() & {"liar", "stubborn"}:
        assert (np.ptp(values[present], axis=0).max() if present.any() else 0) == result.spread
    return present


def can_agree(result, edges, settings):
    """Whether the agents that are left all reach each other."""
    links = links_in(np.inf, edges.tolist(), settings.get("changes", []))
    numbers = result.names.astype(int)
    left = {each["server"] for each in settings["faults"].get("leave", [])}
    staying = numbers[~np.isin(result.page_servers, list(left))]
    matrix = as_matrix(list(links), numbers.max() + 1).tocsr()[staying][:, staying]
    is_enough = settings["protocol"] != "trimmed" or len(staying) > 3 * settings["trim"]
    return is_enough and connected_components(matrix, connection="strong")[0] == 1


def check(seed):
    edges, weights, pages, settings = draw(seed)
    graph, protocol, faults = as_matrix(edges, pages, weights), settings["protocol"], settings["faults"]
    changes = settings.get("changes", [])
    wiped = any(crash["memory"] != "kept" for crash in faults.get("crash", []))
    per_page = {key: settings[key] for key in ("teleport", "initial") if isinstance(settings.get(key), np.ndarray)}
    tolerance = 0.2 if protocol == "gossip" else 1e-3 if settings["payload"] == "float32" else 1e-7
    holds_mass = protocol == "average" or settings.get("pattern") == "pairwise"
    is_meddled_with = bool(faults.keys() & {"liar", "noise", "link_noise", "stubborn"})
    same_bits = seed % 8 == 0
    first = {"rounds": 20 + seed % 97} | ({"tol": tolerance} if same_bits else {})
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/run.h5"
        try:
            during = p2p.run(graph=graph, out=out, **first, **settings)
        except p2p.InputError as error:
            # All the pages, or all their teleport weight, may be on servers that leave.
            assert "would be left" in str(error), error
            return
        check_against_the_web(during, edges, weights, pages, settings, changes)
        converges = swarm.must_converge(settings, wiped) and not (holds_mass and (wiped or is_meddled_with))
        converges &= protocol not in CONSENSUS or can_agree(during, edges, settings)
        limits = {"tol": tolerance, "rounds": 50_000 if converges else 200}
        rarely = {"checkpoint_every": 10**6}
        after = p2p.resume(out, graph=graph, **limits, **rarely, **per_page)
        present = check_against_the_web(after, edges, weights, pages, settings, changes)
        assert_ledger_balances(after)
        if converges:
            assert after.converged and after.summary["stopped"] == "tolerance", after.summary["notes"]
            by_servers = settings["control"] == "peers" and "liar" not in faults
            assert after.summary["certified_by"] == ("servers" if by_servers else "observer")
        if converges and holds_mass:
            initial = settings["initial"] if per_page else np.arange(1.0, len(present) + 1)[:, None]
            values = after.values.reshape(len(present), -1)[present]
            assert np.abs(values - initial[present].mean(axis=0)).max() <= 2 * tolerance
        if same_bits and "checkpoint_every" not in settings and during.summary["stopped"] == "rounds":
            assert_identical(after, p2p.run(graph=graph, **limits, **settings))
        elif converges and protocol not in CONSENSUS and seed % 4 == 1:
            end, random = after.summary["rounds"], np.random.default_rng([seed, 2])
            more = draw_changes(random, links_in(end, edges.tolist(), changes), pages, 6, 5)
            updated = p2p.resume(out, graph=graph, changes=more, **rarely, **per_page)
            changes = [*changes, *((end + round, *rest) for round, *rest in more)]
            check_against_the_web(updated, edges, weights, pages, settings, changes)
            assert updated.converged, updated.summary["notes"]


def failure_of(seed):
    return swarm.failure_of(seed, check, draw, "tests.changing.swarm")


if __name__ == "__main__":
    swarm.main(failure_of)
