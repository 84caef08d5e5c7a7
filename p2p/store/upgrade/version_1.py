"""What files of format version 1 hold, brought up to the fields of version 2."""

import math
from collections.abc import Callable

import numpy as np

from p2p.arrays import Array, State, offsets_of
from p2p.config.network import STANDARD_NETWORKS, TCP_OVERHEAD

_PROGRESS = ("tolerance", "threshold", "not_before", "pause", "best_estimate", "improved_in", "best_error", "fruitless")
_GOSSIP = [{"x", "total", "terms", "steps"}, {"lazy", "steps", "skipped"}]
_POWER = {"x", "last_step"}
_PUSH = {"pushed", "r", "mass", "inflow", "level"}


def upgrade_run(common: State) -> State:
    """The servers' stop test starts afresh: in version 1 it was a collective, and had no state of its own."""
    solve = {name: common[name] for name in ("round", "seconds", "measured_bytes")}
    solve["checked_round"], solve["checked_error"] = common["last_check"]
    earlier = [
        [_ledger(ledger, [0] * len(ledger["neighbours"])) for ledger in each] for each in common["earlier_ledgers"]
    ]
    dropped = sum(int(ledger["counts"]["dropped"].sum()) for each in earlier for ledger in each)
    solve |= {"sampled_round": common["sampled"], "earlier_traffic": np.append(common["earlier_traffic"], dropped)}
    return {
        **{name: common[name] for name in ("servers", "problem", "digests")},
        "solve": solve | {"control": None, "next_look": 0, "stopping": None, "clocks": {}},
        "earlier_ledgers": earlier,
        "deaths": [dict(zip(("server", "restored", "reached"), death)) for death in common["deaths"]],
    }


def upgrade_server(number: int, common: State, config: State, read_server: Callable[[int], State]) -> State:
    server = read_server(number)
    old = server["endpoint"]
    neighbours = server["endpoint"]["ledger"]["neighbours"]
    protocol = _protocol(server["protocol"], len(neighbours))
    channel = old["channel"]
    if _is_aggregate(server["protocol"]) and protocol["lost"]:
        channel = None
    # Changes have another encoding now. Their delayed messages count as dropped, and the flows are handed over.
    keeps_delayed = channel is not None and "told" not in channel
    queue = {}
    if keeps_delayed and old["due"]:
        queue = _queue(number, [read_server(other) for other in neighbours], _has_epochs(config["faults"]))
    ledger = _ledger(old["ledger"], np.bincount(queue.get("link", np.empty(0, int)), minlength=len(neighbours)))
    for link, message, _ in (entry for held in old["held"].values() for entry in held):
        if keeps_delayed:
            added = {"sent": 1, "messages": 1, "bytes": len(message)}
        else:
            added = {"dropped": 1, "dropped_bytes": len(message)}
        for name, count in added.items():
            ledger["counts"][name][link] += count
    ledger["stage_rounds"]["earlier"] = common["round"] - sum(ledger["stage_rounds"].values())
    links = {"epoch": np.full(len(neighbours), old["epoch"]), "their_epoch": np.array(old["their_epochs"], np.int64)}
    endpoint = {"links": links, "channel": None, "queue": queue, "ledger": ledger}
    if channel and "told" in channel:
        endpoint["outflow"] = channel["outgoing"]
    elif channel:
        endpoint["channel"] = _channel(channel)
    return {
        "protocol": protocol,
        "endpoint": endpoint,
        "member": None,
        "plan": _plan(common),
        "remembered": server["remembered"] and _protocol(server["remembered"], len(neighbours)),
        "compute_seconds": server["seconds"][0],
        "waiting_seconds": server["seconds"][1],
    }


def upgrade_trajectory(rows: dict[str, Array]) -> dict[str, Array]:
    """Version 1 sampled neither the number of lost messages nor each server's messages, so these leave them out."""
    if "bytes" not in rows:
        return rows
    wire_bytes = rows["bytes"] + rows["dropped_bytes"] + TCP_OVERHEAD * rows["messages"]
    return rows | {"wire_bytes": wire_bytes, "busiest_wire_bytes": rows["busiest_server_bytes"]}


def upgrade_result(run: State) -> State:
    """Add the wire bytes. They leave out what MPI sent to carry the collectives of version 1."""
    traffic = run["traffic"]
    traffic["wire_bytes"] = (
        traffic["bytes"] + traffic["dropped_bytes"] + TCP_OVERHEAD * (traffic["messages"] + traffic["dropped"])
    )
    by_server = (traffic["wire_bytes"].sum(axis=1) + traffic["collective_bytes"]).tolist()
    return run | {
        "summary": upgrade_summary(run["summary"], by_server),
        "trajectory": upgrade_trajectory(run["trajectory"]),
    }


