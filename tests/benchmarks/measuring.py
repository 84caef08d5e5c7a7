import statistics
import subprocess
import time

import h5py
import numpy as np
import pyarrow as pa
from pyarrow import csv

from tests.helpers import crawl, data


def crawls():
    small = {name: crawl(name) for name in ("harvard500", "hollins", "slovenia-strong")}
    packed = {"uk-1996-hosts": "web/uk-1996-hosts.csv.gz", "cnr-2000": "web/cnr-2000.links.tsv.gz"}
    return small | {name: {"graph": data(path)} for name, path in packed.items()}


def timed(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def seconds_of_command(command):
    return timed(lambda: subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL))


def medians(contenders, repeats):
    """Each contender returns its seconds. They take turns, so that a slow spell of the machine hits all."""
    laps = [[contender() for contender in contenders.values()] for _ in range(repeats)]
    return dict(zip(contenders, map(statistics.median, zip(*laps))))


def show(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def edges_of(prepared):
    with h5py.File(prepared) as file:
        offsets, targets = file["links/offsets"][()], file["links/targets"][()]
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets)), targets


def weights_of(prepared):
    with h5py.File(prepared) as file:
        return file["links/weights"][()] if "links/weights" in file else np.empty(0)


def write_edge_list(prepared, path):
    schema, style = pa.schema({"a": pa.int32(), "b": pa.int32()}), csv.WriteOptions(include_header=False, delimiter=" ")
    with h5py.File(prepared) as file, csv.CSVWriter(path, schema, write_options=style) as writer:
        for start in range(0, len(file["links/offsets"]) - 1, 1 << 20):
            offsets = file["links/offsets"][start : start + (1 << 20) + 1]
            sources = np.repeat(np.arange(start, start + len(offsets) - 1, dtype=np.int32), np.diff(offsets))
            writer.write(pa.table([sources, file["links/targets"][offsets[0] : offsets[-1]]], schema=schema))
