"""Gossip PageRank (Ishii and Tempo): x(k+1) = (1-mh) A_k x(k) + mh v, averaged over time."""

from p2p.config import Config
from p2p.errors import InputError
from p2p.protocols.base import Protocol
from p2p.protocols.gossip.one_page import OnePageGossip
from p2p.protocols.gossip.simultaneous import SimultaneousGossip


def choose(config: Config) -> type[Protocol]:
    if config.wake == "group":
        raise InputError("wake: group is for two-state; gossip takes a chance, or one")
    return OnePageGossip if config.wake == "one" else SimultaneousGossip
