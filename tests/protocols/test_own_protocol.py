import importlib
import re
import sys

import numpy as np
import pytest

import p2p
from p2p.protocols import adapter
from p2p.protocols.base import StagedProtocol
from p2p.protocols.following import Following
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
@pytest.mark.slow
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


@pytest.mark.slow
def test_the_trimmed_mean_in_the_manual_is_ours(tmp_path):
    page = (CHECKOUT / "docs" / "writing-a-protocol.md").read_text()
    code = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[2]
    write(tmp_path / "robust.py", code)
    faults = {
        "liar": [{"server": 4, "scale": 0, "offset": 100}],
        "loss": 0.1,
        "page_links": {"fail": 0.1, "repair": 0.5},
    }
    settings = {"initial": "random:2", "partition": "block", "faults": faults, "rounds": 8}
    built_in = p2p.consensus("erdos-renyi:10:0.8", protocol="trimmed", simulate=5, **settings)
    theirs = p2p.consensus("erdos-renyi:10:0.8", protocol="robust:Robust", ranks=5, **settings)
    assert theirs.values == pytest.approx(built_in.values) and len(code.splitlines()) <= 32


class Whisper(p2p.OwnValues, p2p.ConsensusProtocol):
    """Each agent tells one random out-neighbour, who moves half way."""

    chooses_receivers = True

    def __init__(self, shard, config):
        super().__init__(shard, config)
        self.x = self.start_vector()

    def say(self, round):
        return self.x

    def receivers(self, round):
        sources = self.out_links.source
        degrees = np.bincount(sources, minlength=self.shard.size)
        place = np.arange(len(sources)) - (np.cumsum(degrees) - degrees)[sources]
        return place == (self.draws(round) * degrees).astype(int)[sources]

    def hear(self, round, heard):
        counts = np.bincount(heard.target, minlength=self.shard.size)[:, None]
        sums = np.bincount(heard.target, heard.values[:, 0], self.shard.size)[:, None]
        self.x += (sums - counts * self.x) / (2 * np.maximum(counts, 1))

    def estimate(self):
        return self.x


def test_chosen_receivers_and_draws_do_not_depend_on_the_partition():
    settings = {"protocol": Whisper, "rounds": 15, "initial": np.arange(30.0) % 3}
    alone, apart = (p2p.consensus("complete:30", simulate=count, partition="hash", **settings) for count in (1, 4))
    assert (alone.values == apart.values).all() and alone.spread < 0.5
    assert apart.summary["bytes"] < 15 * 30 * 10


class Pull(p2p.OwnValues, p2p.PageRankProtocol):
    """The power method, from the last value of each link, with a stop test of its own."""

    def prepare(self):
        self.x, self.last = self.start_vector(), np.zeros(len(self.in_links.source))
        self.change = 1.0

    def say(self, round):
        return self.x

    def hear(self, round, heard):
        links = self.in_links
        self.last[heard.link] = heard.values
        arriving = np.bincount(links.target, self.last * links.weight / links.source_weight, self.shard.size)
        before, self.x = self.x, 0.85 * arriving + 0.15 * self.shard.teleport
        self.change = np.abs(self.x - before).sum()

    def estimate(self):
        return self.x

    def error_estimate(self):
        return 30 * self.change


@pytest.mark.parametrize("faults", [{}, {"loss": 0.2, "page_links": {"fail": 0.2, "repair": 0.5}}], ids=str)
def test_pagerank_from_own_values_with_its_own_stop_test(faults):
    random = np.random.default_rng(0)
    graph = np.column_stack([random.integers(0, 60, (200, 2)), 10 ** random.uniform(-2, 2, 200)])
    result = p2p.pagerank(graph, protocol=Pull, simulate=3, faults=faults)
    assert result.converged and result.summary["error"] <= 1e-8 and np.isfinite(result.trajectory["estimate"]).all()


def test_failing_page_links_reach_a_users_protocol_of_sums(tmp_path):
    page = (CHECKOUT / "docs" / "writing-a-protocol.md").read_text()
    write(tmp_path / "careful.py", re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1])
    settings = {"protocol": "careful:Cautious", "simulate": 3, "rounds": 5}
    assert p2p.consensus("ring:9", faults={"page_links": {"fail": 1, "repair": 0}}, **settings).values.tolist() == list(
        range(1, 10)
    )
    assert (
        p2p.consensus("ring:9", faults={"stubborn": [{"page": 0, "value": 50}]}, **settings).values[[0, 1]].min() > 20
    )


