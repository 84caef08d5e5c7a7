"""Push: each server solves its own block, and sends only the flows that changed most."""

from p2p.config import Config
from p2p.protocols.base import Protocol
from p2p.protocols.push.server import Push


def choose(config: Config) -> type[Protocol]:
    return Push
