"""Whole messages, as the links of a process hand them to the network and get them back."""

from p2p.arrays import record_type

# Its bytes are `start:end` of a buffer. Of those, `frames` are the stop's, and `recovery` would not be sent with none.
# With `is_recovery`, the whole message would not.
OUTGOING = record_type("link", "start", "end", "frames", "recovery", "is_recovery")
# `link` is the receiver's end.
INCOMING = record_type("link", "start", "end")
