"""Summaries for people."""

from typing import Any

from p2p.errors import counted

Summary = dict[str, Any]
_LISTED_SERVERS = 16


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def _printable(text: str) -> str:
    """A name must not drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _lines(rows: list[tuple[str, str]]) -> list[str]:
    return [f"{label:<13}{_printable(value)}" for label, value in rows]


def _number(value: Any, digits: int = 3) -> str:
    if isinstance(value, list):
        return " ".join(_number(item, digits) for item in value[:8]) + (" ..." if len(value) > 8 else "")
    return "none" if value is None else f"{value:.{digits}g}"


def remarks(summary: Summary) -> list[str]:
    labelled = [("warning", summary.get("caveats", [])), ("note", summary["notes"])]
    return [f"{label}: {_printable(remark)}" for label, found in labelled for remark in found]


def _read(read: Summary) -> list[tuple[str, str]]:
    nouns = {"pages": "page", "links": "link", "duplicates": "duplicate", "self_loops": "self-loop"}
    nouns |= {"dangling": "dangling page", "back_links": "added back link"}
    counts = ", ".join(counted(read[key], noun) for key, noun in nouns.items() if key in read)
    left_out = [("left out", f"{counted(rows, 'row')}: {why}") for why, rows in read["left_out"].items()]
    reading = [("read as", read["reading"])] if read.get("reading") else []
    return [("graph", f"{read['format']}: {counts}"), *reading, *left_out]


def _outcome(summary: Summary) -> list[tuple[str, str]]:
    if summary["converged"]:
        ending = "converged"
    else:
        ending = "tolerance NOT reached" if summary["tolerance"] else "no tolerance asked"
    effort = f"{counted(summary['rounds'], 'round')} in {summary['solve_seconds']:.3g} s"
    if "cycles" in summary:
        effort += f", {counted(summary['cycles'], 'cycle')}, {counted(summary['plain_sweeps'], 'plain sweep')}"
    rows = [("protocol", f"{summary['protocol']}, {summary['schedule']}: {ending}, {effort}")]
    if summary["problem"] == "pagerank":
        measured = f"; {_number(summary['error'])} against a central solve" if "error" in summary else ""
        certified = f"certified by the {summary.get('certified_by', 'servers')}"
        return [*rows, ("error bound", f"{_number(summary['error_bound'])} (L1, {certified}){measured}")]
    values = {"agreed value": "agreed_value", "theory gives": "predicted_value", "initial mean": "initial_mean"}
    rows.append(("spread", f"{_number(summary['spread'])} (measured by the {summary.get('certified_by', 'servers')})"))
    if "honest_agents" in summary:
        rows.append(("", f"this, and what follows, is of the {counted(summary['honest_agents'], 'honest agent')}"))
    if summary["agreed_value"] is None:
        rows.append(("agents' mean", f"{_number(summary.get('final_mean'), 12)}; they have not agreed"))
    rows += [(label, _number(summary[key], 12)) for label, key in values.items() if summary.get(key) is not None]
    if "target_error" in summary:
        rows.append(("target error", f"{_number(summary['target_error'])}, for the farthest agent"))
    elif "mean_shift" in summary:
        rows.append(("mean moved", f"by {_number(summary['mean_shift'])}; --target mean would hold the run to it"))
    if "rows_sum_to_one" in summary:
        sums = (f"{side} {'' if summary[f'{side}_sum_to_one'] else 'do NOT '}sum to 1" for side in ("rows", "columns"))
        modulus = _number(summary["second_largest_modulus"], 6)
        rows.append(("matrix", f"{', '.join(sums)}; second largest modulus {modulus}"))
    return rows


def _aggregation(summary: Summary) -> list[tuple[str, str]]:
    rows = [
        (f"level {at + 1}", f"{counted(level['groups'], 'group')}, {level['single_groups']:,} of them single; "
         f"its local step sent {size(level['bytes'])}")
        for at, level in enumerate(summary["levels"])
    ]  # fmt: skip
    if step := summary["stages"].get("global step"):
        rows.append(("global step", f"{counted(step['rounds'], 'round')}, {size(step['bytes'])}"))
    keys = ("delta", "a_priori_bound", "pearson", "spearman", "slope")
    found = [f"{key.replace('_', ' ')} {_number(summary[key], 4)}" for key in keys if summary.get(key) is not None]
    operations = ", ".join(f"{key} {summary['operations'][key]:,}" for key in ("global", "local", "original"))
    found.append(f"negative entries {summary['negative_entries']:,}")
    return [*rows, ("measures", ", ".join(found)), ("operations", operations)]


def _traffic(summary: Summary) -> list[tuple[str, str]]:
    wire = summary["wire_bytes"]
    busiest_wire = summary["busiest_wire_bytes"]
    each = f"{size(wire / summary['servers'])} a rank, {size(busiest_wire)} from the busiest"
    if (most_received := summary.get("busiest_received_wire_bytes")) is not None:
        each += f", {size(most_received)} to the busiest"
    rows = [("on the wire", f"{size(wire)}: {each}; headers and lost messages included")]
    payload = f"{size(summary['bytes'])} in {counted(summary['messages'], 'message')}"
    rows.append(("payload", f"{payload}; {size(summary['reliable_bytes'])} of it for stop tests and checks"))
    if "slot_list_bytes" in summary:
        rows.append(("slot lists", f"{size(summary['slot_list_bytes'])} more, once, while loading"))
    if summary["dropped"] or summary["duplicated"] or summary["recovery_bytes"]:
        fates = ", ".join(f"{summary[key]:,} {key}" for key in ("attempted", "dropped", "duplicated", "delivered"))
        rows.append(("messages", fates))
        recovery = size(summary.get("recovery_wire_bytes") or summary["recovery_bytes"])
        rows.append(("", f"{size(summary['dropped_bytes'])} dropped; {recovery} on the wire was for recovery"))
    if summary.get("late") and summary["schedule"] == "lockstep":
        rows.append(("late", f"{counted(summary['late'], 'message')} came in a later round than they were sent in"))
    if summary.get("pacing_bytes"):
        rows.append(("pacing", f"{size(summary['pacing_bytes'])} more between ranks, which stands in for a clock"))
    by_server = list(zip(summary["wire_bytes_by_server"], summary["messages_by_server"]))
    busiest = sorted(range(len(by_server)), key=lambda server: -by_server[server][0])[:_LISTED_SERVERS]
    for server in sorted(busiest):
        sent, messages = by_server[server]
        rows.append((f"  rank {server}", f"{size(sent):>8} on the wire, {counted(messages, 'message')} handed to MPI"))
    if len(by_server) > len(busiest):
        rows.append(("", f"these are the busiest of {len(by_server):,}; the run file has all"))
    if None in summary["estimated_seconds"].values():
        return rows
    times = ", ".join(
        f"{_number(seconds)} s on a {name.upper()}" for name, seconds in summary["estimated_seconds"].items()
    )
    return [*rows, ("estimate", f"communication alone would take about {times}")]


def _network_time(summary: Summary) -> list[tuple[str, str]]:
    if summary.get("network_seconds") is None:
        return []
    split = ", ".join(f"{seconds:.3g} s {doing}" for doing, seconds in summary["network_time"].items())
    rows = [
        ("network time", f"{summary['network_seconds']:.4g} s on the virtual clock; the mean server spends {split}")
    ]
    if link := summary.get("slowest_link"):
        places = summary["network_places"]
        source, target = (f"{link[end]} ({places[link[end]]})" if places else link[end] for end in ("source", "target"))
        rows.append(("slowest link", f"from server {source} to {target}, which waited {link['seconds']:.3g} s for it"))
    return rows


def _recordings(summary: Summary) -> list[tuple[str, str]]:
    rows = []
    if trace := summary.get("trace"):
        step = "times are rounds" if trace["unit"] == "rounds" else f"a round is {trace['step']:g} {trace['unit']}"
        down = f"{trace['of']} are down {trace['down_share']:.2%} of its {counted(trace['rounds'], 'round')}"
        rows.append(("trace", f"{trace['kind']} of {trace['of']}; {step}; {down}"))
    if found := summary.get("map"):
        latencies = f"one way, {found['least_latency'] * 1e3:.3g} to {found['greatest_latency'] * 1e3:.3g} ms"
        rows.append(("map", f"{found['kind']} in {found['unit']}; {latencies}"))
    return rows


def _what_changed(summary: Summary) -> list[tuple[str, str]]:
    rows = []
    for each in summary.get("changes", []):
        counts = ", ".join(f"{each[key]:,} {key}" for key in ("added", "removed", "reweighted"))
        step = f"; a round is {each['step']:g} {each['unit']}" if each["unit"] not in (None, "rounds") else ""
        pages = counted(each["new_pages"], "new page")
        rows.append(("changes", f"links {counts}; {pages}; the last in round {each['last_round']:,}{step}"))
    for each in summary.get("given_up", [])[:_LISTED_SERVERS]:
        back = f", and back in round {each['returned']:,}" if each["returned"] else ""
        rows.append(("given up", f"server {each['server']} in round {each['round']:,}{back}"))
    if summary.get("absent_pages"):
        rows.append(("absent", f"{counted(summary['absent_pages'], 'page')} at the end, with NaN for a value"))
    for side in summary.get("sides", []):
        (name,) = side.keys() - {"servers"}
        rows.append(("side", f"servers {_number(side['servers'], 6)}: {name.replace('_', ' ')} {_number(side[name])}"))
    return rows


def describe_run(summary: Summary) -> str:
    cut = f"{summary['links_cut']:,} links cut ({summary['links_cut'] / max(summary['links'], 1):.1%})"
    balance = f"heaviest load {summary['load_imbalance']:.2f} times the mean"
    rows = [*_read(summary["read"]), ("servers", f"{summary['servers']} ({summary['transport']}), {cut}, {balance}")]
    rows += (
        _recordings(summary)
        + _what_changed(summary)
        + _outcome(summary)
        + (_aggregation(summary) if "levels" in summary else [])
    )
    metrics = {key.removeprefix("metric_"): value for key, value in summary.items() if key.startswith("metric_")}
    rows += [("metric", f"{name} {_number(value, 6)}") for name, value in metrics.items()]
    rows += _traffic(summary) if summary["servers"] > 1 else []
    rows += _network_time(summary)
    rows += [
        ("" if at else "top pages", f"{entry['value']:.8f}  {entry['page']}")
        for at, entry in enumerate(summary.get("top", []))
    ]
    return "\n".join([*_lines([*rows, ("wrote", summary["out"])]), *remarks(summary)])


def describe_prepared(written: Summary) -> str:
    return "\n".join([*_lines([*_read(written["read"]), ("wrote", written["out"])]), *remarks(written)])


def describe_journals(table: dict[str, Any], summary: Summary) -> str:
    rows = [("citations", f"read as {summary['orientation']}; self-citations removed"), *_outcome(summary)]
    rows.append(("top journals", "Eigenfactor  Article Influence"))
    best = list(zip(table["eigenfactor"], table["article_influence"], table["journal"]))[:10]
    rows += [("", f"{score:11.4f}  {influence:17.4f}  {name}") for score, influence, name in best]
    return "\n".join([*_lines([*rows, ("wrote", summary["out"])]), *remarks(summary)])


def describe_sweep(outcome: Summary) -> str:
    counts = ", ".join(f"{outcome[key]} {key}" for key in ("ran", "skipped", "failed", "left"))
    rows = [("points", f"{outcome['points']}: {counts}"), ("wrote", outcome["table"])]
    if outcome["report"]:
        rows.append(("wrote", outcome["report"]))
    return "\n".join(_lines(rows) + remarks(outcome))


def describe_mpi(vendor: str, version: tuple[int, ...], library: str, found: Summary) -> str:
    speed = f"{found['latency'] * 1e6:.0f} microseconds a hop, {size(found['bandwidth'])}/s"
    rows = [("library", f"{vendor} {'.'.join(map(str, version))}, {library}")]
    rows += [("host", f"{host}: {counted(ranks, 'rank')}") for host, ranks in found["hosts"].items()]
    rows.append(("messages", f"arrived intact; {speed}" if found["intact"] else "arrived DAMAGED"))
    survives = vendor == "Open MPI" and version >= (5,)
    return "\n".join(_lines([*rows, ("--survive", "available" if survives else "needs Open MPI 5")]))
