"""How a book, a tier or a client was treated, beside what the tables expected."""

from bisect import bisect_left
from collections import Counter, defaultdict
from typing import get_args

import numpy as np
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
    outside: int  # the requests that the desk's own pricer decided, which are not in them either
    inventory: float
    hash: str
    reject_rate_differs: bool
    tiers: list[TierTreatment]  # empty unless some trade has a tier
    clients: list[ClientTreatment]


class _Tally:
    def __init__(self) -> None:
        self._reasons: Counter[str | None] = Counter()
        self._expected_rejections = 0.0
        self._usual_rejections = 0  # had the market always had its usual spread
        self._slippage_kept = 0.0
        self._improvement_given = 0.0

    def add(self, trade: Trade, expected_rate: float, fails_usually: bool) -> None:
        self._reasons[trade.reason] += 1
        if _met_last_look(trade):
            self._expected_rejections += expected_rate
            self._usual_rejections += fails_usually
        if trade.accepted and trade.slippage_bp is not None:
            self._slippage_kept += trade.size * (trade.slippage_bp - trade.improvement_bp)
            self._improvement_given += trade.size * trade.improvement_bp

    def treatment(self) -> Treatment:
        requests = self._reasons.total()
        rates = {reason: self._reasons[reason] / (requests or 1) for reason in get_args(Reason)}
        # A table's rate is for the usual spread, so scale it by what the actual spreads did.
        by_spreads = (self._reasons["slippage"] + 1) / (self._usual_rejections + 1)
        return Treatment(
            requests=requests,
            fills=self._reasons[None],
            reject_rate=rates["slippage"],
            expected_reject_rate=by_spreads * self._expected_rejections / (requests or 1),
            reject_rate_by_reason=rates,
            slippage_kept=self._slippage_kept,
            improvement_given=self._improvement_given,
        )


class _WatchedTally(_Tally):
    """Rejections differ only if they do both as they were, and at the usual spread."""

    def __init__(self) -> None:
        super().__init__()
        self._found, self._usual = RejectWatch(), RejectWatch()

    def add(self, trade: Trade, expected_rate: float, fails_usually: bool) -> None:
        super().add(trade, expected_rate, fails_usually)
        if _met_last_look(trade):
            self._found.add(not trade.accepted, expected_rate)
            self._usual.add(fails_usually, expected_rate)

    @property
    def differs(self) -> bool:
        return self._found.differs and self._usual.differs


class Totals:
    def __init__(self) -> None:
        self._book, self._outside = _WatchedTally(), 0
        self._tiers: defaultdict[str | None, _WatchedTally] = defaultdict(_WatchedTally)
        self._clients: defaultdict[str, _Tally] = defaultdict(_Tally)

    def add(self, trade: Trade, table: Table) -> None:
        if trade.decided:
            self._outside += 1
            return
        rate = float(table.expected_reject_rate(trade.tier, trade.volatility_bp))
        fails_usually = _fails_at_usual_spread(trade, table)
        for tally in (self._book, self._tiers[trade.tier], self._clients[trade.client]):
            tally.add(trade, rate, fails_usually)

    def report(self, book: str, head: BookHead, archived: int) -> BookReport:
        tiers = [
            TierTreatment(name, tally.differs, **asdict(tally.treatment()))
            for name, tally in sorted(self._tiers.items(), key=lambda item: item[0] or "")
        ]
        clients = [
            ClientTreatment(name, **asdict(tally.treatment()))
            for name, tally in sorted(self._clients.items())
        ]
        return BookReport(
            book=book,
            sequence=head.sequence,
            archived=archived,
            outside=self._outside,
            inventory=head.inventory,
            hash=head.hash,
            reject_rate_differs=self._book.differs,
            tiers=tiers if any(self._tiers) else [],
            clients=clients,
            **asdict(self._book.treatment()),
        )


def _fails_at_usual_spread(trade: Trade, table: Table) -> bool:
    """Whether its slippage is past the table's own tolerance, before any width or price test."""
    market, slippage_bp, tolerance_bp = table.config.market, trade.slippage_bp, trade.tolerance_bp
    width = trade.margin_scale * (market.width(trade.market_spread_bp or 0) if market else 1)
    if width == 1 or slippage_bp is None or tolerance_bp is None:
        return not trade.accepted
    rung = bisect_left(table.config.sizes, trade.size - 1e-10)
    margins_bp = table.by_tier[trade.tier].margin_bp[rung]
    gain_bp = (width - 1) * np.interp(trade.volatility_bp or 0, table.volatility_bp, margins_bp)
    return bool(slippage_bp < gain_bp - tolerance_bp - 1e-9)


def _met_last_look(trade: Trade) -> bool:
    """Whether the price was judged. A request rejected for another reason never got that far."""
    return trade.reason in (None, "slippage")
