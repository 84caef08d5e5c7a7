"""What one end of a link remembers. Only this package reads or writes it."""

from p2p.arrays import record_type

_THIS_ROUND = (
    "open",  # a message may go
    "reaches",  # the link is not known to be down,
    "hears",  # and nor is its reverse
    "repeats",  # a timer has run out, so all that is unconfirmed goes again
    "backs_off",  # it has been unanswered for long, so what can wait goes only with a retry
    "sure",  # the neighbour has shown that it lacks the frames, or it has long shown nothing
    "size",  # of the body
    "plain",  # what that body would take with no recovery
    "frames",  # the size of the control frames
    "asks",  # the body or the frames want an answer
)
# What the server's shard and roster say of the link.
_GIVEN = (
    "shut",  # the neighbour was given up, so no body goes and none is taken
    "grown_out",  # the slots that were added since loading
    "grown_in",
)
REMEMBERED = (
    "epoch",  # the round in which the server last lost its memory
    "their_epoch",
    "stage",  # the round in which the stage of its wire began; -1 with no wire
    # Bodies and frames each have stamps: of the last that went, of the last with news that must arrive,
    "body_sent",
    "frames_sent",
    "body_news",
    "frames_news",
    # of the newest that the neighbour has acknowledged, and of the newest that came from it.
    "body_confirmed",
    "frames_confirmed",
    "body_heard",
    "frames_heard",
    # The round in which each goes again, if it is unconfirmed.
    "body_retry",
    "frames_retry",
    "answer_due",  # the first in which a body that matters much may
    "frames_missed",  # the neighbour has spoken since they would have come, and did not acknowledge them
    "retried",  # its last message was a retry
    "owes",  # the neighbour has asked for an answer
    "hails",  # it must get through to the neighbour even with nothing to say: after a restart, or to answer at last
    "unanswered_since",  # the round of the first question since it last heard anything; 0 with none
    "heard_in",  # the round in which it last heard anything
    "patience",  # the rounds for which it asks at full speed, beyond the usual
)
LINK = record_type("server", "neighbour", *_THIS_ROUND, *_GIVEN, *REMEMBERED)

# A body that has come by one of a server's links: `start:end` of a buffer. It is `newest` if no later one came before.
# It has `grown` added slots, and so `lacks` the last few of those that are known by now.
BODY = record_type("link", "stamp", "newest", "start", "end", "grown", "lacks")
