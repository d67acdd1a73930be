"""Each size's latency and toxicity, and the sample of marks that `[marks]` is fitted to."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, too_few
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.marks.toxicity import fit_toxicity
from lastlook_precompute.evidence.intervals import Interval
from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import DAY_NS, Mask

STALE_LATENCIES = 20  # times the wait that one request in ten exceeds
_MS_NS = 1e6
_LOWEST_VOLATILITY_BP = 1.25

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sample:
    """The requests whose marks are known, with what the normal law says of each."""

    flow: QuotedFlow
    market: MarketFit
    unseen: str | None  # why the measured marks may miss the true ones, if they may
    normal_mean_bp: Floats
    normal_sd_bp: Floats  # by rung

    @cached_property
    def volatility_bp(self) -> Floats:
        """The trailing volatility at the time of each request's quote."""
        trailing_bp = self.market.trailing.at(self.flow.requests.quote_time_ns)
        return np.maximum(trailing_bp, _LOWEST_VOLATILITY_BP)


def count_distinct(flow: QuotedFlow, rows: Mask) -> int:
    """The number of these requests, counting those that met the same price move once."""
    moved = flow.mark_bp != 0
    last_ticks = flow.mids.index_at(flow.requests.time_ns[rows & moved])
    return int(np.count_nonzero(np.diff(last_ticks, prepend=-1)) + np.count_nonzero(rows & ~moved))


def sample_marks(
    flow: QuotedFlow, market: MarketFit, assumptions: Assumptions
) -> tuple[Sample, dict[str, list[Estimate]]]:
    """Also gives the ladder's keys for the normal law."""
    counts, is_timely = np.bincount(flow.rung, minlength=len(flow.sizes)), _is_timely(flow)
    latencies = _fit_latencies(flow.only(is_timely), assumptions)
    coarse = market.too_coarse(latencies[counts.argmax()].value)
    pooled = flow.only(is_timely & ~np.isnan(flow.mark_bp))
    unseen = market.why_unseen(pooled, len(flow)) or coarse
    fits, mean_bp, least_bp = [], np.zeros(len(pooled)), market.least_spread_bp
    for rung, (size, own) in enumerate(zip(flow.sizes, pooled.by_size(), strict=True)):
        doubt = market.why_unseen(own, counts[rung]) or coarse
        # Otherwise a small toxic tier would look harmless at the large sizes, where it costs most.
        if counts[rung] < MIN_REQUESTS and not unseen and not assumptions.describes_tier:
            fits.append(fit_toxicity(pooled, None, size, least_bp, assumptions).borrowed(doubt))
        else:
            fits.append(fit_toxicity(own, doubt, size, least_bp, assumptions))
        mean_bp[pooled.rung == rung] = fits[rung].mean_bp(own.offset_bp)
    days = np.array([latency.value for latency in latencies]) * _MS_NS / DAY_NS
    sample = Sample(pooled, market, unseen, mean_bp, market.volatility_bp.value * np.sqrt(days))
    return sample, {
        "latency_ms": latencies,
        "toxicity_bp": [fit.toxicity_bp for fit in fits],
        "toxicity_decay": [fit.toxicity_decay for fit in fits],
    }


def _is_timely(flow: QuotedFlow) -> Mask:
    """Leaves out requests on very old quotes, which would dominate the means."""
    usual_ns = np.zeros(len(flow.sizes))
    for rung in np.unique(flow.rung[waited := flow.wait_ns > 0]):
        usual_ns[rung] = np.quantile(flow.wait_ns[waited & (flow.rung == rung)], 0.9)
    is_timely = np.asarray(flow.wait_ns <= STALE_LATENCIES * usual_ns[flow.rung])
    if stale := np.count_nonzero(~is_timely):
        log.warning("left %d requests on very old quotes out of latency and toxicity.", stale)
    return is_timely


def _fit_latencies(flow: QuotedFlow, assumptions: Assumptions) -> list[Estimate]:
    """Each size's mean latency. The mean matters, as the move's variance is linear in the wait."""
    estimates, all_ms = [], flow.wait_ns / _MS_NS
    for rung, size in enumerate(flow.sizes):
        wait_ms = all_ms[flow.rung == rung]
        mean_ms = float(wait_ms.mean() if len(wait_ms) else all_ms.sum() / max(len(all_ms), 1))
        if mean_ms < 0.001:
            doubt = "quote_time equals time; log when the quote was sent, to the millisecond"
            doubt = doubt if len(flow) else too_few(0)
            estimates.append(assumptions.for_size("latency_ms", size, 500).doubted(doubt))
        elif len(wait_ms) < MIN_REQUESTS:
            estimates.append(Estimate(mean_ms, doubt=too_few(len(wait_ms))))
        else:
            interval = Interval.of_mean(wait_ms)
            rough = None if interval.is_narrow() else "the waits differ widely; log more requests"
            estimates.append(Estimate(mean_ms, interval=interval, doubt=rough))
    return estimates
