"""Each cell of the manual's table of guarantees, read from the manual and run."""

import numpy as np
import pytest

import p2p
from tests.helpers import CHECKOUT, write

SPLIT = [[0, 1], [2, 3]]
FAULTS = {
    "`loss`": {
        "loss": 0.2,
        "link_loss": [{"links": [[0, 1]], "loss": 0.6}],
        "bursts": {"fail": 0.05, "repair": 0.5},
        "duplicate": 0.2,
        "delay": [0, 2],
        "slow": [{"server": 1, "factor": 1.5}],
    },
    "an `outage`": {"outage": [{"split": SPLIT, "rounds": [3, 40]}], "trace": "trace.csv"},
    "a split": {"outage": [{"split": SPLIT, "rounds": [1, 10**9]}]},
    "a `crash` or": {"crash": [{"server": 1, "rounds": [3, 30]}], "churn": {"fail": 0.02, "repair": 0.4}},
    "a `crash` that": {"crash": [{"server": 3, "rounds": [4, 8], "memory": "lost"}]},
    "`churn`": {"churn": {"fail": 0.3, "repair": 0.3, "memory": "lost"}},
    "loss with": {"loss": 0.4, "recovery": "none"},
    "`page_links`": {"page_links": {"fail": 0.2, "repair": 0.4}},
    "a `liar`": {"liar": [{"server": 3, "offset": 50}]},
    "a `stubborn`": {"stubborn": [{"page": 0, "value": 100}]},
    "`noise`": {"noise": 0.001},
    "`link_noise`": {"link_noise": 0.001},
}
METHODS = {
    "aggregate `--refine`": [{"protocol": "aggregate", "refine": True}],
    "gossip": [{"protocol": "gossip", "wake": 0.8, "tol": 0.08}],
    "two-state": [{"protocol": "two-state", "wake": 0.8}],
    "average, pairwise": [{"protocol": "average"}, {"protocol": "consensus", "pattern": "pairwise", "window": 8}],
}
OUTCOMES = {
    "finds PageRank": lambda run: run["stopped"] == "tolerance" and run["error"] <= 1e-8,
    "tends to PageRank": lambda run: run["stopped"] == "tolerance" and run["error"] <= 0.03,
    "misses PageRank": lambda run: not run["converged"] and run["error"] > 1e-3 and run["caveats"],
    "runs to the round limit": lambda run: run["stopped"] == "rounds" and "had not healed" in run["caveats"][-1],
    "may never end": lambda run: run["stopped"] != "tolerance" or run.get("error_bound", run.get("spread")) <= 1e-8,
    "agrees": lambda run: run["converged"] and 1 <= run["agreed_value"] <= 8,
    "agrees in the honest range": lambda run: (
        run["converged"] and run["initial_range"][0] <= run["agreed_value"] <= run["initial_range"][1]
    ),
    "finds the mean": lambda run: run["converged"] and abs(run["agreed_value"] - 4.5) <= 1e-8,
    "agrees, not on the mean": lambda run: (
        run["converged"] and abs(run["agreed_value"] - 4.5) > 1e-3 and run["caveats"]
    ),
    "follows the lie": lambda run: run["final_mean"] > 8 and run["caveats"],
    "stays a little apart": lambda run: 1e-5 < run["spread"] < 0.05 and run["caveats"],
}


def cells():
    section = (CHECKOUT / "docs" / "faults.md").read_text().partition("## What each protocol guarantees")[2]
    table = [
        [cell.strip(" *") for cell in line.split("|")[1:-1]] for line in section.splitlines() if line.startswith("|")
    ]
    assert len(table) == 2 + len(FAULTS)
    for row, start in zip(table[2:], FAULTS):
        assert row[0].startswith(start)
        for column, promise in zip(table[0][1:], row[1:]):
            for method in METHODS.get(column, [{"protocol": column}]):
                yield pytest.param(
                    FAULTS[start], method, promise, id=f"{start}-{method.get('pattern', method['protocol'])}"
                )


@pytest.mark.parametrize(("faults", "method", "promise"), list(cells()))
@pytest.mark.slow
def test_a_guarantee(faults, method, promise, tmp_path):
    write(tmp_path / "trace.csv", "server,start,end\n2,50,60\n")
    is_consensus = method["protocol"] in ("consensus", "average", "trimmed")
    # Server 3 has one agent, so that trimming one value is enough.
    graph = {
        "graph": "complete:8",
        "groups": write(tmp_path / "g.txt", "".join(f"{at} {group}\n" for at, group in enumerate("aaabbccd"))),
    }
    graph = graph if is_consensus else {"graph": "six-page", "partition": "block"}
    limit = 8000 if promise.startswith(("finds", "tends", "agrees")) else 400
    settings = {"simulate": 4, "faults": faults, "tol": 1e-8, "rounds": limit, "trajectory": False} | graph | method
    if promise == "is refused":
        with pytest.raises(p2p.InputError, match=f"faults.{next(iter(faults))}: .*{method['protocol']}"):
            p2p.run(**settings)
        return
    with np.errstate(all="ignore"):
        summary = p2p.run(**settings).summary
    assert OUTCOMES[promise](summary), summary
    assert is_consensus or summary["error"] <= summary["error_bound"]
