"""What people call their columns."""

import re


def heading(text: str) -> str:
    """Reduce a column's name to what matters: `Source URL`, `source_url` and `SourceURL` are one."""
    return re.sub(r"[\W_]+", "", text.lower())


_SUFFIXES = ("", "id", "url", "node", "nodeid", "page", "pageurl", "journal")


def _spellings(*stems: str) -> list[str]:
    return [stem + suffix for stem in stems for suffix in _SUFFIXES]


# The words for the two ends of a link that go together, the most telling first.
# A crawler export has a destination and a target, and its target is the HTML attribute.
END_NAMES = [
    (_spellings(*sources.split()), _spellings(*targets.split()))
    for sources, targets in (
        ("source src", "destination target dst dest tgt"),
        ("from", "to"),
        ("citing", "cited"),
        ("origin referring", "destination target dst dest linkurl"),
        ("node1", "node2"),
        ("start", "end"),
    )
]
SOURCE_NAMES = [name for sources, _ in END_NAMES for name in sources]
TARGET_NAMES = [name for _, targets in END_NAMES for name in targets]
WEIGHT_NAMES = ["weight", "weights", "edgeweight", "w", "count", "citations", "value"]
KIND_NAMES = ["type", "linktype"]
# pandas, R and Polars, on saving a table's row numbers or on reading them back.
INDEX_NAMES = ["", "unnamed0", "index", "level0", "indexlevel0", "rownr", "rowid", "rownames"]

ID_NAMES = ["id", "pageid", "nodeid"]
LABEL_NAMES = ["url", "name", "label", "address", "title"]
KEY_NAMES = ["page", "agent", "journal", "node", "vertex", *ID_NAMES, *LABEL_NAMES, "seed", "seeds", "pages", "index"]


def is_time(name: str) -> bool:
    return bool(re.fullmatch(r".*(time|timestamp|date)|t|ts|year|day|epoch|when|created(at)?", heading(name)))
