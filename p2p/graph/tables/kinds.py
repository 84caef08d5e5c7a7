"""Which rows of a table are links: a crawler lists images and scripts too, and links that say nofollow."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from p2p.arrays import Array
from p2p.config.schema import GraphOptions
from p2p.errors import quoted, suggest
from p2p.graph.model import Provenance
from p2p.graph.tables.columns import Columns
from p2p.graph.tables.headings import heading
from p2p.graph.tables.opening import parts_of
from p2p.graph.tables.table import Table

_HYPERLINKS = {"hyperlink", "ahref", "anchor", "a", "href", "link", "text link"}
_RESOURCES = re.compile(
    r"\b(image|img|(java)?script|js|css|stylesheet|font|i?frame|swf|flash|video|audio|media|misc|amp|canonical"
    r"|redirect|hreflang|refresh|sitemap|rel (next|prev)|(fav)?icon|preload|prefetch)s?\b"
)
# What a column of each name holds for a link that is not to be followed.
_NOFOLLOW = {"follow": r"^(false|no|0|nofollow)$", "nofollow": r"^(true|yes|1|nofollow)$", "rel": r"\bnofollow\b"}


@dataclass
class RowFilter:
    kind: int | None
    kept_kinds: list[str] | None  # None keeps all
    reason: str
    nofollow: dict[int, str]

    @property
    def columns(self) -> list[int]:
        return [*([] if self.kind is None else [self.kind]), *self.nofollow]

    def apply(self, rows: Any, provenance: Provenance) -> tuple[Array, Array]:
        """Return which rows are links, and which run both ways."""
        kept, both_ways = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        if self.kind is not None:
            kinds = pc.utf8_lower(rows.column(self.kind))
            both_ways = np.array(pc.is_in(kinds, pa.array(["undirected", "mutual"])))
            if self.kept_kinds is not None:
                kept = np.array(pc.is_in(kinds, pa.array(self.kept_kinds, pa.string())))
                provenance.leave_out(self.reason, np.count_nonzero(~kept))
        for column, pattern in self.nofollow.items():
            unfollowed = kept & np.array(pc.match_substring_regex(rows.column(column), pattern, ignore_case=True))
            provenance.leave_out("nofollow", np.count_nonzero(unfollowed))
            kept &= ~unfollowed
        return kept, both_ways


def choose_rows(table: Table, columns: Columns, options: GraphOptions) -> RowFilter:
    nofollow = {}
    if options.nofollow == "drop":
        nofollow = {at: pattern for name, pattern in _NOFOLLOW.items() if (at := table.find([name])) is not None}
        if not nofollow:
            raise table.source.error(None, "--nofollow drop: needs a column called follow, nofollow or rel")
    wanted = [kind.lower() for kind in options.keep]
    if columns.kind is None and wanted:
        raise table.source.error(None, "--keep: no column is called type; name the kinds' column with --kind-column")
    if columns.kind is None or "all" in wanted:
        return RowFilter(columns.kind, None, "", nofollow)
    kinds: set[str] = set()
    for part in parts_of(table):
        for rows in part.batches([columns.kind]):
            kinds.update(pc.unique(pc.utf8_lower(rows.column(columns.kind))).to_pylist())
    for kind in wanted:
        if kind not in kinds:
            raise table.source.error(None, f"--keep: no row is of the kind {quoted(kind)}; {suggest(kind, kinds)}")
    if wanted:
        return RowFilter(columns.kind, wanted, "of a kind that --keep does not name", nofollow)
    resources = {kind for kind in kinds if _RESOURCES.search(kind)}
    if _lists_backlinks(table, columns, kinds):
        resources = {kind for kind in resources if not re.search(r"\b(image|img)\b", kind)}
    if resources and (kinds & _HYPERLINKS or any("://" in cell for cell in table.cells(columns.source))):
        kept = sorted((not _lists_backlinks(table, columns, kinds) and kinds & _HYPERLINKS) or kinds - resources)
        table.source.note(f"rows of the kinds {_listed(kinds - set(kept))} are no hyperlinks; --keep KIND chooses")
        return RowFilter(columns.kind, kept, "not a hyperlink", nofollow)
    if len(kinds - {"directed", "undirected", "mutual", ""}) > 1:
        table.source.note(f"rows of all the kinds {_listed(kinds)} count as links; --keep KIND chooses")
    return RowFilter(columns.kind, None, "", nofollow)


def _lists_backlinks(table: Table, columns: Columns, kinds: set[str]) -> bool:
    """There the kind is that of a link's anchor, so `image` is a link on a picture."""
    is_referring = table.header is not None and heading(table.header[columns.source]).startswith("referring")
    return is_referring or any(re.search(r"^text$|dofollow", kind) for kind in kinds)


def _listed(kinds: set[str]) -> str:
    return ", ".join(map(quoted, sorted(kinds)[:8])) + (" and more" if len(kinds) > 8 else "")
