"""The bits, rounds and traffic of 500 swarm seeds, to show that a reshaping changes nothing.

python -m tests.fingerprints FILE    records them, or compares with FILE if that is there
"""

import hashlib
import json
import sys
import tempfile
from multiprocessing import Pool
from pathlib import Path

import p2p
from tests.helpers import as_matrix
from tests.swarm import draw

SEEDS = range(500)


def digest(*arrays):
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def fingerprint(seed):
    edges, weights, pages, settings = draw(seed)
    with tempfile.TemporaryDirectory() as folder:
        result = p2p.run(graph=as_matrix(edges, pages, weights), tol=1e-6, rounds=400, out=f"{folder}/r.h5", **settings)
    summary, samples = result.summary, result.trajectory
    return {
        "bits": digest(result.values),
        "traffic": digest(*(result.traffic[name] for name in sorted(result.traffic))),
        "trajectory": digest(*(samples[name] for name in sorted(samples) if name != "seconds")),
        "faults": digest(*(result.faults[name] for name in ("start", "end", "server", "target"))),
        **{key: summary[key] for key in ("rounds", "stopped", "wire_bytes", "network_seconds", "caveats")},
    }


if __name__ == "__main__":
    path = Path(sys.argv[1])
    with Pool() as pool:
        found = pool.map(fingerprint, SEEDS, 10)
    if not path.exists():
        path.write_text(json.dumps(found))
        sys.exit(print(f"recorded {len(found)} fingerprints"))
    changed = {
        seed: [key for key in before if before[key] != now[key]]
        for seed, before, now in zip(SEEDS, json.loads(path.read_text()), found)
        if before != now
    }
    for seed, keys in changed.items():
        print(f"seed {seed} has changed: {', '.join(keys)}")
    print(f"{len(found) - len(changed)} of {len(found)} fingerprints are kept")
    sys.exit(bool(changed))
