"""Joins each request to the quote that it answered.

A *stream* is the quotes of one tier in the logs. A clients file may regroup the clients, so the
tiers to be fitted need not be the streams.
"""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.flow import Flow, asked_offset_bp
from lastlook_precompute.evidence.hours import OpenHours, desk_hours
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import LogError, Mask, QuoteLog, Quotes, Requests, Ticks

log = logging.getLogger(__name__)


class Stream(NamedTuple):
    quotes: Quotes
    hours: OpenHours


@dataclass(frozen=True)
class QuotedFlow(Flow):
    streams: list[Stream]
    sizes: list[float]  # the ladder: every size that any stream has
    stream: NDArray[np.intp]  # each request's place in `streams`
    rung: NDArray[np.intp]  # its place in `sizes`, or their number if it is larger than all
    offset_bp: Floats  # of the quote in force; NaN if there was none
    is_open: Mask  # within its stream's hours

    @property
    def streams_seen(self) -> list[int]:
        """The streams that these requests answered, the busiest first."""
        counts = np.bincount(self.stream)
        return sorted(np.flatnonzero(counts).tolist(), key=lambda place: -counts[place])

    @property
    def hours(self) -> OpenHours:
        return OpenHours.of_several([self.streams[place].hours for place in self.streams_seen])

    def by_size(self) -> list[Self]:
        return [self.only(self.rung == number) for number in range(len(self.sizes))]

    def answered(self) -> Self:
        """The requests that answered a quote in open hours. A warning counts the others."""
        fits, is_used = self.rung < len(self.sizes), self.is_open & ~np.isnan(self.offset_bp)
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
        return self.only(is_used)


def join_quotes(requests: Requests, quotes: QuoteLog, mids: MidPath) -> QuotedFlow:
    codes, stream = np.unique(_stream_codes(quotes, requests), return_inverse=True)
    shown = [list(quotes.by_tier.values())[code] for code in codes]
    # The requests of all streams show when the desk was open, however quiet one stream is.
    streams = [Stream(own, desk_hours(own.time_ns, requests.quote_time_ns)) for own in shown]
    sizes = sorted({rung.size for own in shown for rung in own.rungs})
    offset_bp, is_open = np.empty(len(stream)), np.empty(len(stream), bool)
    for place, (own, hours) in enumerate(streams):
        asked = requests.only(rows := stream == place)
        offset_bp[rows] = quotes_in_force(own, asked, sizes)[0]
        is_open[rows] = hours.contain(asked.quote_time_ns)
    rung = np.searchsorted(sizes, requests.size)
    return QuotedFlow(requests, mids, streams, sizes, stream, rung, offset_bp, is_open)


def quotes_in_force(
    quotes: Quotes, requests: Requests, sizes: list[float] | None = None, later_rows: int = 0
) -> tuple[Floats, Floats]:
    """The offset and the mid of the quote that each request answered, or NaN if there was none.

    As in the service, a size between two of `sizes`, by default the quotes' own, counts as the
    larger one. `later_rows` gives a neighbour of that quote in its place.
    """
    sizes = sizes or [rung.size for rung in quotes.rungs]
    rung_of = np.searchsorted(sizes, requests.size)
    offset_bp, mid = np.full((2, len(rung_of)), np.nan)
    for rung in quotes.rungs:
        is_logged = requests.quote_time_ns >= rung.time_ns[0]
        own = np.flatnonzero((rung_of == sizes.index(rung.size)) & is_logged)
        row = np.searchsorted(rung.time_ns, requests.quote_time_ns[own], side="right") - 1
        row = np.clip(row + later_rows, 0, len(rung.mid) - 1)
        offset_bp[own], mid[own] = rung.offset_bp[requests.side[own], row], rung.mid[row]
    return offset_bp, mid


def off_quote_bp(quotes: Quotes, requests: Requests, later_rows: int = 0) -> Floats:
    """How far each request's price is from its quote's. Positive is in the dealer's favour."""
    offset_bp, mid = quotes_in_force(quotes, requests, later_rows=later_rows)
    return asked_offset_bp(requests, mid) - offset_bp


def quoted_mids(quotes: QuoteLog) -> Ticks:
    """The longest stream's mids, with the others' from before its start and after its end."""
    time_ns, mid = quotes.mids.time_ns, quotes.mids.mid
    for other in (own.mids for own in quotes.by_tier.values()):
        before, after = other.time_ns < time_ns[0], other.time_ns > time_ns[-1]
        if before.any() or after.any():
            time_ns = np.concatenate([other.time_ns[before], time_ns, other.time_ns[after]])
            mid = np.concatenate([other.mid[before], mid, other.mid[after]])
    return replace(quotes.mids, time_ns=time_ns, mid=mid, spread_bp=None)


def _stream_codes(quotes: QuoteLog, requests: Requests) -> NDArray[np.intp]:
    """Without a `tier` column, a client saw the stream whose prices its requests are nearest to."""
    streams = quotes.by_tier
    if len(streams) > 1 and requests.tier is None and requests.client is not None:
        gaps_bp = (np.abs(off_quote_bp(own, requests)) for own in streams.values())
        # A request with no quote counts as 1 bp off.
        misfits = [np.bincount(requests.client, np.fmin(gap_bp, 1)) for gap_bp in gaps_bp]
        return np.asarray(np.argmin(misfits, axis=0)[requests.client])
    codes = np.zeros(len(requests.size), np.intp)
    if len(streams) > 1:
        for name, rows in rows_by_tier(requests).items():
            quotes.of_tier(name)  # which refuses a tier that the quotes lack
            codes[rows] = list(streams).index(name)
    return codes


def rows_by_tier(requests: Requests) -> dict[str | None, Mask]:
    """Each tier's rows, by name. Requests with no `tier` column are one tier, named None."""
    if requests.tier is None:
        return {None: np.ones(len(requests.size), bool)}
    present = sorted((requests.tier_names[code], code) for code in np.unique(requests.tier))
    return {name: requests.tier == code for name, code in present}
