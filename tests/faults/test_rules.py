"""Each fault's rules, spans and limits, with no run."""

import numpy as np
import pytest

import p2p
from p2p.config import make_config
from p2p.faults import KINDS
from p2p.faults.base import FOREVER, MOST_EVENTS, Event
from p2p.faults.decisions import (
    DROPPED,
    NO_COPY,
    LinkFaults,
    ServerFaults,
    fault_edges,
    fault_events,
    lasting_fault,
    share_of_links_up,
)
from p2p.faults.scene import Pairs, Scene, Trace
from p2p.randomness import step_key, stream_named, uniform

LINKS = Pairs([(0, 1), (1, 0), (1, 2), (2, 1), (0, 2), (2, 0)])


def faults_of(**table):
    return make_config(faults=table).faults


def chain(stream, item, fail, repair, rounds):
    """Whether it is down in each round from 0, step by step."""
    down = [False]
    for round in range(1, rounds + 1):
        down.append(uniform(step_key(3, stream_named(stream), round), item) < (1 - repair if down[-1] else fail))
    return down


@pytest.mark.parametrize(("fail", "repair"), [(0.2, 0.3), (0.8, 0.7)])
def test_churn_follows_its_chains(fail, repair):
    faults, scene = faults_of(churn={"fail": fail, "repair": repair, "memory": "lost"}), Scene(3, 3, Trace())
    down, rules = (
        np.array([chain("churn", server, fail, repair, 45) for server in range(3)]),
        ServerFaults(faults, scene),
    )
    for round in (*range(1, 20), 40, 7, 31):
        assert rules.are_down(round, scene.servers).tolist() == down[:, round].tolist()
        assert (
            rules.are_down(round, scene.servers, round + np.arange(3)).tolist()
            == down[range(3), round + np.arange(3)].tolist()
        )
        assert rules.wiped(round) == {
            server: "lost" for server in range(3) if down[server, round] > down[server, round - 1]
        }
    spans = np.zeros((3, 41), bool)
    for event in fault_events(faults, scene, 40):
        assert not spans[event.server, event.start - 1 : event.end].any() and event.end <= 41
        spans[event.server, event.start : event.end] = True
    assert (spans == down[:, :41]).all()
    assert [edge for edge in fault_edges(faults, scene) if edge <= 45] == (
        np.flatnonzero(np.diff(down).any(axis=0)) + 1
    ).tolist()
    assert (
        scene.chains("churn", scene.servers, fail, repair).down_spans(0, 45, 2)
        == [list(event[1:3]) for event in fault_events(faults, scene, 45) if event.server == 0][:2]
    )


def test_each_copy_of_a_message_has_its_own_delay():
    fates = LinkFaults(faults_of(delay=[2, 4], duplicate=0.5, loss=0.25), Scene(3, 3, Trace()), LINKS)

    def draw(stream, round, item):
        return uniform(step_key(3, stream_named(stream), round), item)

    for round in range(1, 12):
        expected = []
        for key in (source << 32 | target for source, target in LINKS.rows.tolist()):
            delays = [1 + 2 + int(3 * draw("delay", round, 2 * key + copy)) for copy in (0, 1)]
            delays[1] = delays[1] if draw("duplicate", round, key) < 0.5 else NO_COPY
            expected.append([DROPPED, NO_COPY] if draw("loss", round, key) < 0.25 else delays)
        assert fates.fates(round, np.arange(6), np.ones(6, int)).tolist() == expected


def test_the_spans_of_an_outage_that_comes_again():
    faults, scene = (
        faults_of(
            outage=[
                {"links": [[0, 1], [2, 1]], "rounds": [5, 8], "period": 10},
                {"split": [[0], [2]], "rounds": [24, 30]},
            ]
        ),
        Scene(0, 3, Trace()),
    )
    periodic = [Event("outage", start, start + 3, source, 1) for start in (5, 15, 25) for source in (0, 2)]
    assert fault_events(faults, scene, 25) == [*periodic[:4], Event("split", 24, 30, -1, -1), *periodic[4:]]
    assert [len(fault_events(faults, scene, rounds)) for rounds in (4, 5, 14, 15, 23, 24)] == [0, 2, 2, 4, 4, 5]
    assert fault_edges(faults, scene)[:9] == [5, 8, 15, 18, 24, 25, 28, 30, 35]
    assert [lasting_fault(faults, scene, round) is not None for round in (6, 23, 24, 29, 30)] == [
        True,
        False,
        True,
        True,
        False,
    ]
    assert [faults.starting_after(round) for round in (4, 5, 24)] == [
        ["faults.outage[0]", "faults.outage[1]"],
        ["faults.outage[1]"],
        [],
    ]
    assert share_of_links_up(faults, scene, LINKS, 30) == pytest.approx(1 - (2 * 9 + 2 * 6) / (6 * 30))
    assert share_of_links_up(faults, scene, LINKS, 10**6) == pytest.approx(0.9, abs=0.025)
    for period, lasts in ((3, True), (4, False)):
        endless = faults_of(outage=[{"links": [[0, 1]], "rounds": [5, 8], "period": period}])
        assert (lasting_fault(endless, scene, 100) is not None) == lasts


