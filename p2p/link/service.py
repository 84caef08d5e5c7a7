"""What a server is told of its network before a run: the kinds of trouble, and never what becomes of a message."""

from typing import NamedTuple


class Service(NamedTuple):
    loses: bool = False  # a message may be lost or repeated, so control frames are acknowledged
    punctual: bool = True  # each comes once, in its own round
    misses_bodies: bool = False  # a body may be lost, or come to a server that is in another stage
    mended: bool = False  # mass travels as running sums, and changes since an acknowledged state
    longest_wait: int = 0  # the most rounds that a message is expected to take beyond its own
    payload: str = "auto"
    seed: int = 0  # of the jitter of retries
    slots_grow: bool = False  # the web changes
    # Where it or the servers do: the last round in which they will, and so the first that is worth a check.
    horizon: int | None = None
    # Every check comes to an end, and the protocol loses nothing by a pause. So a rest may last as long as it takes.
    rests_freely: bool = False
    # A check may need no exchange, if all servers take their snapshots in one round.
    checks_by_parts: bool = False

    @property
    def acknowledges_frames(self) -> bool:
        """A body must not overtake the frame that announces its slots."""
        return self.loses or (self.slots_grow and not self.punctual)
