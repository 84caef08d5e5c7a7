"""What the columns of a trace, a map or a file of changes mean. This is the only place that knows their headings."""

import re
from itertools import pairwise
from typing import NamedTuple

from p2p.graph.source import Source
from p2p.graph.tables.headings import heading
from p2p.graph.tables.numbers import is_number
from p2p.graph.tables.opening import open_table
from p2p.graph.tables.table import Table

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_UNITS = {
    "ns": "ns nsec nanos nanosecond",
    "us": "us µs μs usec micros microsecond",
    "ms": "ms msec millis millisecond",
    "s": "s sec second",
    "minutes": "min minute",
    "hours": "h hr hour",
    "days": "d day",
    "rounds": "round step tick slot",
}
UNIT_OF = {word + plural: unit for unit, words in _UNITS.items() for word in words.split() for plural in ("", "s")}

# Each role, and the words that give it. `first` and `second` are ends whose names say nothing of direction.
_ROLES = {
    "bandwidth": "bandwidth throughput capacity rate speed bw",
    "one way": "oneway owd",
    "round trip": "rtt roundtrip ping",
    "latency": "latency delay",
    "length": "duration length len dur downtime uptime",
    "status": "status state event action",
    "start": "start begin onset since started starts",
    "end": "end stop until finish ended ends",
    "source": "source src from sender origin",
    "target": "target dst dest destination to receiver",
    "first": "a i u 1 node1 id1 host1 server1",
    "second": "b j v 2 node2 id2 host2 server2",
    "down": "down failed failure",
    "up": "up repaired repair restored recovered",
    "time": "time t timestamp ts date datetime when times",
    "server": "server node host rank machine",
}
_KINDS = {
    "contacts": "contact contacts meeting encounter connection connected up uptime available online",
    "outages": "outage outages down downtime failure fault crash offline",
}
_WORDS = {word for words in _ROLES.values() for word in words.split()} | set(UNIT_OF)
# A row with one of these is a header. The other words may be the names of servers, or their states.
_OF_HEADERS = [
    word for role, words in _ROLES.items() if role not in ("first", "second", "down", "up") for word in words.split()
]
STATES = {
    **dict.fromkeys("up 1 1.0 true on online ok connect connected available repaired restored".split(), True),  # noqa: SIM905
    **dict.fromkeys("down 0 0.0 false off offline fail failed disconnect disconnected unavailable".split(), False),  # noqa: SIM905
}
# The headings of the column that says how a link changes, and the words in it.
CHANGE_NAMES = "change changetype op operation action event edit diff kind type status".split()  # noqa: SIM905
ADD, REMOVE, REWEIGHT = range(3)
CHANGES = {
    **dict.fromkeys("add added + insert inserted create created new".split(), ADD),  # noqa: SIM905
    **dict.fromkeys("remove removed - \u2212 delete deleted del rm drop dropped".split(), REMOVE),  # noqa: SIM905
    **dict.fromkeys("reweight reweighted set update updated".split(), REWEIGHT),  # noqa: SIM905
}
_RATE = re.compile(
    r"(?:^|[^a-z])([kmg]?)(bits?|bytes?|b)[ _]*(?:ps|/ ?s(?:ec)?|per[ _]*s(?:ec(?:ond)?)?)?(?![a-z])", re.I
)


class Column(NamedTuple):
    place: int
    name: str
    role: str | None
    unit: str | None = None  # of time
    kind: str | None = None  # whether its name speaks of contacts or of outages
    bits_a_second: float | None = None


def open_recording(source: Source) -> Table:
    table = open_table(source, [_OF_HEADERS])
    numbers = sum(map(is_number, table.header or []))
    # Above a matrix, all but the corner may be numbers. Any other row with a number is data, whatever its words.
    if table.header and table.header[0] and 0 < numbers < len(table.header) - 1:
        return open_table(source, [_OF_HEADERS], header="no")
    return table


def columns_of(table: Table) -> list[Column]:
    """Return the meaning of each column that has a heading. A data frame's row labels have none."""
    columns = [meaning_of(place, name) for place, name in enumerate(table.header or [])]
    return columns[1:] if table.has_index and table.counts_rows(0) else columns


def meaning_of(place: int, name: str) -> Column:
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
    if (rate := _RATE.search(name)) and (rate[1] or len(rate[0].strip(" _(")) > 1):
        bits = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}[rate[1].lower()]
        # MBPS is too often typed for Mbps to be taken for bytes.
        in_bytes = rate[2].lower().startswith("byte") or (rate[2] == "B" and not name.isupper())
        return Column(place, name, "bandwidth", bits_a_second=bits * (8 if in_bytes else 1))
    # `one_way`, `round_trip` and `startday` are each one word, or two.
    joined = [first + second for first, second in pairwise(words) if first + second in _WORDS]
    glued = re.fullmatch(r"(start|begin|end|stop|down|up|rtt|time)(.+)", heading(name))
    words += list(glued.groups()) if glued and len(words) == 1 and glued[2] in _WORDS else []
    units = [UNIT_OF[word] for word in words if word in UNIT_OF and "roundtrip" not in joined[: word == "round"]]
    role = next((role for role, known in _ROLES.items() if {*words, *joined} & set(known.split())), None)
    if role in ("source", "target") and (units or "time" in words):
        role = "start" if role == "source" else "end"
    kind = next((kind for kind, known in _KINDS.items() if set(words) & set(known.split())), None)
    is_only_a_unit = role is None and len(words) == len(units) == 1
    return Column(place, name, "time" if is_only_a_unit else role, units[-1] if units else None, kind)
