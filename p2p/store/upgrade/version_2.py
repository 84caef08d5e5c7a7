"""What files of format version 2 hold, brought up to today's fields.

Their links promised when they would next speak, and their stop relied on that. So the stop starts afresh, from what
the root's plan had reached, and the messages in flight keep only their bodies.
"""

import numpy as np

from p2p.arrays import Array, State, offsets_of
from p2p.codec.encoding import read_number
from p2p.codec.header import HEADER, Framing, with_header

# Resuming puts the headers of the run itself in their place.
_FRAMING = Framing(stamps=True, flags=False, epochs=True, stages=True)
_KEPT_COLUMNS = ("epoch", "their_epoch", "stage")
# Of a channel of acknowledged changes. It numbered its states from 1.
_SENT, _SENT_BASE, _HEARD, _HEARD_BASE = range(4)


def upgrade_run(common: State) -> State:
    earlier = [[_ledger(ledger) for ledger in each] for each in common["earlier_ledgers"]]
    return common | {"solve": common["solve"] | {"control": None}, "earlier_ledgers": earlier}


def upgrade_server(old: State, round: int) -> State:
    endpoint = old["endpoint"]
    columns = {name: column for name, column in endpoint["links"].items() if name in _KEPT_COLUMNS}
    if "epoch" in columns and (columns["epoch"] > 0).any():
        columns["hails"] = np.ones(len(columns["epoch"]), np.int64)
    changes = (endpoint["channel"] or {}).get("changes", endpoint["channel"]) or {}
    note_size = changes["notes"].shape[1] if "counters" in changes else None
    channel = endpoint["channel"] and _channel(endpoint["channel"], columns, round)
    server = {name: old[name] for name in ("protocol", "plan", "remembered")} | {"member": None}
    server["links"] = {"columns": columns, "channel": channel, "outflow": endpoint.get("outflow")}
    network = {
        "ledger": _ledger(endpoint["ledger"]),
        "queue": _queue(endpoint["queue"], note_size),
        "framing": _FRAMING,
    }
    return server | {"network": network} | {name: old[name] for name in ("compute_seconds", "waiting_seconds")}


def _ledger(old: State) -> State:
    added = {name: np.zeros(len(old["neighbours"]), np.int64) for name in ("late", "recovery_messages")}
    return old | {"counts": old["counts"] | added}


def _channel(old: State, columns: dict[str, Array], round: int) -> State:
    """Add to `columns` what the link now keeps. Whatever may have been lost goes again."""
    channel = {name: value for name, value in old.items() if name not in ("newest", "flux")}
    columns["body_heard"] = np.array(old["newest"], np.int64)
    if "loaded" in old:
        channel["fresh"] = np.full(len(old["newest"]), old["loaded"][0])
    if "totals" in old:
        columns["body_news"] = np.full(len(old["newest"]), round)
    if "counters" in old:
        channel |= _acknowledged_changes(old["counters"].reshape(-1, 5), len(old["sent_states"]), columns)
    if "changes" in old:
        channel["changes"] = _channel(old["changes"], columns, round)
    return channel


def _acknowledged_changes(numbers: Array, kept: int, columns: dict[str, Array]) -> State:
    """No state had a number above its round, so the numbers can serve as stamps."""
    sent, sent_base, heard, heard_base = (numbers[:, at] for at in (_SENT, _SENT_BASE, _HEARD, _HEARD_BASE))
    columns |= {"body_news": sent, "body_confirmed": sent_base, "body_heard": heard}

    def stamps(newest: Array) -> Array:
        return np.maximum(newest[:, None] - (newest[:, None] - np.arange(kept)) % kept, 0)

    counters = np.column_stack([sent, sent_base, sent - sent_base, heard, heard_base]).ravel()
    return {"counters": counters, "sent_stamps": stamps(sent), "heard_stamps": stamps(heard)}


def _queue(old: dict[str, Array], note_size: int | None) -> dict[str, Array]:
    """With `note_size`, a body has the number of its state, how far back its base is, and an acknowledgement."""
    if not old:
        return {}
    headers, messages = np.zeros(len(old["link"]), HEADER), []
    for name in ("stamp", *_KEPT_COLUMNS):
        headers[name] = old[name]
    # Version 1 marked the bodies of a past stage with -2.
    headers["stage"] = headers["stage"].clip(-1)
    for header, start, end in zip(headers, old["body"], old["end"]):
        body = old["bytes"][start:end]
        if note_size is not None and len(body):
            header["stamp"], after_state = read_number(body, note_size)
            _, after_base = read_number(body, after_state)
            _, changes = read_number(body, after_base)
            body = np.concatenate([body[:note_size], body[after_state:after_base], body[changes:]])
        messages.append(with_header(header, body, _FRAMING))
    ends = offsets_of(np.array([len(message) for message in messages]))
    columns = {
        "link": old["link"],
        "sent": old["stamp"],
        "arrival": old["arrival"],
        "start": ends[:-1],
        "end": ends[1:],
    }
    return columns | {"time": old.get("time", np.zeros(len(messages))), "bytes": np.concatenate(messages)}
