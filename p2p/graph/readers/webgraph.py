"""WebGraph's BV format (Boldi and Vigna, 2004), in which the large public crawls come.

The `webgraph` package needs an offsets file that downloads lack, and hands over one link at a time.
"""

import os
import re

import numpy as np

from p2p.arrays import Array, runs_of
from p2p.config.schema import GraphOptions
from p2p.graph.limits import check_declared
from p2p.graph.model import LinkList, Provenance
from p2p.graph.names import Names
from p2p.graph.source import Source
from p2p.jit import kernel

_NUMBERS = ("nodes", "arcs", "windowsize", "minintervallength", "zetak")
# What reading past the end gives: too large for any count or gap, and too small to overflow.
_BROKEN = 1 << 40


def read_webgraph(source: Source, options: GraphOptions, provenance: Provenance) -> LinkList:
    stem = os.path.splitext(source.path)[0]
    described = Source(f"{stem}.properties")
    stream = Source(f"{stem}.graph")
    properties = dict(re.findall(r"(?m)^(\w+) *= *(.*?) *$", b"".join(described.text()).decode()))
    if properties.get("compressionflags") or properties.get("endianness", "big") != "big":
        raise described.error(None, "the graph has codes or a byte order of its own; compress it with the defaults")
    properties.setdefault("zetak", "3")
    for key in _NUMBERS:
        if not re.fullmatch(r"[0-9]{1,12}", properties.get(key, "")):
            raise described.error(None, f"not the properties of a BV graph: no number for {key}")
    pages, link_count, window, shortest_interval, zeta = (int(properties[key]) for key in _NUMBERS)
    check_declared(pages, described.path, link_count)
    offsets = np.zeros(pages + 1, np.int64)
    targets = np.empty(link_count, np.int32)
    bits = np.frombuffer(b"".join(stream.blocks()), np.uint8)
    decoded = _decode(bits, window, shortest_interval, zeta, offsets, targets)
    if decoded < pages or offsets[-1] != link_count:
        raise stream.error(None, f"truncated or damaged at page {decoded:,}, or not the graph of {described.path}")
    provenance.reading = "links from each page to its successors"
    return LinkList(Names.of_numbers(np.arange(pages)), runs_of(offsets), targets)


@kernel()
def _bits(stream: Array, at: int, count: int) -> tuple[int, int]:
    """Like each reader of a code, return the number, and the position after it."""
    if count > 38 or at + count > 8 * len(stream):
        return _BROKEN, at
    number = 0
    for position in range(at, at + count):
        number = 2 * number + (stream[position >> 3] >> (7 - (position & 7)) & 1)
    return number, at + count


@kernel()
def _unary(stream: Array, at: int) -> tuple[int, int]:
    for position in range(at, 8 * len(stream)):
        if stream[position >> 3] >> (7 - (position & 7)) & 1:
            return position - at, position + 1
    return _BROKEN, at


@kernel()
def _gamma(stream: Array, at: int) -> tuple[int, int]:
    length, at = _unary(stream, at)
    rest, at = _bits(stream, at, length)
    return (_BROKEN if rest == _BROKEN else (1 << length) + rest - 1), at


@kernel()
def _zeta(stream: Array, at: int, k: int) -> tuple[int, int]:
    groups, at = _unary(stream, at)
    rest, at = _bits(stream, at, min(groups, 64) * k + k - 1)
    if rest == _BROKEN:
        return _BROKEN, at
    lowest = 1 << groups * k
    if rest < lowest:
        return lowest + rest - 1, at
    last, at = _bits(stream, at, 1)
    return 2 * rest + last - 1, at


@kernel()
def _signed(number: int) -> int:
    return -(number + 1) // 2 if number % 2 else number // 2


@kernel()
def _decode(stream: Array, window: int, shortest_interval: int, k: int, offsets: Array, targets: Array) -> int:
    """A page copies links from an earlier one, then has intervals, then gaps. Return the pages that are sound."""
    pages, at = len(offsets) - 1, 0
    for page in range(pages):
        degree, at = _gamma(stream, at)
        filled, end = offsets[page], offsets[page] + degree
        if end > len(targets):
            return page
        offsets[page + 1], back = end, 0
        if degree and window:
            back, at = _unary(stream, at)
        if back > min(page, window):
            return page
        if back:
            blocks, at = _gamma(stream, at)
            model, model_end = offsets[page - back], offsets[page - back + 1]
            # Blocks are copied and skipped in turn. The last is the rest of the earlier page's links.
            for block in range(blocks + 1):
                length = model_end - model
                if block < blocks:
                    length, at = _gamma(stream, at)
                    length += block > 0
                if model + length > model_end or (block % 2 == 0 and filled + length > end):
                    return page
                if block % 2 == 0:
                    for step in range(length):
                        targets[filled + step] = targets[model + step]
                    filled += length
                model += length
        if filled < end and shortest_interval:
            intervals, at = _gamma(stream, at)
            start = page
            for interval in range(intervals):
                gap, at = _gamma(stream, at)
                length, at = _gamma(stream, at)
                start = start + (gap + 1 if interval else _signed(gap))
                length = length + shortest_interval
                if start < 0 or start + length > pages or filled + length > end:
                    return page
                for step in range(length):
                    targets[filled + step] = start + step
                filled, start = filled + length, start + length
        target = page
        for link in range(filled, end):
            gap, at = _zeta(stream, at, k)
            target += gap + 1 if link > filled else _signed(gap)
            if not 0 <= target < pages:
                return page
            targets[link] = target
        if filled > offsets[page]:
            targets[offsets[page] : end].sort()
    return pages
