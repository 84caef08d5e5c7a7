"""The `[faults]` table. Times are rounds; `[a, b]` runs from round a up to, but not including, b."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from p2p.errors import InputError

Probability = Annotated[float, Meta(ge=0, le=1)]
Whole = Annotated[int, Meta(ge=0, le=2**62)]
Finite = Annotated[float, Meta(ge=-1e100, le=1e100)]
Deviation = Annotated[float, Meta(ge=0, le=1e100)]
Pair = tuple[Whole, Whole]
Memory = Literal["kept", "lost", "checkpoint"]

LONGEST_DELAY = 10_000
FOREVER = 2**53


class LinkLoss(Struct, frozen=True):
    links: tuple[Pair, ...]
    loss: Probability


class Bursts(Struct, frozen=True):
    fail: Probability
    repair: Probability


class Churn(Bursts, frozen=True):
    memory: Memory = "kept"


class Outage(Struct, frozen=True):
    rounds: Pair
    links: tuple[Pair, ...] = ()
    split: tuple[tuple[Whole, ...], ...] = ()
    period: Whole = 0

    def holds_in(self, round: int) -> bool:
        start, end = self.rounds
        return round >= start and ((round - start) % self.period if self.period else round - start) < end - start


class Crash(Struct, frozen=True):
    server: Whole
    rounds: Pair
    memory: Memory = "kept"


class Slow(Struct, frozen=True):
    server: Whole
    factor: Annotated[float, Meta(ge=1, le=1000)]


class Kill(Struct, frozen=True):
    server: Whole
    round: Annotated[int, Meta(ge=1)]


class Liar(Struct, frozen=True):
    """A server that sends `scale` times each value, plus `offset`."""

    server: Whole
    scale: Finite = 1.0
    offset: Finite = 0.0
    rounds: Pair = (1, FOREVER)


class Stubborn(Struct, frozen=True):
    page: str
    value: Finite | None = None  # else its initial one


class Faults(Struct, frozen=True, omit_defaults=True):
    loss: Probability = 0.0
    link_loss: tuple[LinkLoss, ...] = ()
    duplicate: Probability = 0.0
    delay: Pair = (0, 0)
    recovery: Literal["sums", "none"] = "sums"
    bursts: Bursts | None = None
    outage: tuple[Outage, ...] = ()
    trace: str | None = None
    trace_step: Annotated[float, Meta(gt=0, le=1e18)] | None = None  # the trace's time for one round
    trace_repeat: bool = False
    crash: tuple[Crash, ...] = ()
    churn: Churn | None = None
    slow: tuple[Slow, ...] = ()
    kill: tuple[Kill, ...] = ()
    page_links: Bursts | None = None
    liar: tuple[Liar, ...] = ()
    stubborn: tuple[Stubborn, ...] = ()
    noise: Deviation = 0.0  # on each agent's new value
    link_noise: Deviation = 0.0  # on each value that it hears

    @property
    def lose_or_repeat(self) -> bool:
        random = self.loss or self.link_loss or self.duplicate or self.bursts or self.churn
        return bool(random or self.outage or self.trace or self.crash)

    @property
    def touch_messages(self) -> bool:
        return self.lose_or_repeat or self.delay[1] > 0

    @property
    def memories(self) -> set[str]:
        """What crashed servers come back with."""
        return {crash.memory for crash in self.crash} | ({self.churn.memory} if self.churn else set())

    @property
    def wipe_memory(self) -> bool:
        return bool(self.memories - {"kept"})

    def starting_after(self, round: int) -> list[str]:
        """Return the keys of the timed faults that have not begun by `round`."""
        timed: dict[str, tuple[Outage | Crash | Liar, ...]] = {
            "outage": self.outage,
            "crash": self.crash,
            "liar": self.liar,
        }
        starts = {f"{key}[{at}]": each.rounds[0] for key, table in timed.items() for at, each in enumerate(table)}
        starts |= {f"kill[{at}]": kill.round for at, kill in enumerate(self.kill)}
        return [f"faults.{key}" for key, start in starts.items() if start > round]

    def check(self) -> None:
        """Refuse what the types allow but no network could do."""
        intervals = {"delay": self.delay}
        intervals |= {f"outage[{at}].rounds": outage.rounds for at, outage in enumerate(self.outage)}
        intervals |= {f"crash[{at}].rounds": crash.rounds for at, crash in enumerate(self.crash)}
        intervals |= {f"liar[{at}].rounds": liar.rounds for at, liar in enumerate(self.liar)}
        for key, (start, end) in intervals.items():
            if end < start:
                raise InputError(f"faults.{key}: [{start}, {end}] ends before it starts")
        if self.trace is None and (self.trace_step or self.trace_repeat):
            raise InputError(f"faults.{'trace_step' if self.trace_step else 'trace_repeat'}: needs faults.trace")
        if self.delay[1] > LONGEST_DELAY:
            raise InputError(f"faults.delay: at most {LONGEST_DELAY} rounds; use an outage for longer")
        for at, outage in enumerate(self.outage):
            if bool(outage.links) == bool(outage.split):
                raise InputError(f"faults.outage[{at}]: give either `links` or `split`")
            if 0 < outage.period < outage.rounds[1] - outage.rounds[0]:
                raise InputError(f"faults.outage[{at}].period: shorter than the outage that it repeats")
            members = [server for side in outage.split for server in side]
            if len(set(members)) < len(members):
                raise InputError(f"faults.outage[{at}].split: a server is on two sides")
        for key, servers in self._named_servers():
            if key.endswith("links") and servers[0] == servers[1]:
                raise InputError(f"faults.{key}: a link joins two different servers, not {list(servers)}")

    def check_servers(self, count: int) -> None:
        for key, servers in self._named_servers():
            if max(servers, default=0) >= count:
                raise InputError(
                    f"faults.{key}: there is no server {max(servers)}; this run has servers 0 to {count - 1}"
                )

    def _named_servers(self) -> list[tuple[str, tuple[int, ...]]]:
        named: list[tuple[str, tuple[int, ...]]] = []
        for table in ("link_loss", "outage", "crash", "slow", "kill", "liar"):
            for at, entry in enumerate(getattr(self, table)):
                for key in ("links", "split"):
                    named += [(f"{table}[{at}].{key}", servers) for servers in getattr(entry, key, ())]
                if hasattr(entry, "server"):
                    named.append((f"{table}[{at}].server", (entry.server,)))
        return named