def upgrade_summary(summary: State, wire_bytes_by_server: list[int]) -> State:
    messages = summary["messages"] + summary["dropped"]
    return summary | {
        "wire_bytes": summary["bytes"] + summary["dropped_bytes"] + TCP_OVERHEAD * messages,
        "estimated_seconds": _estimated_seconds(summary),
        "wire_bytes_by_server": wire_bytes_by_server,
        "busiest_wire_bytes": max(wire_bytes_by_server),
    }


def _estimated_seconds(summary: State) -> dict[str, float]:
    """With no log of messages: a round waits one latency, a collective log2(servers), and the busiest server sends."""
    collective_hops = summary["collectives"] * math.ceil(math.log2(summary["servers"]))
    hops = (summary["rounds"] if summary["messages"] else 0) + collective_hops
    bits = 8 * max(summary["bytes_by_server"])
    return {name: hops * each.latency + bits / (each.bandwidth or math.inf) for name, each in STANDARD_NETWORKS.items()}


def _ledger(old: State, in_flight: Array | list[int]) -> State:
    """A delayed message was its sender's until it arrived. Now it counts as sent, and waits at its receiver."""
    counts = {name: np.array(column, np.int64) for name, column in old["counts"].items()}
    return old | {"counts": counts | {"in_flight": np.array(in_flight, np.int64)}}


def _has_epochs(faults: State) -> bool:
    crashes = [*faults.get("crash", []), faults.get("churn") or {}]
    return faults.get("recovery", "sums") == "sums" and any(crash.get("memory", "kept") != "kept" for crash in crashes)


def _queue(number: int, neighbours: list[State], has_epochs: bool) -> dict[str, Array]:
    """Return the delayed messages that `neighbours` hold for a server. Each starts with its round, and epochs."""
    rows, bodies = [], []
    for link, sender in enumerate(neighbours):
        endpoint = sender["endpoint"]
        for arrival, held in endpoint["held"].items():
            for their_link, message, _ in held:
                ends = np.flatnonzero(message < 128)[: 3 if has_epochs else 1] + 1
                *header, body = np.split(message, ends)
                stamp, *epochs = (sum(int(byte & 127) << 7 * at for at, byte in enumerate(part)) for part in header)
                if endpoint["ledger"]["neighbours"][their_link] == number:
                    stage = endpoint["opened"] - 1 if stamp >= endpoint["opened"] else -2
                    rows.append((link, arrival, stamp, stage, *(epochs or (0, 0))))
                    bodies.append(body)
    if not rows:
        return {}
    columns = dict(zip(("link", "arrival", "stamp", "stage", "epoch", "their_epoch"), np.array(rows, np.int64).T))
    ends = offsets_of(np.array([len(body) for body in bodies]))
    return columns | {"frames": ends[:-1], "body": ends[:-1], "end": ends[1:], "bytes": np.concatenate(bodies)}


def _channel(old: State) -> State:
    kept = {name: old[name] for name in old.keys() & {"outgoing", "incoming", "newest", "loaded", "totals", "seen"}}
    if "loaded" not in old:
        # Version 1 kept mass in `outgoing` after it was sent.
        del kept["outgoing"]
    return kept | {"heard": old["heard_from"], "threshold": old["wire"][0], "backlog": old["wire"][1]}


def _plan(common: State) -> State:
    stopping = common["stopping"] and {name: common["stopping"][name] for name in _PROGRESS}
    judge = common["judge"]
    if "phase" not in judge:
        return {"stopping": stopping}
    cycles = {name: judge[name] for name in ("residual", "bound", "cycles", "sweeps", "sweeps_due", "penalty")}
    cycles |= {"stage": _global_stage(judge["began"]), "in_cycle": judge["in_cycle"] and judge["best"] < math.inf}
    return {"cycles": cycles, "global_step": {"stopping": None}, "stopping": stopping}


def _protocol(state: State, neighbours: int) -> State:
    """Aggregate goes on with a global step. In any other phase it starts the cycle again, as after lost memory."""
    if state.keys() == _POWER:
        return state | {"awaited": np.empty(0, bool)}
    if state.keys() in _GOSSIP:
        return state | {"held": np.empty(0)}
    if state.keys() == _PUSH:
        added = {"awaited": np.empty(0, bool), "around": np.zeros((neighbours, 3)), "teleport_scale": 1.0}
        return {name: state[name] for name in _PUSH - {"level"}} | added | {"signed": (0.0, 0.0)}
    if not _is_aggregate(state):
        return state
    return {
        **{name: state[name] for name in ("y", "r", "cycled", "group_values")},
        "best": state["best"][0],
        "solved_links": 0.0,
        "lost": state["phase"] != "global",
        "stage": _global_stage(state["began"]),
        "active": state["inner"] and _protocol(state["inner"], neighbours),
    }


def _global_stage(began: int) -> State:
    return {"name": "global step", "began": began, "final": False}


def _is_aggregate(state: State) -> bool:
    return state.keys() >= {"phase", "cycled", "group_values", "unheard", "inner"}
