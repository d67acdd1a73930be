"""A book's journal as the logs that `pnl`, `clients` and `calibrate` read, row by row.

Times are by the caller's clock. Only trades give that, so any other event keeps its distance from
the last trade. docs/calibration.md lists what the quotes miss.
"""

import csv
import logging
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import TextIO

import numpy as np
from msgspec.structs import replace

from lastlook.inputs import Market
from lastlook.names import UNTIERED
from lastlook.text.tabular import as_text
from lastlook_service.books.controls import widened
from lastlook_service.books.history import BookHistory, microseconds, quote_us, request_us
from lastlook_service.books.journal import Adjustment, JournalEntry, Trade
from lastlook_service.books.offers import Offer, Offers

REQUEST_COLUMNS = (
    *("time", "quote_time", "side", "size", "price", "accepted", "reason", "fill_price"),
    *("client", "request_id", "quote_id", "markup_bp", "arm", "tier"),
)
QUOTE_COLUMNS = ("time", "mid", "size", "bid", "ask")  # then the market that priced them, and tier
ADJUSTMENT_COLUMNS = ("time", "quantity", "price", "note", "request_id", "book")

_OPENING = "opening position"
_LEAST_AGE_US = 2000  # a trade moves the offer at least this long after its own quote
_JITTER_US = 5_000_000  # callers' clocks may put entries out of order by this much
_EVER_US = -(2**62)  # the first offer also stands for any quote that is older
_MAX_HELD_BACK = 20_000  # steps, of which a trade makes about four, while they are sorted by time

Row = tuple[object, ...]
Step = Callable[[], object]

log = logging.getLogger(__name__)


async def write_logs(
    history: BookHistory, requests: TextIO, quotes: TextIO, adjustments: TextIO
) -> int:
    """Returns the number of requests written."""
    tier_sets = {frozenset(table.by_tier) for table in history.tables.values()}
    if len(tier_sets) > 1:
        log.warning(
            "%s's tiers changed in this period, so a client may be in several. Calibrate with "
            "--clients, or export one table's time with --from and --to.",
            history.book,
        )
    wanted = slice(-1 if tier_sets == {frozenset([None])} else None)  # the tier is the last column

    def writer(file: TextIO, columns: slice) -> Callable[[Row], object]:
        write = csv.writer(file).writerow
        return lambda row: write(row[columns])

    keys = sorted({key for table in history.tables.values() for key in table.config.usual_market})
    quote_log = _QuoteLog(writer(quotes, wanted), keys)
    export = _Export(history, writer(requests, wanted), quote_log, writer(adjustments, slice(None)))
    async for book, entry in history.events():
        export.add(book, entry)
    export.finish()
    if export.left_out:
        log.warning(
            "left out %d rejected requests whose size cannot be in millions.", export.left_out
        )
    if 0 < export.outside == export.written:
        log.warning("the outside arm decided every request, so calibrate from its own quotes.")
    if quote_log.missed:
        log.warning(
            "%d mids are not in the quotes, since their request_time is thousands of trades out of "
            "order. Check the callers' clocks.",
            quote_log.missed,
        )
    return export.written


class _QuoteLog:
    """Writes a ladder for each time at which the market or the offer changed."""

    def __init__(self, write: Callable[[Row], object], market_keys: list[str]) -> None:
        self._write, self._market_keys = write, market_keys
        self._time_us: int | None = None  # of the changes that are not yet written
        self._market: Market | None = None
        self._quotable: Market | None = None  # the last that was not too wild to quote in
        self._offer: Offer | None = None
        self._written: Offer | None = None
        self._halts = self.missed = 0
        write((*QUOTE_COLUMNS, *market_keys, "tier"))

    def see_market(self, time_us: int, trade: Trade, mid: float) -> None:
        if self._time_us is not None and time_us < self._time_us:
            self.missed += 1
            return
        self._move_to(time_us)
        self._market = replace(trade, mid=mid)
        if trade.reason != "halted":
            self._quotable = self._market

    def see_offer(self, time_us: int, offer: Offer) -> None:
        self._move_to(time_us)
        self._offer = offer

    def see_halt(self, time_us: int, change: int, resumes: bool) -> None:
        self._move_to(time_us)
        self._halts += change
        if resumes and self._market and self._quotable:
            self._market = replace(self._quotable, mid=self._market.mid)

    def flush(self) -> None:
        """A row keeps the market that priced it. Against a later one, its margins would mislead."""
        market, offer, last = self._market, self._offer, self._written
        if not (market and offer and self._time_us is not None):
            return
        ladders = {
            terms.tier: offer.withdrawn() if self._halts else offer.ladder(terms, market)
            for terms in offer.tiers
        }
        if last and last.policy is not offer.policy:
            ladders = {terms.tier: last.withdrawn() for terms in last.tiers} | ladders
        time, seen = _iso(self._time_us), [getattr(market, key) for key in self._market_keys]
        for tier, ladder in ladders.items():
            name = as_text(tier or UNTIERED)
            for rung in ladder:
                self._write((time, market.mid, *rung, *seen, name))
        self._written = offer

    def _move_to(self, time_us: int) -> None:
        if self._time_us is None or time_us > self._time_us:
            self.flush()
            self._time_us = time_us


