"""Latency, and the mid's move between each quote and its request."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, Interval, too_few
from lastlook_precompute.calibrate.flow.matching import Flow
from lastlook_precompute.clients.markouts import Mids
from lastlook_precompute.evidence.volatility import VolatilityPath
from lastlook_precompute.logs import DAY_NS, Ticks
from lastlook_precompute.standard_error import standard_error

STALE_LATENCIES = 20  # times the wait that one request in ten exceeds
_MS_NS = 1e6
_LOWEST_VOLATILITY_BP = 1.25

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Moves:
    """The mark of each request, which is the paper's Y. A positive one favours the dealer."""

    move_bp: Floats
    offset_bp: Floats
    quote_time_ns: NDArray[np.int64]
    wait_ns: NDArray[np.int64]
    last_tick: NDArray[np.intp]  # the index of the mid at the request

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, rows: slice | NDArray[np.bool_]) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def distinct(self, rows: NDArray[np.bool_]) -> int:
        """The number of these requests, counting those that met the same price move once."""
        moved = self.move_bp != 0
        moves = np.count_nonzero(np.diff(np.sort(self.last_tick[rows & moved]), prepend=-1))
        return int(moves + np.count_nonzero(rows & ~moved))


@dataclass(frozen=True)
class Sample:
    """All sizes' moves, with what the normal law says of each."""

    moves: Moves
    rung: NDArray[np.intp]
    unseen: str | None  # why the measured moves may miss the true ones, if they may
    normal_mean_bp: Floats
    normal_sd_bp: Floats  # by rung
    trailing: VolatilityPath
    tick_bp: float

    @cached_property
    def volatility_bp(self) -> Floats:
        """The trailing volatility at the time of each request's quote."""
        return np.maximum(self.trailing.at(self.moves.quote_time_ns), _LOWEST_VOLATILITY_BP)


def fit_latencies(flows: list[Flow], assumptions: Assumptions) -> list[Estimate]:
    """Each size's mean latency. The mean matters, as the move's variance is linear in the wait."""
    waits_ms = [(flow.time_ns - flow.quote_time_ns)[_timely(flow)] / _MS_NS for flow in flows]
    if stale := sum(len(flow.sign) for flow in flows) - sum(map(len, waits_ms)):
        log.warning("left %d requests on very old quotes out of latency and toxicity.", stale)
    pooled_ms = float(np.concatenate(waits_ms).mean())
    estimates = []
    for flow, wait_ms in zip(flows, waits_ms, strict=True):
        assumed = assumptions.for_size("latency_ms", flow.size, 500)
        mean_ms = float(wait_ms.mean()) if len(wait_ms) else pooled_ms
        if mean_ms < 0.001:
            doubt = "quote_time equals time; log when the quote was sent, to the millisecond"
            estimates.append(Estimate.assumed(assumed, doubt))
        elif len(wait_ms) < MIN_REQUESTS:
            estimates.append(Estimate(mean_ms, doubt=too_few(len(wait_ms))))
        else:
            interval = Interval.normal(mean_ms, standard_error((wait_ms - mean_ms) / len(wait_ms)))
            rough = None if interval.is_narrow() else "the waits differ widely; log more requests"
            estimates.append(Estimate(mean_ms, interval=interval, doubt=rough))
    return estimates


