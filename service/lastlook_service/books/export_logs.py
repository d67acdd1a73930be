"""A book's journal as the logs that `lastlook clients` and `lastlook calibrate` read.

The journal holds no quotes, so they are priced again from the stored tables. A ladder is written
whenever the journal shows a new mid or a new state. docs/calibration.md lists what that misses.
"""

import csv
import logging
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import chain
from operator import itemgetter
from statistics import fmean
from typing import NamedTuple, TextIO

import numpy as np
from msgspec.structs import replace

from lastlook.config.model import model_key
from lastlook.errors import LastlookError, RequestError
from lastlook.exposure import Position
from lastlook.inputs import ClientTerms, Market
from lastlook.names import UNTIERED
from lastlook.policy import Policy
from lastlook.text.tabular import as_text
from lastlook_service.books.controls import widened
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    EPOCH,
    Control,
    Directive,
    JournalEntry,
    Trade,
)
from lastlook_service.books.search import EntryFilter, entries, stored_table
from lastlook_service.books.state import DeskState
from lastlook_service.books.stores.store import NO_HEAD, Reader

REQUEST_COLUMNS = (
    *("time", "quote_time", "side", "size", "price", "accepted", "reason", "fill_price"),
    *("client", "request_id", "quote_id", "tier"),
)
QUOTE_COLUMNS = ("time", "mid", "size", "bid", "ask")  # then the market that priced them, and tier

_RECENT_REQUESTS = 20  # a tier is priced at the mean score of the clients who sent its last few
_LEAST_AGE_US = 2000  # a trade's effect starts at least this long after its own quote
_JITTER_US = 5_000_000  # callers' clocks may put entries out of order by this much
_MAX_AGE_MS = 86_400e3

log = logging.getLogger(__name__)


class _Event(NamedTuple):
    time: datetime
    book: str
    entry: JournalEntry | None  # None is the start or end of a control


class BookHistory(NamedTuple):
    book: str
    trades: list[Trade]
    policies: dict[str, Policy]  # by version
    events: list[_Event]  # in order of the journal's time

    @property
    def tier_sets(self) -> set[frozenset[str | None]]:
        return {frozenset(policy.table.by_tier) for policy in self.policies.values()}


class _QuotingState(NamedTuple):
    """All that the quotes depend on, apart from the market."""

    policy: Policy
    inventory: float | Position
    tiers: list[ClientTerms]


async def read_history(store: Reader, book: str | None, period: EntryFilter) -> BookHistory:
    """A book's entries, with the controls and the portfolio's other fills that moved its quotes."""
    heads = await store.heads()

    async def events_of(name: str, wanted: EntryFilter) -> list[_Event]:
        found = entries(store, name, heads.get(name, NO_HEAD).sequence, wanted)
        return [_Event(entry.time, name, entry) async for entry in found]

    books = sorted(heads.keys() - {CONTROLS_BOOK})
    chosen = [name for name in books if book is None or name == model_key(book)]
    if len(chosen) != 1:
        fix = f"Give --book one of {', '.join(books)}." if books else "Export it after some trades."
        problem = f"no book {book!r:.80}" if book else f"{len(books)} books"
        raise LastlookError(f"{store.label} has {problem}. {fix}")
    (book,) = chosen
    events = await events_of(book, period)
    if not (trades := [entry for *_, entry in events if isinstance(entry, Trade)]):
        when = " between --from and --to" if period.start or period.end else ""
        raise LastlookError(f"{book} has no trades{when}, so there are no logs to write.")
    versions = dict.fromkeys(trade.version for trade in trades)
    policies = {version: Policy(await stored_table(store, book, version)) for version in versions}
    risks = (policy.shared_risk for policy in policies.values() if policy.shared_risk)
    for other in sorted({pair for risk in risks for pair in risk.pairs} - {book}):
        events += await events_of(other, period)
    last = period.end or max(datetime.now(UTC), trades[-1].time)
    for event in await events_of(CONTROLS_BOOK, EntryFilter(end=period.end)):
        events.append(event)
        if isinstance(control := event.entry, Control):
            edges = (time for time in (control.start, control.until) if time and time < last)
            events += (_Event(time, CONTROLS_BOOK, None) for time in edges)
    return BookHistory(book, trades, policies, sorted(events, key=itemgetter(0)))


def write_logs(history: BookHistory, requests: TextIO, quotes: TextIO) -> int:
    """Returns the number of requests written."""
    has_tiers = history.tier_sets != {frozenset([None])}
    wanted = slice(None if has_tiers else -1)  # the tier is the last column
    if len(history.tier_sets) > 1:
        log.warning(
            "%s's tiers changed in this period, so a client may be in several. Calibrate with "
            "--clients, or export one table's time with --from and --to.",
            history.book,
        )
    trades = sorted(filter(_has_readable_size, history.trades), key=_request_us)
    if left_out := len(history.trades) - len(trades):
        log.warning("left out %d rejected requests whose size cannot be in millions.", left_out)
    request_rows = chain([REQUEST_COLUMNS], map(_request_row, trades))
    csv.writer(requests).writerows(row[wanted] for row in request_rows)
    configs = (policy.table.config for policy in history.policies.values())
    market_keys = sorted({key for config in configs for key in config.usual_market})
    header = *QUOTE_COLUMNS, *market_keys, "tier"
    quote_rows = chain([header], _quote_rows(history, market_keys))
    csv.writer(quotes).writerows(row[wanted] for row in quote_rows)
    return len(trades)


def _has_readable_size(trade: Trade) -> bool:
    """One request that was sent in units would hide the unit of the whole log."""
    return trade.size >= 1e-6 and (trade.size < 1000 or trade.reason != "size")


