"""Grouping pages by the host and directories of their URLs."""

import re

import numpy as np

from p2p.arrays import Array, Runs
from p2p.graph.names import Names
from p2p.jit import kernel

_URL = re.compile(r"([a-z][a-z0-9+.-]*:)?//|([\w-]+\.)+[^\W\d][\w-]+\.?(:\d+)?([/?#]|$)", re.IGNORECASE)
_SLASH, _COLON, _QUERY, _FRAGMENT, _AT, _DOT = b"/:?#@."


def look_like_urls(names: Names) -> bool:
    sample = [names[page] for page in np.linspace(0, len(names) - 1, min(len(names), 101)).astype(int)]
    return 2 * sum(bool(_URL.match(name)) for name in sample) > len(sample)


def url_groups(names: Names, depth: int) -> Runs:
    """Number the groups of pages that share a host and their first `depth` directories."""
    keys, starts = [], []
    for start, batch in names.batches():
        # Pages of a group mostly follow each other, so sorting runs is far cheaper than sorting pages.
        runs = Runs.of(_prefix_hashes(np.require(batch.text, requirements="W"), batch.offsets, depth))
        keys.append(runs.values)
        starts.append(start + runs.bounds[:-1])
    return Runs(np.concatenate([*starts, [len(names)]]), number_in_order(np.concatenate(keys)))


def url_hashes(names: Names, depth: int) -> Array:
    """Return a number for each page, which is the same within such a group."""
    return _prefix_hashes(np.require(names.text[:], requirements="W"), names.offsets[:], depth)


def number_in_order(keys: Array) -> Array:
    """Replace keys by 0, 1, 2... in order of first appearance."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first)).astype(np.int32)[inverse]


@kernel()
def _host_span(url: Array) -> tuple[int, int, int]:
    """Return where the host starts and ends, without user or default port, and where the path starts."""
    start = 0
    for at in range(len(url) - 1):
        if url[at] == _SLASH:
            if url[at + 1] == _SLASH and (at == 0 or url[at - 1] == _COLON):
                start = at + 2
            break
    scheme_length = start - 3
    path = start
    while path < len(url) and url[path] != _SLASH and url[path] != _QUERY and url[path] != _FRAGMENT:
        if url[path] == _AT:
            start = path + 1
        path += 1
    colon, port = path - 1, 0
    while colon > start and 48 <= url[colon] <= 57:
        colon -= 1
    end = path
    if colon > start and url[colon] == _COLON:
        for at in range(colon + 1, path):
            port = 10 * port + url[at] - 48
        # The scheme's length tells http from https; with no scheme, either port is a default.
        if port == 0 or (port == 80 and scheme_length != 5) or (port == 443 and scheme_length != 4):
            end = colon
    if end > start and url[end - 1] == _DOT:
        end -= 1
    return start, end, path


@kernel()
def _prefix_hashes(text: Array, offsets: Array, depth: int) -> Array:
    """Return a 64-bit FNV-1a hash of each URL's lower-case host and first directories."""
    hashes = np.empty(len(offsets) - 1, np.uint64)
    prime = np.uint64(0x100000001B3)
    for page in range(len(hashes)):
        url = text[offsets[page] : offsets[page + 1]]
        start, end, path = _host_span(url)
        running = np.uint64(0xCBF29CE484222325)
        for byte in url[start:end]:
            running = (running ^ np.uint64(byte + 32 if 65 <= byte <= 90 else byte + 0)) * prime
        hashes[page] = running
        slashes = 0
        for byte in url[path:]:
            if slashes > depth or byte == _QUERY or byte == _FRAGMENT:  # noqa: SIM109
                break
            running = (running ^ np.uint64(byte)) * prime
            if byte == _SLASH:
                slashes += 1
                if slashes > 1:
                    hashes[page] = running
    return hashes
