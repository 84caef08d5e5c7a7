"""The fast path for the commonest large input: two plain integers a line."""

import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from p2p.arrays import Array
from p2p.graph.tables.table import Table
from p2p.jit import kernel

_SPACE, _TAB, _NEWLINE, _HASH, _PERCENT, _ZERO = b" \t\n#%0"


def read_integer_pairs(table: Table) -> tuple[Array, Array, int] | None:
    """Return sources, targets and the number of comments, or None if any line is something else."""
    parts = []
    for part in integer_batches(table, min(4, os.cpu_count() or 1)):
        if part[2] < 0:
            return None
        parts.append(part)
    sources, targets, comments = zip(*parts)
    return np.concatenate(sources), np.concatenate(targets), sum(comments)


def integer_batches(table: Table, workers: int) -> Iterator[tuple[Array, Array, int]]:
    """Yield sources, targets and the number of comments, which is -1 if a line is something else."""
    running: deque[Future] = deque()
    first_line = table.first_line
    with ThreadPoolExecutor(workers) as pool:
        for chunk in table.source.text():
            start = 0
            while first_line > 1 and start < len(chunk):
                start, first_line = chunk.index(b"\n", start) + 1, first_line - 1
            running.append(pool.submit(_parse, np.frombuffer(chunk, np.uint8)[start:], ord(table.delimiter)))
            if len(running) > workers:
                yield running.popleft().result()
        yield from (future.result() for future in running)


@kernel()
def _parse(text: Array, delimiter: int) -> tuple[Array, Array, int]:
    """The last value is -1 at a line that the general reader must look at. `text` ends with a newline."""
    sources = np.empty(len(text) // 4, np.int32)
    targets = np.empty(len(text) // 4, np.int32)
    one, size = np.uint64(1), np.uint64(len(text))
    at, count, comments = np.uint64(0), 0, 0
    while at < size:
        while text[at] == _SPACE:
            at += one
        if text[at] == _NEWLINE or text[at] == _HASH or text[at] == _PERCENT:
            comments += text[at] != _NEWLINE
            while text[at] != _NEWLINE:
                at += one
            at += one
            continue
        for column in range(2):
            start, number = at, 0
            while np.uint8(text[at] - _ZERO) <= 9:
                number = 10 * number + (text[at] - _ZERO)
                at += one
            digits = at - start
            if digits == 0 or digits > 10 or number >= 2**31 or (digits > 1 and text[start] == _ZERO):
                return sources[:0], targets[:0], -1
            if column == 0:
                sources[count] = number
                if text[at] != delimiter and not (delimiter == _SPACE and text[at] == _TAB):
                    return sources[:0], targets[:0], -1
                at += one
            else:
                targets[count] = number
            while text[at] == _SPACE or (text[at] == _TAB and (column == 1 or delimiter == _SPACE)):
                at += one
        if text[at] != _NEWLINE:
            return sources[:0], targets[:0], -1
        at += one
        count += 1
    return sources[:count], targets[:count], comments
