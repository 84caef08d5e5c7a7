"""Settings of a run: each is defined once, and is both a flag and a config key."""

from p2p.config.loading import as_mapping, make_config, read_config, seconds_of
from p2p.config.schema import Config

__all__ = ["Config", "as_mapping", "make_config", "read_config", "seconds_of"]