def test_the_spans_of_a_trace():
    outages, faults = np.array([(0, 1, 2, 4), (2, 2, 3, 6), (0, 1, 1, 3)]), faults_of(trace="any")
    once, again = (Scene(0, 3, Trace(outages, **period)) for period in ({}, {"period": 7}))
    listed = [Event("outage", 1, 3, 0, 1), Event("outage", 2, 4, 0, 1), Event("server outage", 3, 6, 2, -1)]
    assert fault_events(faults, once, 50) == listed and len(fault_events(faults, again, 15)) == 7
    assert fault_events(faults, again, 10)[3:] == [
        event._replace(start=event.start + 7, end=event.end + 7) for event in listed
    ]
    for scene, down in ((once, [1, 2, 3]), (again, [1, 2, 3, 8, 9, 10, 15])):
        rules = LinkFaults(faults, scene, LINKS)
        assert [round for round in range(1, 16) if not rules.are_up(round)[0]] == down
        assert [rules.are_up(round).tolist() for round in (5, 6)] == [
            [True, True, False, False, False, False],
            [True] * 6,
        ]
    assert [round for round in range(9) if lasting_fault(faults, once, round)] == [1, 2, 3, 4, 5]
    assert lasting_fault(faults, again, 3) is None
    contacts = Scene(0, 3, Trace(contacts=outages[:1]))
    assert [round for round in range(7) if lasting_fault(faults, contacts, round)] == [5, 6]


def test_the_worst_loss_of_memory_counts_from_the_first_round_of_a_crash():
    spans = {"lost": [0, 4], "checkpoint": [1, 9], "kept": [1, 2]}
    crashes = [{"server": 1, "rounds": rounds, "memory": memory} for memory, rounds in spans.items()]
    crashes += [{"server": 2, "rounds": rounds, "memory": "checkpoint"} for rounds in ([0, 1], [3, 3], [5, 6])]
    faults, scene = faults_of(crash=crashes), Scene(0, 3, Trace())
    assert [ServerFaults(faults, scene).wiped(round) for round in range(1, 7)] == [
        {1: "lost"},
        {},
        {},
        {},
        {2: "checkpoint"},
        {},
    ]
    assert [lasting_fault(faults, scene, round) for round in (8, 9)] == ["the crash of server 1", None]


def test_a_departure_is_never_known():
    faults, scene = (
        faults_of(known=True, leave=[{"server": 2, "round": 4}], join=[{"server": 0, "round": 2}]),
        Scene(0, 3, Trace()),
    )
    rules = LinkFaults(faults, scene, LINKS)
    assert [np.flatnonzero(rules.fates(round, np.arange(6))[:, 0] == DROPPED).tolist() for round in (1, 2, 3, 4)] == [
        [1, 5],
        [],
        [],
        [2, 4],
    ]
    assert rules.are_up(9).all() and fault_edges(faults, scene) == [1, 2, 4, FOREVER]


@pytest.mark.parametrize(
    ("table", "kinds"),
    [
        ({}, ""),
        ({"delay": [0, 1]}, "touch_messages need_recovery"),
        ({"recovery": "sums"}, "need_recovery"),
        ({"duplicate": 0.1, "recovery": "none"}, "lose_or_repeat touch_messages"),
        ({"bursts": {"fail": 0.1, "repair": 0.1}, "known": True}, "take_down touch_messages"),
        (
            {"churn": {"fail": 0.1, "repair": 0.1, "memory": "lost"}, "known": True},
            "take_down lose_or_repeat touch_messages need_recovery wipe_memory",
        ),
    ],
    ids=str,
)
def test_the_kinds_of_trouble(table, kinds):
    every = ["take_down", "lose_or_repeat", "touch_messages", "need_recovery", "wipe_memory"]
    assert [kind for kind in every if getattr(faults_of(**table), kind)] == kinds.split()


