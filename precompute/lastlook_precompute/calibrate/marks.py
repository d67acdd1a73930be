"""Latency, and the mid's move between each quote and its request."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, Interval, too_few
from lastlook_precompute.calibrate.flow import Flow, drift_bp
from lastlook_precompute.logs import Ticks
from lastlook_precompute.logs.silences import DAY_NS, longest_wait_ns
from lastlook_precompute.logs.volatility import MIN_CLOSURE_S
from lastlook_precompute.standard_error import standard_error

STALE_LATENCIES = 20  # times the wait that one request in ten exceeds
_MS_NS = 1e6

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Marks:
    """The paper's Y for one size, in order of time: positive favours the dealer."""

    move_bp: Floats
    offset_bp: Floats
    doubt: str | None  # why they may miss the true move


def fit_latencies(flows: list[Flow], assumptions: Assumptions) -> list[Estimate]:
    """The mean, since the variance of the move is linear in it."""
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


def measure_marks(
    flows: list[Flow], quoted: Ticks, ticks: Ticks | None, volatility_bp: float
) -> list[Marks]:
    """Each request's mark from the last mids at or before its two times."""
    mids = ticks or quoted
    waits_ns = np.diff(mids.time_ns)
    running = np.append(waits_ns <= longest_wait_ns(waits_ns, MIN_CLOSURE_S), False)
    mismatch = _mismatch(quoted, ticks, volatility_bp) if ticks else None
    usual_wait_ns, regular = _rhythm(waits_ns)
    marks = []
    for flow in flows:
        before, after = mids.index_at(flow.quote_time_ns), mids.index_at(flow.time_ns)
        seen = np.flatnonzero((before >= 0) & running[before] & _timely(flow))
        move_bp = flow.sign[seen] * (mids.mid[after[seen]] / mids.mid[before[seen]] - 1) * 1e4
        latency_ns = (flow.time_ns - flow.quote_time_ns)[seen]
        age_ns = flow.time_ns[seen] - mids.time_ns[after[seen]]
        doubt = None
        if mismatch:
            doubt = mismatch
        elif len(seen) < MIN_REQUESTS <= len(flow.sign):
            doubt = f"the mids cover only {len(seen)} requests; give --ticks for the same period"
        elif len(seen) < MIN_REQUESTS:
            doubt = too_few(len(seen))
        elif np.mean(latency_ns == 0) > 0.2:
            doubt = "quote_time often equals time; log both to the millisecond"
        elif np.mean(age_ns <= latency_ns / 5) < 0.8:
            # An old mid is still the true one only in a feed that carries every change.
            if ticks is None:
                doubt = "the quotes' mids are too sparse to show the move; give --ticks"
            elif regular or usual_wait_ns > max(20 * latency_ns.mean(), 5e9):
                doubt = "the ticks are too sparse to show the move; give every change of the mid"
        marks.append(Marks(move_bp, flow.offset_bp[seen].astype(float), doubt))
    return marks


def _timely(flow: Flow) -> NDArray[np.bool_]:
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
    """Ticks on another clock would show no toxicity, and show it precisely."""
    every = len(quoted.mid) // 10_000 + 1
    time_ns, mid = quoted.time_ns[::every], quoted.mid[::every]
    shared = (time_ns >= ticks.time_ns[0]) & (time_ns <= ticks.time_ns[-1])
    if not shared.any():
        return None
    index = ticks.index_at(time_ns[shared])
    apart_bp = np.median(np.abs(ticks.mid[index] / mid[shared] - 1)) * 1e4
    if apart_bp <= drift_bp(volatility_bp, (time_ns[shared] - ticks.time_ns[index]) / DAY_NS):
        return None
    return (
        f"the ticks are a median of {apart_bp:,.1f} bp from the quotes' mids; "
        "give ticks of the same instrument on the same clock (--timezone)"
    )
