"""State of format version 1, brought up to the fields of `state`. Files are never changed in place."""

import math

import numpy as np

from p2p.arrays import State

# The fields of power and of push.
_WARM_STARTERS = [{"x", "last_step"}, {"pushed", "r", "mass", "inflow", "level"}]
_PROGRESS = ("tolerance", "threshold", "not_before", "pause", "best_estimate", "improved_in", "best_error", "fruitless")


def upgrade_run(common: State, version: int) -> State:
    if version > 1:
        return common
    solve = {name: common[name] for name in ("round", "seconds", "estimate", "measured_bytes", "earlier_traffic")}
    solve["checked_round"], solve["checked_error"] = common["last_check"]
    return {
        **{name: common[name] for name in ("servers", "problem", "digests", "earlier_ledgers")},
        "solve": solve | {"plan": _plan(common), "sampled_round": common["sampled"]},
        "deaths": [dict(zip(("server", "restored", "reached"), death)) for death in common["deaths"]],
    }


def upgrade_server(server: State, version: int) -> State:
    if version > 1:
        return server
    protocol, endpoint = _protocol(server["protocol"]), server["endpoint"]
    if _is_aggregate(server["protocol"]) and protocol["lost"]:
        endpoint = endpoint | {"channel": None}
    return {
        "protocol": protocol,
        "endpoint": endpoint,
        "remembered": server["remembered"] and _protocol(server["remembered"]),
        "compute_seconds": server["seconds"][0],
        "waiting_seconds": server["seconds"][1],
    }


def _plan(common: State) -> State:
    stopping = common["stopping"] and {name: common["stopping"][name] for name in _PROGRESS}
    judge = common["judge"]
    if "phase" not in judge:
        return {"stopping": stopping}
    cycles = {name: judge[name] for name in ("residual", "bound", "cycles", "sweeps", "sweeps_due", "penalty")}
    cycles |= {"stage": _global_stage(judge["began"]), "in_cycle": judge["in_cycle"] and judge["best"] < math.inf}
    return {"cycles": cycles, "global_step": {"stopping": None}, "stopping": stopping}


def _protocol(state: State) -> State:
    """Aggregate goes on with a global step. In any other phase it starts the cycle again, as after lost memory."""
    if state.keys() in _WARM_STARTERS:
        return state | {"awaited": np.empty(0, bool)}
    if not _is_aggregate(state):
        return state
    return {
        **{name: state[name] for name in ("y", "r", "cycled", "group_values")},
        "best": state["best"][0],
        "lost": state["phase"] != "global",
        "stage": _global_stage(state["began"]),
        "active": state["inner"] and _protocol(state["inner"]),
    }


def _global_stage(began: int) -> State:
    return {"name": "global step", "began": began, "final": False}


def _is_aggregate(state: State) -> bool:
    return state.keys() >= {"phase", "cycled", "group_values", "unheard", "inner"}