@pytest.mark.parametrize(
    ("key", "last_good", "first_bad"),
    [
        ("loss", 1, 1.001),
        ("loss", 0, -0.001),
        ("noise", 0, -0.001),
        ("link_noise", 0, -0.001),
        ("delay", [3, 3], [3, 2]),
        ("delay", [0, 10_000], [0, 10_001]),
        ("trace_window", [0, 0.5], [0.5, 0.5]),
        ("trace_step", 1e-9, 0),
        ("trace_servers", ["a", "b"], ["a", "a"]),
        *(
            ("slow", [{"server": 0, "factor": good}], [{"server": 0, "factor": bad}])
            for good, bad in ((1, 0.99), (1000, 1000.5))
        ),
        *((key, [{"server": 0, "round": 1}], [{"server": 0, "round": 0}]) for key in ("kill", "leave", "join")),
        ("crash", [{"server": 0, "rounds": [0, 0]}], [{"server": -1, "rounds": [0, 0]}]),
        ("outage", *([{"links": [[0, 1]], "rounds": [5, 8], "period": period}] for period in (3, 2))),
        ("outage", *([{"links": [[0, 1]], "rounds": [5, 8], "period": period}] for period in (0, 1))),
        ("outage", *([{"split": [[0], [other]], "rounds": [5, 8]}] for other in (1, 0))),
        ("outage", [{"links": [[1, 0]], "rounds": [5, 8]}], [{"links": [[1, 0]], "split": [[0]], "rounds": [5, 8]}]),
        ("link_loss", *([{"links": [[1, other]], "loss": 0}] for other in (2, 1))),
    ],
    ids=str,
)
def test_the_limits_of_each_key(key, last_good, first_bad):
    faults_of(trace="any", **{key: last_good})
    with pytest.raises(p2p.InputError, match=f"faults.{key}"):
        faults_of(trace="any", **{key: first_bad})


def test_no_fault_can_be_changed_once_it_is_read():
    """Its decisions must depend on the seed and the round alone."""
    entry, chances = {"server": 0, "round": 1}, {"fail": 0, "repair": 0}
    faults = faults_of(
        churn=chances, bursts=chances, kill=[entry], leave=[entry], slow=[{"server": 0, "factor": 2}],
        liar=[{"server": 0}],
        crash=[{"server": 0, "rounds": [1, 2]}], outage=[{"links": [[0, 1]], "rounds": [1, 2]}],
        stubborn=[{"page": 1}], link_loss=[{"links": [[0, 1]], "loss": 0}],
    )  # fmt: skip
    assert len({faults, *(faults.of_kind(kind) for kind in KINDS)}) == 1 + len(KINDS)


@pytest.mark.parametrize("loss", [0.0, 0.999, 1.0])
def test_only_total_loss_lasts(loss):
    for faults in (faults_of(loss=loss), faults_of(link_loss=[{"links": [[0, 1]], "loss": loss}])):
        assert (lasting_fault(faults, Scene(0, 3, Trace()), 5) is not None) == (loss == 1)


def test_every_server_past_the_last_is_refused():
    faults_of(crash=[{"server": 2, "rounds": [1, 2]}]).check_servers(3)
    for server in (3, 9):
        with pytest.raises(p2p.InputError, match=f"there is no server {server}"):
            faults_of(crash=[{"server": server, "rounds": [1, 2]}]).check_servers(3)


def test_an_outage_from_the_start_is_listed_once():
    faults = faults_of(outage=[{"links": [[0, 1]], "rounds": [0, 3]}])
    assert len(fault_events(faults, Scene(0, 3, Trace()), 5)) == 1


def test_a_repeating_trace_is_listed_up_to_the_limit():
    scene = Scene(0, 3, Trace(np.array([(0, 1, 2, 4), (0, 2, 3, 6), (1, 2, 1, 3)]), period=7))
    assert MOST_EVENTS <= len(fault_events(faults_of(trace="any"), scene, 10**7)) <= MOST_EVENTS + 3


@pytest.mark.parametrize("known", [False, True])
def test_a_late_message_to_a_crashed_server_is_lost_unless_crashes_are_known(known):
    faults = faults_of(known=known, delay=[2, 2], crash=[{"server": 1, "rounds": [5, 8]}])
    delays = LinkFaults(faults, Scene(0, 3, Trace()), LINKS).fates(4, np.array([0, 1]))[:, 0]
    assert delays.tolist() == [2 if known else DROPPED, 2]


@pytest.mark.parametrize("window", [[5, 5], [5, 4]])
def test_an_empty_window_of_a_trace_is_refused(window):
    with pytest.raises(p2p.InputError, match="trace_window"):
        faults_of(trace="any", trace_window=window)
