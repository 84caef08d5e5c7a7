"""One server. It knows its shard, its clock and the messages that reached it."""