def test_a_mistake_shows_the_users_own_frames(tmp_path, command):
    write(tmp_path / "mistaken.py", BROKEN)
    flags = ["--graph", "six-page", "--protocol", "mistaken:Broken", "--rounds", 5]
    for servers in ("--simulate", "--ranks"):
        done = command("run", *flags, servers, 2)
        assert done.returncode == 1 and re.findall(r'File ".*/(.*)", line (\d+)', done.stderr) == [("mistaken.py", "7")]
    with pytest.raises(ZeroDivisionError) as caught:
        p2p.pagerank("six-page", protocol="mistaken:Broken", simulate=2)
    assert not {"rounds.py", "server.py", "job.py"} & {entry.path.name for entry in caught.traceback}


NOTEBOOK = """
import threading
import p2p

GAIN = 3

class Still(p2p.ConsensusProtocol):
    def send(self, round): pass
    def receive(self, round, inbox): pass
    def estimate(self): return self.start_vector() * GAIN

print(p2p.consensus("ring:4", protocol=Still, ranks=2, rounds=1).values.tolist())
Still.lock = threading.Lock()
try:
    p2p.consensus("ring:4", protocol=Still, ranks=2, rounds=1)
except p2p.InputError as error:
    print(error)
"""


def test_a_class_of_a_notebook_goes_to_ranks_or_the_error_says_how():
    done = execute([sys.executable, "-c", NOTEBOOK])
    assert done.stdout.startswith("[3.0, 6.0, 9.0, 12.0]") and "Save it in a file of its own" in done.stdout, (
        done.stderr
    )


def test_a_parameter_that_nothing_read_is_reported():
    class Reads(p2p.ConsensusProtocol):
        def send(self, round):
            if self.shard.server == 1:
                self.config.parameters.get("step", 1)

        def receive(self, round, inbox): ...

        def estimate(self):
            return self.start_vector()

    with pytest.warns(UserWarning, match="never read 'stpe'"):
        result = p2p.consensus("ring:4", protocol=Reads, ranks=2, rounds=1, parameters={"step": 1, "stpe": 2})
    assert result.summary["unread_parameters"] == ["stpe"] and "never read 'stpe'" in result.summary["notes"][-1]


@pytest.mark.parametrize("where", ["instance", "class", "method"])
@pytest.mark.parametrize("manual", [0, 1, 2])
def test_every_name_that_the_manual_does_not_give_is_the_authors(manual, where, tmp_path):
    """Take every name that the engine has for a protocol, now or in a later release."""
    code = re.findall(r"```python\n(.*?)```", (CHECKOUT / "docs" / "writing-a-protocol.md").read_text(), re.DOTALL)
    exec(code[manual], names := {"__name__": __name__})
    plain = next(value for value in names.values() if isinstance(value, type))
    settings = {"graph": "small-world:20:8:0.2", "simulate": 3, "faults": {"loss": 0.2}, "network": {"compute": 1e-6}}
    expected = p2p.run(protocol=plain, **settings)
    engine = adapter.adapted(plain, "")
    taken = {*dir(engine), *dir(Following), *dir(StagedProtocol), "method", "hazards", "own", "_neighbourhood", "stage"}
    taken = {
        name for name in taken - {*dir(plain), "in_links", "out_links", "loop_weights", "wire"} if "__" not in name
    }
    # These hooks came after the first release, so there they were free too.
    taken |= {"error_estimate", "links_worked", "set_values", "draws"} if where != "method" else set()

    def start(self, shard, config):
        plain.__init__(self, shard, config)
        vars(self).update(dict.fromkeys(taken, 7))

    members = {"__init__": start} if where == "instance" else dict.fromkeys(taken, 7 if where == "class" else lambda: 7)
    crowded = type("Crowded", (plain,), members)
    assert {"method", "outputs", "state", "report", "setup"} <= taken
    p2p.run(protocol=crowded, rounds=9, tol=1e-8, out="run.h5", **settings)
    assert_identical(p2p.resume("run.h5", rounds=100_000), expected)


def test_a_resume_notes_that_the_protocol_was_edited(tmp_path):
    write(tmp_path / "edited.py", BROKEN)
    p2p.pagerank("six-page", protocol="edited:Broken", rounds=1, out="run.h5")
    assert not p2p.resume("run.h5", rounds=2).summary["notes"]
    write(tmp_path / "edited.py", BROKEN + "STEP = 2")
    assert "has changed since round 2" in p2p.resume("run.h5", rounds=3).summary["notes"][0]
