"""Whole messages, as the links of a process hand them to the network and get them back."""

from p2p.arrays import record_type

# Its bytes are `start:end` of a buffer. Of those, `frames` are the stop's, and `recovery` would not be sent with none.
OUTGOING = record_type("link", "start", "end", "frames", "recovery")
# `link` is the receiver's end.
INCOMING = record_type("link", "start", "end")
