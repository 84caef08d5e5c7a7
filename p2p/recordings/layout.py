"""Which columns of a trace hold what, and whether its rows are of contacts or of outages."""

from dataclasses import dataclass

from p2p.graph.tables.table import Table
from p2p.recordings.columns import STATES, Column, columns_of

_HEADERS = (
    "needs a header of source,target,start,end (outages of links), server,start,end (outages of servers) or time,a,b "
    "(contacts). A duration may stand for the end, or a status of up and down for both"
)


@dataclass
class Layout:
    ends: list[Column]  # one for a server, or two for a link
    start: Column
    end: Column | None = None
    length: Column | None = None
    status: Column | None = None
    kind: str | None = None  # as far as the headings say


def layout_of(table: Table) -> Layout:
    if not table.header:
        return _layout_with_no_header(table)
    by_role: dict[str | None, Column] = {}
    ignored = []
    for column in columns_of(table):
        role = "status" if column.role in (None, "up") and _holds_states(table, column) else column.role
        if role is None or role in by_role:
            ignored.append(column)
        by_role.setdefault(role, column)
    ends = next(([by_role[role] for role in roles] for roles in _ENDS if by_role.keys() >= set(roles)), None)
    start = by_role.get("start") or by_role.get("down") or by_role.get("time")
    end = by_role.get("end") or (by_role.get("up") if start is not by_role.get("time") else None)
    length, status = by_role.get("length"), by_role.get("status")
    if ends is None or start is None or not (end or length or status or len(ends) == 2):
        raise table.source.error(table.first_line, f"faults.trace: {_HEADERS}")
    used = [*ends, start, end, length, status]
    ignored += [column for column in by_role.values() if column not in used and column not in ignored]
    if doubtful := [column for column in ignored if column.role in ("start", "end", "time", "length", "up", "down")]:
        problem = f"faults.trace: it is unclear what the times in {doubtful[0].name!r} are; {_HEADERS}"
        raise table.source.error(table.first_line, problem)
    if ignored:
        table.source.note(f"ignored the columns {', '.join(table.name_of(column.place) for column in ignored)}")
    layout = Layout(ends, start, end, None if end else length, status)
    layout.kind = _kind_of(layout)
    return layout


_ENDS = (("source", "target"), ("first", "second"), ("server",))


def _holds_states(table: Table, column: Column) -> bool:
    cells = {cell.strip().lower() for cell in table.cells(column.place)}
    return len({STATES.get(cell) for cell in cells}) == 2 and cells <= STATES.keys()


def _kind_of(layout: Layout) -> str | None:
    start, has_span = layout.start, layout.end or layout.length
    if (
        said := start.kind
        or (layout.length and layout.length.kind)
        or (layout.end and layout.end.role == "end" and layout.end.kind)
    ):
        return said
    if len(layout.ends) == 1:
        return "outages"
    if not has_span or start.role == "time":
        return "contacts"
    # With `a` and `b`, spans are as often those of contacts.
    return "outages" if layout.ends[0].role == "source" else None


def _layout_with_no_header(table: Table) -> Layout:
    def columns(*places: int) -> list[Column]:
        return [Column(place, "", None) for place in places]

    if table.width == 5 and {cell.upper() for cell in table.cells(1)} == {"CONN"}:
        # The connection events of the ONE simulator.
        time, first, second, status = columns(0, 2, 3, 4)
        return Layout([first, second], time, status=status, kind="contacts")
    if table.width != 4 or not (table.is_numeric(2) and table.is_numeric(3)) or _holds_states(table, columns(3)[0]):
        raise table.source.error(table.first_line, f"faults.trace: {_HEADERS}")
    table.source.note("has no header, and was taken for source,target,start,end")
    source, target, start, end = columns(0, 1, 2, 3)
    return Layout([source, target], start, end, kind="outages")
