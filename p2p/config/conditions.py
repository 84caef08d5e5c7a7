"""What a method may know of the network that it runs on: the kinds of trouble, never where or when."""

from typing import NamedTuple

from p2p.config.schema import Config


class Conditions(NamedTuple):
    unreliable: bool  # messages may be lost, repeated or late
    unmended: bool  # some are lost or repeated, and nothing puts that right
    forgets: bool  # a server may lose its memory
    keeps_forgetting: bool  # again and again, with no end
    longest_delay: int  # in rounds


def conditions_of(config: Config) -> Conditions:
    faults = config.faults
    return Conditions(
        unreliable=faults.touch_messages,
        unmended=faults.lose_or_repeat and faults.recovery == "none",
        forgets=faults.wipe_memory,
        keeps_forgetting=faults.churn is not None and faults.churn.memory != "kept",
        longest_delay=faults.delay[1],
    )
