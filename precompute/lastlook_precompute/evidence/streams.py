"""Joins each request to the quote that it answered.

A *stream* is the quotes of one tier in the logs. A clients file may regroup the clients, so the
tiers to be fitted need not be the streams.
"""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lastlook.names import UNTIERED
from lastlook.tables.table import Floats
from lastlook_precompute.evidence.flow import Flow, asked_offset_bp
from lastlook_precompute.evidence.hours import OpenHours, desk_hours
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import (
    DAY_NS,
    HOUR_NS,
    MINUTE_NS,
    LogError,
    Mask,
    QuoteLog,
    Quotes,
    Requests,
    Ticks,
    Times,
)

_STOPPED_NS = HOUR_NS  # a stream with no row for this long is not running

log = logging.getLogger(__name__)


class Shown(NamedTuple):
    """What a stream had on offer at some times. NaN is not quoted, or not known."""

    offset_bp: Floats  # by (rung, side, time)
    spread_bp: Floats  # the market's, by (rung, time)


@dataclass(frozen=True)
class Stream:
    name: str | None
    quotes: Quotes
    hours: OpenHours
    prices_stand: bool  # a row gives prices that hold while the mid moves, and not offsets

    def at(self, time_ns: Times, mids: MidPath, sizes: list[float]) -> Shown:
        """Each of `sizes` has the quote of the stream's smallest size that covers it."""
        offset_bp = np.full((len(sizes), 2, len(time_ns)), np.nan)
        spread_bp, first = np.full((len(sizes), len(time_ns)), np.nan), 0
        is_open, now = self.hours.contain(time_ns), mids.index_at(time_ns)
        for rung, is_new in zip(self.quotes.rungs, self._has_new_times, strict=True):
            if is_new:
                row = np.searchsorted(rung.time_ns, time_ns, side="right") - 1
                then = mids.index_at(rung.time_ns[row])
                market_bp, rise_bp = mids.spread_at(rung.time_ns[row]), np.zeros(len(row))
                if self.prices_stand:
                    market_bp = mids.spread_at(time_ns)
                    rise_bp = 1e4 * (mids.mid[now] / mids.mid[then] - 1)
                change_bp = np.where(is_open & (row >= 0), [rise_bp, -rise_bp], np.nan)
            own = slice(first, first := sizes.index(rung.size) + 1)
            offset_bp[own], spread_bp[own] = rung.offset_bp[:, row] + change_bp, market_bp
            if rung.market_spread_bp is not None:
                has_own = ~np.isnan(rung.market_spread_bp[row])
                offset_bp[own] -= has_own * change_bp
                spread_bp[own] = np.where(has_own, rung.market_spread_bp[row], market_bp)
        return Shown(offset_bp, np.where(is_open, spread_bp, np.nan))

    @cached_property
    def _has_new_times(self) -> list[bool]:
        """Most logs give all sizes at once, and one search then serves them all."""
        times = (rung.time_ns for rung in self.quotes.rungs)
        return [True, *(not np.array_equal(*pair) for pair in pairwise(times))]


@dataclass(frozen=True)
class QuotedFlow(Flow):
    streams: list[Stream]
    sizes: list[float]  # the ladder: every size that any stream has
    stream: NDArray[np.intp]  # each request's place in `streams`
    rung: NDArray[np.intp]  # its place in `sizes`, or their number if it is larger than all
    offset_bp: Floats  # of the quote in force; NaN if there was none
    is_open: Mask  # within its stream's hours

    @property
    def hours(self) -> OpenHours:
        return OpenHours.of_several([stream.hours for stream in self.streams])

    def by_size(self) -> list[Self]:
        return [self.only(self.rung == number) for number in range(len(self.sizes))]

    @property
    def is_answered(self) -> Mask:
        """Which requests answered a quote in open hours."""
        return self.is_open & ~np.isnan(self.offset_bp)

    def check_answered(self) -> None:
        """A warning counts the other requests."""
        fits, is_used = self.rung < len(self.sizes), self.is_answered
        causes = {
            "larger than the ladder": ~fits,
            "when the quotes were not being logged": fits & ~self.is_open,
            "on a side that was not quoted": fits & self.is_open & ~is_used,
        }
        counts = ", ".join(f"{rows.sum():,} {why}" for why, rows in causes.items() if rows.any())
        if not is_used.any():
            raise LogError(
                f"no request answers a quote: {counts}. Check that the logs are of one desk."
            )
        if counts:
            log.warning("of %s requests, left out %s.", f"{len(self):,}", counts)


def join_quotes(requests: Requests, quotes: QuoteLog, mids: MidPath) -> QuotedFlow:
    code, streams = _stream_codes(quotes, requests), list[Stream]()
    stream, offset_bp = np.zeros(len(code), np.intp), np.empty(len(code))
    is_open = np.empty(len(code), bool)
    for place, (name, own) in enumerate(quotes.by_tier.items()):
        asked = requests.only(rows := code == place)
        if rows.any() or _age_ns(own.time_ns, requests.quote_time_ns).min() < MINUTE_NS:
            # The requests of all streams show when the desk was open, however quiet one stream is.
            hours = desk_hours(own.time_ns, requests.quote_time_ns)
            stream[rows], offset_bp[rows] = len(streams), quotes_in_force(own, asked)[0]
            is_open[rows] = hours.contain(asked.quote_time_ns)
            streams.append(Stream(name, own, hours, _prices_stand(own, asked, mids)))
    sizes = sorted({rung.size for each in streams for rung in each.quotes.rungs})
    rung = np.searchsorted(sizes, requests.size)
    return QuotedFlow(requests, mids, streams, sizes, stream, rung, offset_bp, is_open)


