import importlib
import re

import numpy as np
import pytest

import p2p
from tests.helpers import CHECKOUT, P2P, assert_identical, assert_refused, execute, flags, mpirun, summary_of, write

BROKEN = """
import p2p

class Broken(p2p.PageRankProtocol):
    def send(self, round):
        if round == 3 and self.shard.server == 1:
            raise ZeroDivisionError("only here")
        return self.shard.to_other_servers(self.shard.teleport)

    def receive(self, round, inbox): ...

    def estimate(self):
        return self.shard.teleport

class Unfinished(p2p.PageRankProtocol): ...
"""
OPAQUE = """
import signal
from p2p.protocols.power import Power

class Opaque(Power):
    saved = None

    def work(self, round):
        super().work(round)
        self.handle = object()
        if round in (1, 50):
            signal.raise_signal(signal.SIGUSR1 if round == 1 else signal.SIGINT)
"""


def test_the_protocol_in_the_manual_gets_all_that_ours_do(tmp_path):
    page = (CHECKOUT / "docs" / "writing-a-protocol.md").read_text()
    write(tmp_path / "eager.py", re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    settings = {"graph": "web:500", "protocol": "eager:Eager", "faults": {"loss": 0.3, "delay": [0, 2]}, "tol": 1e-8}
    whole = p2p.run(simulate=3, **settings)
    assert whole.converged and whole.summary["error"] <= 1e-8 and whole.summary["dropped"]
    assert summary_of(execute([*P2P, "run", *flags(ranks=3, rounds=20, out="run.h5", json=True, **settings)]), 3)
    assert_identical(p2p.resume("run.h5", simulate=3, tol=1e-8), whole)
    assert p2p.run(simulate=3, schedule="async", **settings).converged


@pytest.mark.parametrize("launched", [True, False])
def test_an_exception_on_one_rank_ends_the_job_with_one_message(launched, tmp_path):
    write(tmp_path / "broken.py", BROKEN)
    run = [*P2P, "run", *flags(graph="six-page", protocol="broken:Broken", rounds=50)]
    done = execute([*mpirun(3), *run] if launched else [*run, "--ranks", 3])
    assert done.returncode == 1 and done.stderr.count("ZeroDivisionError: only here") == 1 and "rank 1" in done.stderr
    assert not list(tmp_path.glob("run-*"))


@pytest.mark.parametrize(
    ("name", "words"),
    [("faulty:Brokn", "did you mean 'Broken'"), ("faulty:Unfinished", "must define"), ("nil:X", "nil")],
)
def test_a_protocol_that_cannot_run_is_refused(name, words, tmp_path, command):
    write(tmp_path / "faulty.py", BROKEN)
    assert_refused(command("run", "--graph", "six-page", "--protocol", name), words)


def test_signals_do_not_cost_a_run_that_cannot_be_checkpointed(tmp_path):
    write(tmp_path / "opaque.py", OPAQUE)
    with pytest.raises(KeyboardInterrupt):
        p2p.pagerank("six-page", protocol="opaque:Opaque", rounds=10**9, out="run.h5")
    summary = p2p.load("run.h5").summary
    assert summary["stopped"] == "interrupted" and "cannot hold protocol.handle" in summary["notes"][0]


def test_the_consensus_protocol_in_the_manual_and_its_likely_mistakes(tmp_path):
    page = (CHECKOUT / "docs" / "writing-a-protocol.md").read_text()
    code = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1]

    def run(name, old="", new=""):
        write(tmp_path / f"{name}.py", code.replace(old, new))
        importlib.invalidate_caches()
        settings = {"initial": range(100, 112), "simulate": 3, "faults": {"delay": [2, 2]}}
        return p2p.consensus("ring:12", protocol=f"{name}:Cautious", **settings).summary

    right = run("cautious")
    assert right["converged"] and 100 < right["agreed_value"] < 111 and not right["caveats"]
    assert "outside the range" in run("deaf", "heard[:, -1:]", "2")["caveats"][0]
    with np.errstate(all="ignore"):
        assert run("rash", "(2 * np.max", "(0.01 * np.max")["stopped"] == "diverged"
    with pytest.raises(p2p.InputError, match=r"estimate\(\) returned shape \(4,\)"):
        run("flat", "return self.x\n", "return self.x[:, 0]\n")
