"""How long each offset was on offer, and how many requests it drew.

The rate of requests is a product of two factors. One depends on the *offer*: the stream, the size
and the offset. The other depends on the *moment*: the hour of the day and the score. So the
likelihood needs only the days spent in each pair of narrow bins, and the requests in each bin.
Its cost then does not grow with the log.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.demand.score import ScorePath
from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.intervals import BATCHES
from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import DAY_NS, HOUR_NS, Rung

HOURS = 24
_SCORE_BINS = 32
_MOMENTS = HOURS * _SCORE_BINS
_BINS_PER_SPREAD = 16  # how many bins span one standard deviation of offsets, near their median
_OFFSET_BINS = 192
_RARE_SHARE = 2e-4  # the most extreme offsets are left out, up to this share of the time

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class TimeOnOffer:
    rung: Indices  # [offer]
    stream: Indices  # [offer]
    offset_bp: Floats  # [offer]: the bin's mean over time, rising within each rung
    hour: Indices  # [moment]
    score: Floats  # [moment]
    days: Floats  # [offer, moment], the two sides added
    batch_days: list[sparse.csr_array]  # the same, for each of BATCHES equal runs of open time
    offer_counts: Floats  # [batch, offer]
    moment_counts: Floats  # [batch, moment]
    hour_share: Floats  # [hour]: its share of the open time
    stream_share: Floats  # [stream]: the share of the open time in which it was running


def tabulate_exposure(flow: QuotedFlow, scores: ScorePath) -> TimeOnOffer:
    hours, streams = flow.hours, [flow.streams[code] for code in flow.streams_seen]
    timeline = _Timeline(hours, scores, [stream.hours.bounds_ns for stream in streams])
    tables, places = [], []
    for place, (code, stream) in enumerate(zip(flow.streams_seen, streams, strict=True)):
        running = timeline.within(stream.hours)
        for rung in stream.quotes.rungs:
            places.append((number := flow.sizes.index(rung.size), place))
            own = (flow.stream == code) & (flow.rung == number)
            asked_bp = flow.offset_bp[own].astype(np.float32)  # as the quotes have it
            tables.append(_tabulate_rung(rung, asked_bp, flow.requests.quote_time_ns[own], running))
    offsets, batch_days, offer_counts, moment_counts = zip(*tables, strict=True)
    rung_of, stream_of = np.repeat(places, [len(each) for each in offsets], axis=0).T
    offset_bp = np.concatenate(offsets)
    order = np.lexsort([offset_bp, rung_of])
    stacked = [sparse.vstack(days, format="csr")[order] for days in zip(*batch_days, strict=True)]
    hour = np.arange(_MOMENTS) // _SCORE_BINS
    open_ns = np.bincount(timeline.moment[:-1], np.diff(timeline.time_ns), _MOMENTS + 1)[:-1]
    return TimeOnOffer(
        rung=rung_of[order],
        stream=stream_of[order],
        offset_bp=offset_bp[order],
        hour=hour,
        score=np.tile(timeline.scores, HOURS),
        days=sum(stacked[1:], stacked[0]).toarray(),
        batch_days=stacked,
        offer_counts=np.hstack(offer_counts)[:, order],
        moment_counts=np.sum(moment_counts, axis=0),
        hour_share=np.bincount(hour, open_ns) / open_ns.sum(),
        stream_share=np.array([stream.hours.days for stream in streams]) / hours.days,
    )


class _Timeline:
    """`moment[i]` holds from `time_ns[i]` until the next time. It is _MOMENTS while closed."""

    def __init__(
        self, hours: OpenHours, scores: ScorePath, more_edges_ns: list[NDArray[np.int64]]
    ) -> None:
        opens, closes = hours.spans_ns.T
        elapsed = np.cumsum(closes - opens)
        cuts = (np.arange(BATCHES) / BATCHES * elapsed[-1]).astype(np.int64)
        span = np.searchsorted(elapsed, cuts, side="right")
        self.batch_ns = np.append(closes[span] - (elapsed[span] - cuts), closes[-1])

        on_the_hour = np.arange(opens[0] // HOUR_NS, closes[-1] // HOUR_NS + 1) * HOUR_NS
        edges = [*more_edges_ns, self.batch_ns, on_the_hour, scores.time_ns]
        self.time_ns = np.sort(np.concatenate(edges), kind="stable")
        score = scores.at(self.time_ns)
        step = np.ptp(score) / (_SCORE_BINS - 1)
        self.scores = score.min() + step * np.arange(_SCORE_BINS)
        score_bin = np.rint((score - score.min()) / (step or 1)).astype(np.intp)
        moment = self.time_ns // HOUR_NS % HOURS * _SCORE_BINS + score_bin
        self.moment = np.where(hours.contain(self.time_ns), moment, _MOMENTS)

    def within(self, hours: OpenHours) -> "_Timeline":
        """The same timeline, closed outside these hours."""
        shorter = copy(self)
        shorter.moment = np.where(hours.contain(self.time_ns), self.moment, _MOMENTS)
        return shorter


class _OffsetBins:
    """Narrow where the offsets usually are, and ever wider away from there."""

    def __init__(self, offset_bp: NDArray[np.float32]) -> None:
        stride = offset_bp.shape[1] // 20_000 | 1  # odd, so it is never 0
        sample = offset_bp[:, ::stride]
        sample = sample[~np.isnan(sample)]
        low, middle, high = np.quantile(sample, [0.1, 0.5, 0.9]) if len(sample) else (0, 0, 0)
        self._middle_bp = np.float32(middle)
        self._spread_bp = np.float32(max((high - low) / 2.5, 0.05))

    def __call__(self, offset_bp: NDArray[np.float32]) -> Indices:
        """Each offset's bin, or _OFFSET_BINS if it is not quoted."""
        warped = np.arcsinh((offset_bp - self._middle_bp) / self._spread_bp) * _BINS_PER_SPREAD
        bins = np.clip(warped + (_OFFSET_BINS + 1) / 2, 0, _OFFSET_BINS - 1)
        return np.asarray(np.fmin(bins, _OFFSET_BINS), np.intp)