class MoveMeter:
    """Measures the mid's moves on the ticks or, without ticks, on the quotes' own mids."""

    def __init__(self, quoted: Ticks, ticks: Ticks | None, volatility_bp: float) -> None:
        self.mids, self._has_ticks = ticks or quoted, ticks is not None
        self.prices = Mids(self.mids)
        self.trailing = self.prices.path.trailing_volatility(volatility_bp)
        self.mismatch = _mismatch(quoted, ticks, volatility_bp) if ticks else None
        self._usual_wait_ns, are_snapshots = _rhythm(np.diff(self.mids.time_ns))
        self.has_every_change = self._has_ticks and not are_snapshots

    def moves(self, flow: Flow) -> Moves:
        """The move from each quote to its request, where the mids cover that time."""
        start_ns, end_ns = flow.quote_time_ns, flow.time_ns
        move_bp = self.prices.moves_bp(start_ns, end_ns, flow.sign)
        offset_bp, last_tick = flow.offset_bp.astype(float), self.mids.index_at(end_ns)
        moves = Moves(move_bp, offset_bp, start_ns, end_ns - start_ns, last_tick)
        return moves[~np.isnan(move_bp) & _timely(flow)]

    def usual_age_s(self, time_ns: NDArray[np.int64]) -> float:
        """How out of date the last mid usually is at these times."""
        if self.has_every_change:
            return 0.0
        return float(np.median(time_ns - self.mids.time_ns[self.mids.index_at(time_ns)])) / 1e9

    def too_coarse(self, latency_ms: float) -> str | None:
        if not self._has_ticks or self.mids.check_latency(latency_ms):
            return None
        return "the ticks' times are too coarse for the latency; give them to the millisecond"

    def doubt(self, moves: Moves, requests: int) -> str | None:
        """Why the moves measured for this many requests may miss the true ones, if they may."""
        if self.mismatch:
            return self.mismatch
        wait_ns, seen = moves.wait_ns, len(moves.wait_ns)
        if seen < MIN_REQUESTS <= requests:
            return f"the mids cover only {seen} requests; give --ticks for the same period"
        if seen < MIN_REQUESTS:
            return too_few(seen)
        if np.mean(wait_ns == 0) > 0.2:
            return "quote_time often equals time; log both to the millisecond"
        age_ns = moves.quote_time_ns + wait_ns - self.mids.time_ns[moves.last_tick]
        if np.mean(age_ns <= wait_ns / 5) < 0.8:
            # An old mid is still the true one only in a feed that carries every change.
            if not self._has_ticks:
                return "the quotes' mids are too sparse to show the move; give --ticks"
            if not self.has_every_change or self._usual_wait_ns > max(20 * wait_ns.mean(), 5e9):
                return "the ticks are too sparse to show the move; give every change of the mid"
        return None


def _timely(flow: Flow) -> NDArray[np.bool_]:
    """Leaves out requests on very old quotes, which would dominate the means."""
    wait_ns = flow.time_ns - flow.quote_time_ns
    usual_ns = np.quantile(wait_ns[wait_ns > 0], 0.9) if wait_ns.any() else 0
    return np.asarray(wait_ns <= STALE_LATENCIES * usual_ns)


def _rhythm(waits_ns: NDArray[np.int64]) -> tuple[float, bool]:
    """The median wait between mids, and whether they are snapshots taken by the clock."""
    waits_ns = waits_ns[:: len(waits_ns) // 100_000 + 1]
    if not len(waits_ns := waits_ns[waits_ns > 0]):
        return np.inf, False
    usual_ns = float(np.median(waits_ns))
    return usual_ns, bool(np.median(np.abs(waits_ns - usual_ns)) < 0.1 * usual_ns)


def _mismatch(quoted: Ticks, ticks: Ticks, volatility_bp: float) -> str | None:
    """Ticks on another clock would wrongly show a toxicity of zero, with a narrow interval."""
    every = len(quoted.mid) // 10_000 + 1
    time_ns, mid = quoted.time_ns[::every], quoted.mid[::every]
    shared = (time_ns >= ticks.time_ns[0]) & (time_ns <= ticks.time_ns[-1])
    if not shared.any():
        return None
    index = ticks.index_at(time_ns[shared])
    apart_bp = np.median(np.abs(ticks.mid[index] / mid[shared] - 1)) * 1e4
    age_days = np.median(time_ns[shared] - ticks.time_ns[index]) / DAY_NS
    if apart_bp <= 1 + 2 * volatility_bp * np.sqrt(age_days):  # what the ticks' age can explain
        return None
    return (
        f"the ticks are a median of {apart_bp:,.1f} bp from the quotes' mids; "
        "give ticks of the same instrument on the same clock (--timezone)"
    )
