"""How a book, a tier or a client was treated, beside what the tables expected."""

from collections import Counter, defaultdict
from typing import get_args

from msgspec import Struct
from msgspec.structs import asdict

from lastlook.results import Reason
from lastlook.tables.table import Table
from lastlook_service.books.journal import Trade
from lastlook_service.books.reject_watch import RejectWatch
from lastlook_service.books.state import BookHead


class Treatment(Struct, kw_only=True):
    """Shares are of all requests. Amounts are sums over fills, in bp·M."""

    requests: int
    fills: int
    reject_rate: float  # for slippage
    expected_reject_rate: float
    reject_rate_by_reason: dict[Reason, float]
    slippage_kept: float  # the dealer's gains from price moves, less its losses
    improvement_given: float


class ClientTreatment(Treatment):
    client: str


class TierTreatment(Treatment):
    tier: str | None  # None for the trades of tables without tiers
    reject_rate_differs: bool  # whether it is clearly not the expected rate


class BookReport(Treatment):
    book: str
    sequence: int
    archived: int  # the entries up to this one were not replayed, and are not in the totals
    inventory: float
    hash: str
    reject_rate_differs: bool
    tiers: list[TierTreatment]  # empty unless some trade has a tier
    clients: list[ClientTreatment]


class _Tally:
    def __init__(self) -> None:
        self._reasons: Counter[Reason | None] = Counter()
        self._expected_rejections = 0.0
        self._slippage_kept = 0.0
        self._improvement_given = 0.0

    def add(self, trade: Trade, expected_rate: float) -> None:
        self._reasons[trade.reason] += 1
        if _met_last_look(trade):
            self._expected_rejections += expected_rate
        if trade.accepted and trade.slippage_bp is not None:
            self._slippage_kept += trade.size * (trade.slippage_bp - trade.improvement_bp)
            self._improvement_given += trade.size * trade.improvement_bp

    def treatment(self) -> Treatment:
        requests = self._reasons.total()
        rates = {reason: self._reasons[reason] / (requests or 1) for reason in get_args(Reason)}
        return Treatment(
            requests=requests,
            fills=self._reasons[None],
            reject_rate=rates["slippage"],
            expected_reject_rate=self._expected_rejections / (requests or 1),
            reject_rate_by_reason=rates,
            slippage_kept=self._slippage_kept,
            improvement_given=self._improvement_given,
        )


class Totals:
    def __init__(self) -> None:
        self._book = _Tally(), RejectWatch()
        self._tiers: defaultdict[str | None, tuple[_Tally, RejectWatch]]
        self._tiers = defaultdict(lambda: (_Tally(), RejectWatch()))
        self._clients: defaultdict[str, _Tally] = defaultdict(_Tally)

    def add(self, trade: Trade, table: Table) -> None:
        rate = float(table.expected_reject_rate(trade.tier, trade.volatility_bp))
        self._clients[trade.client].add(trade, rate)
        for tally, watch in (self._book, self._tiers[trade.tier]):
            tally.add(trade, rate)
            if _met_last_look(trade):
                watch.add(not trade.accepted, rate)

    def report(self, book: str, head: BookHead, archived: int) -> BookReport:
        tiers = [
            TierTreatment(name, watch.differs, **asdict(tally.treatment()))
            for name, (tally, watch) in sorted(self._tiers.items(), key=lambda item: item[0] or "")
        ]
        clients = [
            ClientTreatment(name, **asdict(tally.treatment()))
            for name, tally in sorted(self._clients.items())
        ]
        tally, watch = self._book
        return BookReport(
            book=book,
            sequence=head.sequence,
            archived=archived,
            inventory=head.inventory,
            hash=head.hash,
            reject_rate_differs=watch.differs,
            tiers=tiers if any(self._tiers) else [],
            clients=clients,
            **asdict(tally.treatment()),
        )


def _met_last_look(trade: Trade) -> bool:
    """Whether the price was judged. A request rejected for another reason never got that far."""
    return trade.reason in (None, "slippage")
