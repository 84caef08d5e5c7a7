"""When a link asks for an answer, and when it tries again.

Every header acknowledges what its sender has heard, so a link that is busy both ways needs no message for that. News
that stays unconfirmed goes again, and asks for an answer. The longer nothing at all is heard, the rarer the tries.
"""

from typing import Any

from p2p.arrays import Array
from p2p.codec.header import ASKS, OVERDUE
from p2p.jit import kernel
from p2p.link.state import LINK
from p2p.randomness import RETRY, step_key, uniform

# The rounds of an answer, if it is sent at once and neither message is late.
_ROUND_TRIP = 2
# A body waits this much longer than a frame, as the next one or an acknowledgement often comes unasked.
_BODY_GRACE = 6
# A link is overdue when it has been unanswered for this long.
_PATIENCE = 16
# Past its patience, each this many rounds add one to the mean wait between tries, up to the cap.
_ROUNDS_A_STEP, _CAP = 4, 40
# After thousands of rounds, the neighbour may be gone for good. The cap then grows with the silence, up to a last one.
_PART_OF_THE_SILENCE, _LAST_CAP = 128, 1000
# A link that was heard after a silence may well have such gaps. It stays at full speed for twice as long, up to this.
_MOST_PATIENCE = 256


@kernel()
def takes_a_body(link: Any) -> bool:
    return link.open > 0 and link.shut == 0


@kernel()
def body_is_unconfirmed(link: Any) -> bool:
    return link.body_news > link.body_confirmed and link.shut == 0


@kernel()
def frames_are_unconfirmed(link: Any) -> bool:
    return link.frames_news > link.frames_confirmed or link.hails > 0


@kernel()
def _overdue_for(link: Any, round: int, longest_wait: int) -> int:
    """Return the rounds since it ran out of its usual patience; they are negative before."""
    return round - link.unanswered_since - 2 * longest_wait - _PATIENCE if link.unanswered_since else -1


@kernel("i8", LINK, "i8")
def check_timers(round: int, links: Array, longest_wait: int) -> None:
    for link in links:
        body_is_due = body_is_unconfirmed(link) and link.body_retry <= round
        frames_are_due = frames_are_unconfirmed(link) and link.frames_retry <= round
        link.repeats = link.open > 0 and (body_is_due or frames_are_due)
        link.sure = link.frames_missed > 0 or _overdue_for(link, round, longest_wait) > 0
        link.backs_off = _overdue_for(link, round, longest_wait) > link.patience


@kernel()
def note_sending(link: Any, round: int, longest_wait: int, seed: int) -> int:
    """Set the timers for the message that goes now, and return its flags."""
    asks = link.asks > 0 or link.repeats > 0
    asks |= link.hails > 0
    if link.size and body_is_unconfirmed(link):
        # After so long a silence, no other body is likely to follow in time to stand in for a retry.
        asks |= round - link.body_sent > _ROUND_TRIP + longest_wait + _BODY_GRACE
    if asks and not link.unanswered_since:
        link.unanswered_since = round
    overdue_for = _overdue_for(link, round, longest_wait)
    cap = min(max(_CAP, overdue_for // _PART_OF_THE_SILENCE), _LAST_CAP)
    backoff = min(max(overdue_for - link.patience, 0) // _ROUNDS_A_STEP, cap)
    # The jitter keeps tries from falling in step with an outage that comes again and again.
    jitter = uniform(step_key(seed, RETRY, round), link.server << 32 | link.neighbour)
    retry = round + _ROUND_TRIP + (backoff // 2 + int(jitter * (backoff + 2)) if link.repeats else 0)
    if link.size:
        link.body_sent, link.answer_due = round, retry + longest_wait
        link.body_retry = link.answer_due + (0 if asks else _BODY_GRACE)
    if asks and (link.frames or link.frames_retry <= round):
        # All servers wait for a frame, so it does not wait to see whether its answer is merely late.
        link.frames_retry = retry
    if link.frames:
        link.frames_sent, link.frames_missed = round, 0
    link.owes, link.retried = 0, link.repeats
    return ASKS * asks | OVERDUE * (asks and overdue_for > 0)


@kernel()
def note_hearing(link: Any, header: Any, has_content: bool, round: int, longest_wait: int) -> bool:
    """Take in any message from the neighbour. Return whether that ends a back-off."""
    link.frames_confirmed = max(link.frames_confirmed, header.frames_heard)
    if link.frames_news > link.frames_confirmed and header.stamp > link.frames_sent + longest_wait:
        link.frames_missed = 1
        link.frames_retry = link.frames_retry if link.retried else round + 1
    if header.frames:
        link.frames_heard = max(link.frames_heard, header.stamp)
    link.owes |= header.flags & ASKS > 0
    if header.flags & OVERDUE:
        # Its answers seem not to get through, so the next one is repeated until it does.
        link.hails |= has_content
    elif header.their_epoch == link.epoch:
        link.hails = 0
    silence = round - link.unanswered_since if link.unanswered_since else 0
    had_backed_off = _overdue_for(link, round, longest_wait) > link.patience
    link.patience = max(min(2 * silence, _MOST_PATIENCE), 3 * link.patience // 4)
    link.unanswered_since, link.heard_in = 0, round
    return had_backed_off


@kernel()
def note_acknowledgement(link: Any, header: Any, round: int, longest_wait: int) -> None:
    """Take in a message of the link's own epochs and stage."""
    link.body_confirmed = max(link.body_confirmed, header.body_heard)
    if body_is_unconfirmed(link) and header.stamp > link.body_sent + longest_wait and not link.retried:
        # It would have come by then. Later tries keep their jitter, or each could fall just after a contact.
        link.body_retry = round + 1


@kernel()
def hurry(links: Array, round: int) -> None:
    """One link of a server works again, so the others may too."""
    for link in links:
        if link.backs_off:
            link.body_retry = link.frames_retry = round + 1
