"""Reading in bulk gives the graph that reading whole does, alone and on ranks."""

import gzip
import json
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import p2p
from p2p.config import make_config
from p2p.graph.loading import load_graph
from tests.helpers import assert_identical, execute, mpirun

# Small files then take many pieces, chunks and buckets.
SHRINK = """
from p2p.graph import source
from p2p.graph.bulk import buckets, chunks, size
size.LARGE_INPUT, source.CHUNK, chunks.CHUNK_BYTES, buckets.BUCKET_ENDS = 0, 4000, 3000, 2000
"""
PREPARE_ALL = """
import json, p2p
outcomes = []
for at, settings in enumerate(json.load(open("cases.json"))):
    try:
        outcomes.append(p2p.prepare(out=f"{at}.h5", **settings))
    except p2p.InputError as error:
        outcomes.append(str(error))
from p2p.transport.launcher import launched_rank
if not launched_rank():
    json.dump(outcomes, open("outcomes.json", "w"))
"""


def write_inputs():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"source": 3 * random.integers(300, size=2500), "target": 3 * random.integers(400, size=2500)})
    weighted = table.assign(
        weight=random.integers(0, 4, len(table)) / 2, type=random.choice(["directed", "undirected"], len(table))
    )
    named = table.map(lambda page: f"http://site{page % 7}.example/é{page}")
    table.to_csv("plain.txt", sep=" ", header=False, index=False)
    weighted.to_csv("weighted.csv", index=False, lineterminator="\r\n")
    weighted.to_parquet("weighted.parquet", row_group_size=300)
    table.astype(float).to_csv("floats.csv", index=False)
    named.to_csv("urls.tsv.gz", sep="\t", index=False)
    named.to_csv("cp1252.csv", index=False, encoding="cp1252")
    named.map(lambda name: name.replace("/é", "\n\n")).to_csv("quoted.csv", index=False)
    pd.concat([table, named[:9]]).to_csv("mixed.csv", index=False)
    for folder in ("spark", "edges", "vertices"):
        os.mkdir(folder)
        Path(folder, "_SUCCESS").write_text("done")
    pages = pd.DataFrame({"id": random.permutation(1300)}).assign(
        name=lambda rows: "org.example." + rows["id"].astype(str)
    )
    for part in range(4):
        named[part::3][: 999 * (part < 3)].to_parquet(f"spark/part-{part}.parquet", index=False)
        weighted[part::4].to_csv(f"part-{part}.csv", index=False)
        table[part::4].to_csv(f"edges/part-{part}.txt.gz", sep="\t", header=False, index=False)
        pages[part::4].to_csv(f"vertices/part-{part}.txt", sep="\t", header=False, index=False)
    Path("edges/part-9.txt.gz").write_bytes(gzip.compress(b""))
    lines = Path("plain.txt").read_text().splitlines(keepends=True)
    Path("short.txt").write_text("".join([*lines[:2100], "7\n", *lines[2100:]]))
    Path("counted.txt").write_text("".join([f"1300 {len(lines)}\n", *lines]))
    weighted.assign(weight=np.where(table.index == 1999, -1, 1)).to_parquet("negative.parquet", row_group_size=300)
    Path("twice.txt").write_text("".join(f"{page} x{page}\n" for page in [*range(1300), 5]))


