"""One server's part in one order: its report and, if asked, the check of a snapshot."""

from collections.abc import Callable

from p2p.arrays import Array
from p2p.problems.base import Check
from p2p.problems.exchange import Exchange, Gather, Swap, Tally
from p2p.store.state import InquiryState


class Inquiry:
    """Steps through an exchange. A generator cannot be stored, so its replies are, and they are given again."""

    def __init__(self, state: InquiryState, check: Callable[[Array | None], Exchange[Check]] | None) -> None:
        self.state = state
        self.reports = Tally()
        self.check: Check | None = None
        self._exchange = self._report_and_check(Tally(state.sums, state.maxima), check)
        self.request: Swap | Tally | Gather | None = next(self._exchange)
        replies, state.replies = state.replies, []
        for reply in replies:
            self.answer(reply)

    @property
    def step(self) -> int:
        return len(self.state.replies)

    def answer(self, reply: Array) -> None:
        """Take the rows of a swap, or the sums and then the maxima of a tally. The last leaves no `request`."""
        self.state.replies.append(reply)
        request = self.request
        count = len(request.sums) if isinstance(request, Tally) else None
        try:
            self.request = self._exchange.send(
                reply if count is None else Tally(reply[:count].tolist(), reply[count:].tolist())
            )
        except StopIteration:
            self.request = None

    def _report_and_check(self, report: Tally, check: Callable[[Array | None], Exchange[Check]] | None) -> Exchange:
        """The report shares the check's first tally."""
        if check is None:
            self.reports = yield report
            return
        exchange = check(self.state.snapshot)
        first = next(exchange)
        assert isinstance(first, Tally)
        sums, maxima = yield Tally([*report.sums, *first.sums], [*report.maxima, *first.maxima])
        self.reports = Tally(sums[: len(report.sums)], maxima[: len(report.maxima)])
        reply = Tally(sums[len(report.sums) :], maxima[len(report.maxima) :])
        try:
            while True:
                reply = yield exchange.send(reply)
        except StopIteration as end:
            self.check = end.value