def _request_row(trade: Trade) -> tuple[object, ...]:
    markup = _sign(trade) * widened(trade.markup_bp, trade.widen_bp) * trade.mid / 1e4
    price, fill_price = (x and round(x + markup, 10) for x in (trade.price, trade.fill_price))
    times = _iso(_request_us(trade)), _iso(_quote_us(trade))
    decision = str(trade.accepted).lower(), trade.reason, fill_price
    names = trade.client, trade.request_id, trade.quote_id or "", trade.tier or UNTIERED
    return *times, trade.side, trade.size, price, *decision, *map(as_text, names)


def _quote_rows(history: BookHistory, market_keys: list[str]) -> Iterator[tuple[object, ...]]:
    """A row keeps the market that priced it. Against a later one, its margins would mislead."""
    markets: dict[int, Market] = {_request_us(trade): trade for trade in history.trades}
    for trade in history.trades:
        if trade.reason not in ("stale", "off_market"):
            markets.setdefault(_quote_us(trade), replace(trade, mid=_quote_mid(trade)))
    state_times_us, states = zip(*sorted(_states(history), key=itemgetter(0)), strict=True)
    market = markets[first_us := min(markets)]
    for time_us in sorted({*markets, *(each for each in state_times_us if each > first_us)}):
        market = markets.get(time_us, market)
        state, time = states[bisect_right(state_times_us, time_us, lo=1) - 1], _iso(time_us)
        seen = [getattr(market, key) for key in market_keys]
        for terms in state.tiers:
            name = as_text(terms.tier or UNTIERED)
            for size, bid, ask in _ladder(state, terms, market):
                yield time, market.mid, size, bid, ask, *seen, name


def _ladder(
    state: _QuotingState, terms: ClientTerms, market: Market
) -> list[tuple[object, object, object]]:
    config = state.policy.table.config
    # The last trade may have been on another table, which took other keys.
    keys = {key: getattr(market, key) for key in config.usual_market}
    known = {key: value for key, value in keys.items() if value is not None}
    market = Market(mid=market.mid, **config.usual_market | known)
    try:
        quote = state.policy.ladder(market, state.inventory, terms)
    except RequestError:  # the server would have refused to quote in this state too
        return [(size, None, None) for size in config.ladder.sizes]
    return [(at.size, at.bid and at.bid.price, at.ask and at.ask.price) for at in quote.levels]


def _states(history: BookHistory) -> Iterator[tuple[int, _QuotingState]]:
    """Each new state, with the time at which it began by the caller's clock."""
    books = DeskState()
    recent: dict[str | None, deque[str]] = defaultdict(lambda: deque(maxlen=_RECENT_REQUESTS))
    clock_gap_us, last_us, state = 0, 0, None

    def priced(policy: Policy, inventory: float | Position, now: datetime) -> _QuotingState:
        scores, effects = books.scores[history.book], books.controls.effects(history.book, now)
        tiers = []
        for tier in policy.table.by_tier:
            mean = fmean([scores[client].at(now, policy, tier) for client in recent[tier]] or [0])
            tiers.append(ClientTerms(tier, mean, halted=effects[tier, None][0]))
        return _QuotingState(policy, inventory, tiers)

    for now, book, entry in history.events:
        # Only trades have the caller's time. Other events keep their distance from the last trade.
        time_us, is_own = _microseconds(now) + clock_gap_us, book == history.book
        if isinstance(entry, Trade):
            clock_gap_us = _request_us(entry) - _microseconds(now)
            time_us = max(_request_us(entry), _quote_us(entry) + _LEAST_AGE_US)
        last_us = time_us = last_us if 0 < last_us - time_us < _JITTER_US else time_us
        if isinstance(entry, Trade) and is_own:
            policy = history.policies[entry.version]
            recent[entry.tier].append(entry.client)
            if state is None or state.policy is not policy:
                # The period may have begun after the trades that gave this client its score.
                books.apply(book, replace(entry, score=entry.score_before))
                state = priced(policy, _inventory_before(entry, policy), now)
                yield _quote_us(entry), state
        if entry:
            books.apply(book, entry)
        if state is not None:
            after = priced(state.policy, _inventory_after(entry, is_own, state), now)
            if after != state:
                yield time_us, (state := after)


def _inventory_before(trade: Trade, policy: Policy) -> float | Position:
    if (risk := policy.shared_risk) is None or trade.exposure is None:
        return trade.inventory_before
    bought = _sign(trade) * trade.size * trade.accepted
    return risk.position(risk.after(trade.exposure, -bought, trade.fill_price))


def _inventory_after(
    entry: JournalEntry | None, is_own: bool, state: _QuotingState
) -> float | Position:
    if entry is None or isinstance(entry, Directive):
        return state.inventory
    risk, exposure = state.policy.shared_risk, entry.exposure
    if risk and exposure is not None and exposure.keys() == risk.limits.keys():
        return risk.position_of_checked(exposure)
    return entry.inventory if is_own and not risk else state.inventory


def _quote_mid(trade: Trade) -> float:
    """Without `quote_mid`, the slippage shows how far the mid has moved since the quote."""
    moved_bp = _sign(trade) * (trade.slippage_bp or 0.0)
    return trade.quote_mid or round(trade.mid * (1 - moved_bp / 1e4), 10)


def _sign(trade: Trade) -> int:
    return 1 if trade.side == "bid" else -1


def _request_us(trade: Trade) -> int:
    return _microseconds(trade.request_time or trade.time)


def _quote_us(trade: Trade) -> int:
    return _request_us(trade) - round(1000 * min(trade.quote_age_ms or 0, _MAX_AGE_MS))


def _microseconds(time: datetime) -> int:
    return (time - EPOCH) // timedelta(microseconds=1)


def _iso(time_us: int) -> str:
    return f"{np.datetime64(time_us, 'us')}Z"