CASES = [
    {"graph": "plain.txt"},
    {"graph": "plain.txt", "dangling": "back", "self_loops": "drop", "duplicates": "merge"},
    {"graph": "weighted.csv", "transpose": True, "dangling": "back"},
    {"graph": "weighted.parquet", "undirected": True},
    {"graph": "floats.csv"},
    {"graph": "urls.tsv.gz"},
    {"graph": "cp1252.csv"},
    {"graph": "quoted.csv"},
    {"graph": "mixed.csv"},
    {"graph": "spark"},
    {"graph": "part-*.csv"},
    {"graph": "edges", "pages": "vertices"},
    {"graph": "short.txt"},
    {"graph": "negative.parquet"},
    {"graph": "plain.txt", "pages": "twice.txt"},
    {"graph": "plain.txt", "component": "largest"},
    {"graph": "counted.txt"},
]


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_graph_does_not_depend_on_how_it_was_read(ranks):
    write_inputs()
    Path("cases.json").write_text(json.dumps(CASES))
    done = execute([*(mpirun(ranks) if ranks > 1 else []), sys.executable, "-c", SHRINK + PREPARE_ALL])
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(Path("outcomes.json").read_text())
    for at, (settings, outcome) in enumerate(zip(CASES, outcomes)):
        try:
            whole = load_graph(make_config(**settings))
        except p2p.InputError as error:
            assert outcome == str(error)
            continue
        assert outcome["read"] == whole.provenance.described(), settings
        assert any("held all" in note for note in outcome["notes"]) == (at >= len(CASES) - 2), outcome
        with h5py.File(f"{at}.h5") as file:
            assert file.attrs["graph_digest"] == whole.digest, settings
            np.testing.assert_array_equal(file["links/targets"], whole.targets)
            np.testing.assert_array_equal(file.get("links/weight_exponents"), whole.weight_exponents)
    assert "short.txt, line 2101" in outcomes[12] and "row 2000" in outcomes[13] and "line 1301" in outcomes[14]
    assert not list(Path().glob(".*reading"))


def test_the_files_of_a_folder_are_one_table():
    write_inputs()
    for parts, single in (("part-*.csv", "weighted.csv"), ("edges", "plain.txt"), ("spark", "urls.tsv.gz")):
        assert load_graph(make_config(graph=parts)).digest == load_graph(make_config(graph=single)).digest


@pytest.mark.slow
def test_a_run_on_ranks_holds_no_whole_graph_and_gives_the_same_bits():
    write_inputs()
    program = """
import p2p, p2p.loading.graphs
p2p.loading.graphs.load_graph = None
for partition in ("groups", "block", "hash"):
    p2p.pagerank("spark", partition=partition, out=f"{partition}.h5")
"""
    done = execute([*mpirun(3), sys.executable, "-c", SHRINK + program])
    assert done.returncode == 0, done.stderr
    for partition in ("groups", "block", "hash"):
        real, simulated = p2p.load(f"{partition}.h5"), p2p.pagerank("spark", partition=partition, simulate=3)
        assert_identical(real, simulated)
        assert real.as_dict() == simulated.as_dict()


def test_undirected_links_in_bulk():
    """A flag, a header and a column each give a link its reverse, and only once. A loop has two ends."""
    Path("plain.txt").write_text("0 1\n1 2\n2 2\n")
    Path("konect.txt").write_text("% sym unweighted\n0 1\n1 2\n")
    Path("typed.csv").write_text("source,target,type\n0,1,undirected\n1,2,directed\n")
    cases = [{"graph": name, "undirected": flag} for name in ("konect.txt", "typed.csv") for flag in (False, True)]
    Path("cases.json").write_text(json.dumps([*cases, {"graph": "plain.txt", "undirected": True}]))
    done = execute([sys.executable, "-c", SHRINK + PREPARE_ALL])
    assert done.returncode == 0, done.stderr
    for at, targets in enumerate([[1, 0, 2, 1], [1, 0, 2, 1], [1, 0, 2], [1, 0, 2, 1], [1, 0, 2, 1, 2, 2]]):
        with h5py.File(f"{at}.h5") as file:
            assert file["links/targets"][:].tolist() == targets


COUNT_OPENS = """
import sys, p2p
from p2p.graph.bulk import size
size.LARGE_INPUT, opened = 0, []
sys.addaudithook(lambda event, arguments: event == "open" and ".reading" in str(arguments[0]) and opened.append(1))
p2p.pagerank("plain.txt", rounds=1, reference="off", out="run.h5", force=True)
from mpi4py import MPI
total = MPI.COMM_WORLD.reduce(len(opened))
print(total or "", end="")
"""


@pytest.mark.slow
def test_the_files_opened_grow_as_the_ranks_do():
    np.savetxt("plain.txt", np.random.default_rng(0).integers(9000, size=(60_000, 2)), "%d")
    few, many = (int(execute([*mpirun(ranks), sys.executable, "-c", COUNT_OPENS]).stdout) for ranks in (3, 9))
    assert 0 < many / 9 < 1.25 * few / 3