def _prices_stand(quotes: Quotes, requests: Requests, mids: MidPath) -> bool:
    """Whether requests carry a row's very price when the mid has since moved by under a tick.

    They do if a quote is logged whenever its price changes, and not if the log is a sample.
    """
    rung = quotes.rungs[0]
    asked = requests.only(requests.size <= rung.size)
    row = np.searchsorted(rung.time_ns[1:], asked.quote_time_ns, side="right")
    moves = np.abs(mids.at(rung.time_ns[row]) - mids.at(asked.quote_time_ns))
    is_exact = np.abs(off_quote_bp(quotes, asked.only(moves > 0))) < 1e-3
    is_kept_up = (moves[moves > 0] < 1.1 * (quotes.tick or 0)) & is_exact
    return len(is_kept_up) >= 20 and bool(is_kept_up.mean() > 0.9)


def quotes_in_force(
    quotes: Quotes, requests: Requests, later_rows: int = 0
) -> tuple[Floats, Floats]:
    """The offset and the mid of the quote that each request answered, or NaN if there was none.

    As in the service, a size between two of the ladder's has the larger one's quote. `later_rows`
    gives a neighbour of that quote in its place.
    """
    rung_of = np.searchsorted([rung.size for rung in quotes.rungs], requests.size)
    offset_bp, mid = np.full((2, len(rung_of)), np.nan)
    for number, rung in enumerate(quotes.rungs):
        own = np.flatnonzero((rung_of == number) & (requests.quote_time_ns >= rung.time_ns[0]))
        row = np.searchsorted(rung.time_ns, requests.quote_time_ns[own], side="right") - 1
        row = np.clip(row + later_rows, 0, len(rung.mid) - 1)
        offset_bp[own], mid[own] = rung.offset_bp[requests.side[own], row], rung.mid[row]
    return offset_bp, mid


def off_quote_bp(quotes: Quotes, requests: Requests, later_rows: int = 0) -> Floats:
    """How far each price is from its quote's and its markup. Positive favours the dealer."""
    offset_bp, mid = quotes_in_force(quotes, requests, later_rows)
    return asked_offset_bp(requests, mid) - offset_bp - requests.known_markup_bp


def quoted_mids(quotes: QuoteLog) -> Ticks:
    """The longest stream's mids, with the others' from the times when it was not running."""
    time_ns, mid = quotes.mids.time_ns, quotes.mids.mid
    for other in (own.mids for own in quotes.by_tier.values() if own.mids is not quotes.mids):
        is_extra = (_age_ns(time_ns, other.time_ns) > _STOPPED_NS) | (other.time_ns > time_ns[-1])
        if is_extra.any():
            places = np.searchsorted(time_ns, other.time_ns[is_extra])
            time_ns = np.insert(time_ns, places, other.time_ns[is_extra])
            mid = np.insert(mid, places, other.mid[is_extra])
    return replace(quotes.mids, time_ns=time_ns, mid=mid, spread_bp=None)


def _age_ns(rows_ns: Times, time_ns: Times) -> Floats:
    """How old the last row is at each time. Before the first, it is infinite."""
    row = np.searchsorted(rows_ns, time_ns, side="right") - 1
    return np.where(row < 0, np.inf, time_ns - rows_ns[row])


def _stream_codes(quotes: QuoteLog, requests: Requests) -> NDArray[np.intp]:
    """Each request answered the stream of its tier, if that was running.

    Otherwise it answered the one whose prices its client's requests of that day are nearest to.
    """
    streams, codes = quotes.by_tier, np.zeros(len(requests.size), np.intp)
    if len(streams) == 1:
        return codes
    is_placed = np.zeros(len(codes), bool)
    for name, rows in rows_by_tier(requests).items():
        if name in streams:
            codes[rows] = list(streams).index(name)
            age_ns = _age_ns(streams[name].time_ns, requests.quote_time_ns[rows])
            is_placed[rows] = age_ns <= _STOPPED_NS
        elif UNTIERED not in (name, *streams) and (name or requests.client is None):
            quotes.of_tier(name)  # which refuses a tier that the quotes lack
    rest = requests.only(~is_placed)
    ages_ns = np.array([_age_ns(own.time_ns, rest.quote_time_ns) for own in streams.values()])
    is_running = ages_ns <= ages_ns.min(axis=0) + _STOPPED_NS
    # A request with no quote counts as 1 bp off.
    gaps_bp = [np.fmin(np.abs(off_quote_bp(own, rest)), 1) for own in streams.values()]
    client_day = rest.time_ns // DAY_NS + (
        0 if rest.client is None else rest.client * np.int64(10**6)
    )
    group = np.unique(client_day, return_inverse=True)[1]
    misfits = np.array([np.bincount(group, gap)[group] for gap in np.where(is_running, gaps_bp, 0)])
    codes[~is_placed] = np.where(is_running, misfits, np.inf).argmin(axis=0)
    return codes


def rows_by_tier(requests: Requests) -> dict[str | None, Mask]:
    """Each tier's rows, by name. Requests with no `tier` column are one tier, named None."""
    if requests.tier is None:
        return {None: np.ones(len(requests.size), bool)}
    present = sorted((requests.tier_names[code], code) for code in np.unique(requests.tier))
    return {name: requests.tier == code for name, code in present}
