"""A self-contained HTML page, and the files of its figures. Users' text is escaped here, and only here."""

import base64
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import matplotlib

from p2p.analysis.figures.style import Chart, Listing
from p2p.library.tables import put_csv

# Larger data goes only into the folder of figures.
_MOST_LINKED_BYTES = 20_000
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>p2p-pagerank report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1300px; margin: 0 auto; padding: 1em }
body { color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
h2 { border-bottom: 2px solid #0072B2; margin-top: 2em }
pre { background: #f4f4f4; padding: .5em .7em; white-space: pre-wrap; font-size: 13px; margin: .3em 0 }
summary { cursor: pointer; color: #0072B2; margin: .6em 0 }
.figures { display: flex; flex-wrap: wrap; gap: 1.5em; margin: 1em 0; align-items: flex-start }
figure { margin: 0; width: 480px; max-width: 100% } figure.wide { width: 720px } img { width: 100% }
figcaption, .aside { color: #555; font-size: 13px } .aside { margin: .3em 0 }
.warning { border-left: 4px solid #D55E00; padding-left: .6em }
.table { overflow-x: auto; margin: .5em 0 } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: right; overflow-wrap: normal }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 10em }
</style>
<h1>p2p-pagerank report</h1>
"""


class Page:
    def __init__(self, folder: Path | None) -> None:
        self.html, self.folder, self.count = [_HEAD], folder, 0
        self.files: dict[Path, bytes] = {}

    def add(self, tag: str, text: str, attributes: str = "") -> None:
        self.html.append(f"<{tag}{attributes}>{escape(text)}</{tag}>")

    def add_contents(self, titles: list[str]) -> None:
        items = (f'<li><a href="#part-{at}">{escape(title)}</a></li>' for at, title in enumerate(titles, 1))
        self.html.append(f"<nav><ol>{''.join(items)}</ol></nav>")

    @contextmanager
    def folded(self, title: str) -> Iterator[None]:
        self.html.append(f"<details><summary>{escape(title)}</summary>")
        yield
        self.html.append("</details>")

    def add_table(self, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
        lines = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
            for tag, row in [("th", header), *(("td", row) for row in rows)]
        )
        self.html.append(f'<div class="table"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>')

    def add_exhibits(self, prefix: str, exhibits: Iterable[Chart | Listing]) -> None:
        self.html.append('<div class="figures">')
        for exhibit in exhibits:
            name = f"{prefix}-{exhibit.name}"
            data = io.BytesIO()
            caption = escape(exhibit.caption)
            while self.folder and self.folder / f"{name}.csv" in self.files:
                name += "-again"
            put_csv(data, exhibit.data)
            if isinstance(exhibit, Chart):
                self._add_picture(exhibit, name)
            else:
                self.html.append("<figure>")
                self.add_table(exhibit.data, zip(*(map(_cell, column) for column in exhibit.data.values())))
            if data.tell() <= _MOST_LINKED_BYTES:
                caption += f' <a download="{escape(name)}.csv" href="{_embedded("text/csv", data.getvalue())}">CSV</a>'
            self.html.append(f"<figcaption>{caption}</figcaption></figure>")
            if self.folder:
                self.files[self.folder / f"{name}.csv"] = data.getvalue()
        self.html.append("</div>")

    def _add_picture(self, chart: Chart, name: str) -> None:
        self.count += 1
        # Text as text is a third of the size, but needs the reader's fonts. So files for print have outlines.
        with matplotlib.rc_context({"svg.fonttype": "none", "savefig.dpi": 150}):
            source = _embedded("image/svg+xml", _saved(chart, "svg"))
        wide = ' class="wide"' if chart.figure.get_figwidth() > 5 else ""
        self.html.append(f'<figure{wide}><img alt="{escape(chart.caption)}" src="{source}">')
        if self.folder:
            self.files |= {self.folder / f"{name}.{kind}": _saved(chart, kind) for kind in ("svg", "pdf", "png")}


def _cell(value: Any) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _saved(chart: Chart, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated: Any = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    chart.figure.savefig(buffer, format=kind, metadata=undated)
    return buffer.getvalue()
