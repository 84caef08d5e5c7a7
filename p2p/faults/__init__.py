"""The `[faults]` table: a module for each fault, with its keys, its decision, its spans for reports and its caveat.

Each decision is a function of the seed and the round alone. So two protocols can face the very same faults, and a
checkpoint needs no state of them. Reading a config imports this package, so its faults import no NumPy.
"""

from p2p.faults import (
    bursts,
    churn,
    crash,
    delay,
    duplicate,
    kill,
    liar,
    loss,
    membership,
    noise,
    outage,
    page_links,
    slow,
    stubborn,
    trace,
)
from p2p.faults.base import Fault

KINDS: tuple[type[Fault], ...] = (
    loss.Loss,
    duplicate.Duplicates,
    delay.Delay,
    bursts.Bursts,
    slow.Stragglers,
    crash.Crashes,
    outage.Outages,
    trace.Replay,
    churn.Churn,
    membership.Membership,
    liar.Liars,
    kill.Kills,
    page_links.PageLinks,
    stubborn.StubbornAgents,
    noise.Noise,
)
