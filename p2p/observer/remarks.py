"""The summary's notes and caveats on how a run went."""

import shlex

from p2p.faults.decisions import lasting_fault
from p2p.observer.observer import Observer
from p2p.protocols.method import DEFAULT_ROUND_LIMIT
from p2p.rounds.rounds import Rounds

_MOST_NAMED = 4


def caveats_of(rounds: Rounds, converged: bool) -> list[str]:
    caveats = rounds.method.all_caveats()
    lasting = not converged and lasting_fault(rounds.method.config.faults, rounds.scene, rounds.round)
    if lasting and rounds.world.servers > 1:
        caveats.append(f"{lasting} had not healed when the run ended, so the answer may be far off")
    config = rounds.method.config
    if config.route == "grid" and config.faults.take_down and not converged and rounds.method.limits().tolerance:
        caveats.append(
            "a relay keeps nothing for later, so two servers hear each other only if both hops are up for one "
            "message; --route direct needs just one"
        )
    return caveats


def notes_of(observer: Observer, stopped: str, converged: bool, added_links: int, concluding_bytes: int) -> list[str]:
    rounds, faults, notes = observer.rounds, observer.rounds.method.config.faults, []
    if rounds.world.servers == 1 and faults.touch_messages:
        notes.append("one server sends no messages, so faults on them did nothing; give --simulate N or --ranks N")
    if unmet := faults.starting_after(rounds.round):
        named = ", ".join(unmet) if len(unmet) <= _MOST_NAMED else f"{len(unmet):,} timed faults"
        notes.append(f"the run ended in round {rounds.round:,}, before {named} began")
    if observer.target and observer.tolerance and rounds.method.control != rounds.method.config.control:
        notes.append("servers cannot know the target, so the observer found the end; no stop test is in the traffic")
    if added_links:
        notes.append(f"some servers share no link with the rest, so the stop test added {added_links:,} of its own")
    if concluding_bytes:
        notes.append(
            f"the observer took the last steps of the method; the traffic leaves out their {concluding_bytes:,} bytes"
        )
    return notes if converged else notes + _why_not(observer, stopped) + _what_was_awaited(rounds)


def _what_was_awaited(rounds: Rounds) -> list[str]:
    config, round, notes = rounds.method.config, rounds.round, []
    missing = [leave.server for leave in config.faults.leave if leave.round <= round]
    missing += [
        crash.server
        for crash in config.faults.crash
        if crash.rounds[0] <= round < crash.rounds[1] > DEFAULT_ROUND_LIMIT
    ]
    if missing and not config.give_up_after and not rounds.method.why_servers_must_stay():
        notes.append(f"the others still wait for server {missing[0]}; with --give-up-after 50 they go on without it")
    if round < (horizon := rounds.method.conditions.horizon):
        notes.append(
            f"the web or its servers go on changing until round {horizon:,}; the answer is that of round {round:,}"
        )
    return notes


def _why_not(observer: Observer, reason: str) -> list[str]:
    out = observer.rounds.method.config.out

    def advice(flag: str = "") -> str:
        return f"; `p2p resume {shlex.quote(out)}{flag}` goes on" if out else ""

    explanations = {
        "float64": f"float64 cannot certify a tolerance of {observer.tolerance or 0:g} here; rounding alone "
        f"accounts for at least {observer.rounds.floor:.2g}",
        "diverged": "the values are no longer finite, so the run gave up",
        "stalled": "the error stopped falling, so the run gave up",
        "apart": "the servers ended in sides that cannot reach each other, and each has the answer of its own part",
        "walltime": f"stopped at the time limit{advice()}",
        "interrupted": f"interrupted{advice()}",
    }
    if observer.target:
        distance = f"{observer.sampler.measures['target_error']:.3g} from the target"
        explanations["stalled"] = f"the agents came to rest {distance}, so the run gave up"
        explanations["tolerance"] = f"the agents agree, but {distance}"
    if observer.tolerance is not None:
        explanations["rounds"] = f"the round limit came before the tolerance{advice(' --rounds N')}"
    return [explanations[reason]] if reason in explanations else []