def _tabulate_rung(
    rung: Rung, asked_bp: NDArray[np.float32], asked_ns: NDArray[np.int64], timeline: _Timeline
) -> tuple[Floats, list[sparse.csr_array], Floats, Floats]:
    """One size's offsets, days and counts, given its requests' offsets and quote times."""
    to_bin = _OffsetBins(rung.offset_bp)
    batch_days, days, offset_days = [], np.zeros(_OFFSET_BINS), np.zeros(_OFFSET_BINS)
    for start, end in zip(timeline.batch_ns[:-1], timeline.batch_ns[1:], strict=True):
        row, moment, piece_days = _pieces(rung, timeline, start, end)
        offset_bp = rung.offset_bp.take(row, axis=1).ravel()
        bins, piece_days = to_bin(offset_bp), np.tile(piece_days, 2)
        batch_days.append(_sum_cells(bins, np.tile(moment, 2), piece_days))
        days += np.bincount(bins, piece_days, _OFFSET_BINS + 1)[:-1]
        offset_days += np.bincount(bins, piece_days * offset_bp, _OFFSET_BINS + 1)[:-1]

    # Demand is exponential in the offset, so one second at an extreme one would outweigh the rest.
    below, rare = np.cumsum(days), _RARE_SHARE * days.sum()
    kept = (days > 0) & (below > rare) & (days.sum() - below + days > rare)
    bins = to_bin(asked_bp)
    time_ns, bins = asked_ns[kept[bins]], bins[kept[bins]]
    batch = np.searchsorted(timeline.batch_ns, time_ns, side="right") - 1
    moment = timeline.moment[np.searchsorted(timeline.time_ns, time_ns, side="right") - 1]
    return (
        offset_days[kept] / days[kept],
        [table[np.flatnonzero(kept)] for table in batch_days],
        _count(batch, bins, _OFFSET_BINS)[:, kept],
        _count(batch, moment, _MOMENTS),
    )


def _pieces(
    rung: Rung, timeline: _Timeline, start_ns: int, end_ns: int
) -> tuple[Indices, Indices, Floats]:
    """Cut the open time into pieces in which one quote and one moment hold.

    Returns each piece's row in the quotes, its moment, and its length in days.
    """
    first_row, end_row = np.searchsorted(rung.time_ns, [start_ns, end_ns], side="right")
    first_edge, end_edge = np.searchsorted(timeline.time_ns, [start_ns, end_ns], side="right")
    time_ns = np.r_[
        start_ns, rung.time_ns[first_row:end_row], timeline.time_ns[first_edge:end_edge]
    ]
    order = np.argsort(time_ns, kind="stable")  # merges the two sorted runs in linear time
    rows_passed = np.cumsum(order <= end_row - first_row) - 1
    row = first_row - 1 + rows_passed
    moment = timeline.moment[first_edge - 1 + np.arange(len(order)) - rows_passed]
    days = np.diff(time_ns[order], append=end_ns) / DAY_NS
    counted = np.flatnonzero((days > 0) & (row >= 0) & (moment < _MOMENTS))
    return row[counted], moment[counted], days[counted]


def _sum_cells(bins: Indices, moment: Indices, days: Floats) -> sparse.csr_array:
    totals = np.bincount(bins * _MOMENTS + moment, days)[: _OFFSET_BINS * _MOMENTS]
    cells = np.flatnonzero(totals != 0)
    starts = np.searchsorted(cells, np.arange(_OFFSET_BINS + 1) * _MOMENTS)
    columns = (cells % _MOMENTS).astype(np.int32)
    shape = (_OFFSET_BINS, _MOMENTS)
    return sparse.csr_array((totals[cells].astype(float), columns, starts.astype(np.int32)), shape)


def _count(batch: Indices, cell: Indices, cells: int) -> Floats:
    counts = np.bincount(batch * cells + cell, minlength=BATCHES * cells)
    return counts.reshape(BATCHES, cells).astype(float)