class _Export:
    """Turns each event into steps at the caller's times, and takes those in order of time."""

    def __init__(
        self,
        history: BookHistory,
        write_request: Callable[[Row], object],
        quotes: _QuoteLog,
        write_adjustment: Callable[[Row], object],
    ) -> None:
        self._history, self._offers, self._quotes = history, Offers(history), quotes
        self._write_request, self._write_adjustment = write_request, write_adjustment
        self._steps: list[tuple[int, int, Step]] = []  # a heap
        self._numbers = count()
        self._offer: Offer | None = None  # None until the first trade
        self._has_opened = False
        self._clock_gap_us = _clock_gap_us(history.firsts[0])
        self._last_us = self.written = self.outside = self.left_out = 0
        write_request(REQUEST_COLUMNS)
        write_adjustment(ADJUSTMENT_COLUMNS)

    def add(self, book: str, entry: JournalEntry) -> None:
        if self._offer:
            self._switch_at(self._offers.switches(entry.time))
        time_us = self._by_caller(entry.time)
        if isinstance(entry, Trade):
            self._clock_gap_us = _clock_gap_us(entry)
            time_us = max(request_us(entry), quote_us(entry) + _LEAST_AGE_US)
        if book == self._history.book and isinstance(entry, Trade | Adjustment):
            if not self._has_opened:
                self._open(entry)
            if isinstance(entry, Trade):
                self._add_trade(entry)
            elif entry.quantity:
                self._add_adjustment(entry, time_us)
        self._offers.apply(book, entry)
        if self._offer:
            self._change_offer(self._in_order(time_us), entry.time)
        while len(self._steps) > _MAX_HELD_BACK:
            heappop(self._steps)[-1]()

    def finish(self) -> None:
        """Slots after the last event are left out, since the desk may have closed."""
        end = self._history.period.end or datetime.now(UTC)
        self._switch_at(self._offers.switches(end, of_slots=False))
        while self._steps:
            heappop(self._steps)[-1]()
        self._quotes.flush()

    def _open(self, first: Trade | Adjustment) -> None:
        time_us = quote_us(first) if isinstance(first, Trade) else self._by_caller(first.time)
        if first.inventory_before and (start := self._history.period.start):
            time_us = min(time_us, self._by_caller(start))
        book = as_text(self._history.book)
        self._write_adjustment((_iso(time_us), first.inventory_before, None, _OPENING, None, book))
        self._has_opened = True

    def _add_adjustment(self, entry: Adjustment, time_us: int) -> None:
        # `pnl` takes a row with the note "opening position" for the whole position.
        is_like_opening = re.fullmatch(r"[\W_]*opening[\W_]*position[\W_]*", entry.note.lower())
        texts = f"adjustment: {entry.note}" if is_like_opening else entry.note, entry.request_id
        cells = map(as_text, (*texts, self._history.book))
        self._write_adjustment((_iso(time_us), entry.quantity, entry.price, *cells))

    def _add_trade(self, trade: Trade) -> None:
        quotes, asked_us, quoted_us = self._quotes, request_us(trade), quote_us(trade)
        if self._offers.rewind_to(trade):
            self._change_offer(self._in_order(quoted_us) if self._offer else _EVER_US, trade.time)
        if quoted_us < asked_us and trade.reason not in ("stale", "off_market"):
            self._plan(quoted_us, partial(quotes.see_market, quoted_us, trade, _quote_mid(trade)))
        self._plan(asked_us, partial(quotes.see_market, asked_us, trade, trade.mid))
        for span in trade.market_halts or ():
            start_us, end_us = (min(self._by_caller(time), quoted_us) for time in span)
            self._plan(start_us, partial(quotes.see_halt, start_us, 1, False))
            self._plan(end_us, partial(quotes.see_halt, end_us, -1, not trade.halted_by))
        # One request that was sent in units would hide the unit of the whole log.
        largest = max(1000, 10 * self._history.tables[trade.version].config.sizes[-1])
        if not (trade.accepted or 1e-6 <= trade.size < largest):
            self.left_out += 1
            return
        markup_bp = widened(trade.markup_bp, trade.widen_bp) - self._offers.widening_bp(trade)
        times = _iso(asked_us), _iso(quoted_us)
        decision = str(trade.accepted).lower(), as_text(trade.reason or ""), trade.fill_price
        names = map(as_text, (trade.client, trade.request_id, trade.quote_id or ""))
        arm = trade.arm if trade.trial or trade.out_of_turn else None
        terms = round(markup_bp, 10), arm, as_text(trade.tier or UNTIERED)
        row = *times, trade.side, trade.size, trade.price, *decision, *names, *terms
        self._plan(asked_us, partial(self._write_request, row))
        self.written += 1
        self.outside += bool(trade.decided)

    def _switch_at(self, times: Iterable[datetime]) -> None:
        for time in times:
            self._change_offer(self._in_order(self._by_caller(time)), time)

    def _change_offer(self, time_us: int, now: datetime) -> None:
        if (offer := self._offers.at(now)) != self._offer:
            self._offer = offer
            self._plan(time_us, partial(self._quotes.see_offer, time_us, offer))

    def _plan(self, time_us: int, step: Step) -> None:
        heappush(self._steps, (time_us, next(self._numbers), step))

    def _by_caller(self, time: datetime) -> int:
        return microseconds(time) + self._clock_gap_us

    def _in_order(self, time_us: int) -> int:
        """Offers keep the journal's order, unless the callers' clock has jumped back."""
        if not 0 < self._last_us - time_us < _JITTER_US:
            self._last_us = time_us
        return self._last_us


def _clock_gap_us(trade: Trade) -> int:
    return request_us(trade) - microseconds(trade.time)


def _quote_mid(trade: Trade) -> float:
    """Without `quote_mid`, the slippage shows how far the mid has moved since the quote."""
    moved_bp = (1 if trade.side == "bid" else -1) * (trade.slippage_bp or 0.0)
    return trade.quote_mid or round(trade.mid * (1 - moved_bp / 1e4), 10)


def _iso(time_us: int) -> str:
    return f"{np.datetime64(time_us, 'us')}Z"
