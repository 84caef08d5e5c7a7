"""From the settings to a shard on every server. None of this is a cost of the protocol."""
