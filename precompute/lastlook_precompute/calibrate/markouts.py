"""The mean move of the mid against the dealer after a request, for each size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, times_more_data, too_few
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.evidence.intervals import Interval, difference_of, mean_of
from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import SECOND_NS, Mask, Times

_NARROW_BP = 0.1


@dataclass(frozen=True)
class MarkoutFit:
    horizon_s: float
    requests: int  # whose mark-out is known
    left_out: int  # because the mids end, or the market closes, within the horizon
    still_moving_bp: float | None = None  # what the horizon's second half adds, if that is clear


class _Measured(NamedTuple):
    """The requests whose mark-out is known."""

    markout_bp: Floats
    time_ns: Times
    rung: NDArray[np.intp]
    horizon_s: float

    def among(self, rungs: range) -> Mask:
        return (rungs.start <= self.rung) & (self.rung < rungs.stop)

    def mean(self, rungs: range) -> Interval:
        own = self.among(rungs)
        return mean_of(self.markout_bp[own], self.time_ns[own], self.horizon_s)


def fit_markouts(
    flow: QuotedFlow, market: MarketFit, horizon_s: float, assumptions: Assumptions
) -> tuple[MarkoutFit, list[Estimate]]:
    """Rejected requests count too, because the mid moves on whatever the decision was."""
    time_ns, tick_ns = flow.requests.time_ns, flow.mids.time_ns
    halfway_ns, end_ns = (time_ns + round(part * horizon_s * SECOND_NS) for part in (0.5, 1))
    is_sparse = len(flow) > 0 and market.usual_age_s(end_ns) > horizon_s / 10
    if is_sparse:  # the last mid before the horizon would miss part of the move, so take the next
        end_ns = np.maximum(end_ns, tick_ns.take(np.searchsorted(tick_ns, end_ns), mode="clip"))
    halfway_bp, markout_bp = flow.markouts_bp(np.array([halfway_ns, end_ns]))
    seen = ~np.isnan(markout_bp)
    measured = _Measured(markout_bp[seen], time_ns[seen], flow.rung[seen], horizon_s)
    fit, rungs = MarkoutFit(horizon_s, int(seen.sum()), int((~seen).sum())), range(len(flow.sizes))

    if doubt := _why_unknown(measured, market, len(flow), rungs):
        return fit, [assumptions.for_size("markout_bp", z, 0).doubted(doubt) for z in flow.sizes]
    late = mean_of(markout_bp - halfway_bp, time_ns, horizon_s)
    if late.is_clearly_not_zero() and not is_sparse:
        fit = replace(fit, still_moving_bp=late.estimate)
    by_size = []
    for group in _groups(measured, rungs):
        by_size += [_estimate(measured.mean(group))] * len(group)
    return fit, by_size


def _why_unknown(measured: _Measured, market: MarketFit, asked: int, rungs: range) -> str | None:
    time_ns, horizon_s = measured.time_ns, measured.horizon_s
    if asked < MIN_REQUESTS:
        return too_few(asked)
    if len(time_ns) < MIN_REQUESTS:
        return (
            f"the mids cover the {horizon_s:g} s after only {len(time_ns)} requests; give --ticks "
            "that run on past the requests"
        )
    if market.usual_age_s(time_ns) > horizon_s / 2:
        return (
            f"the mids are too sparse to show the move over {horizon_s:g} s; give --ticks with "
            "every change of the mid"
        )
    if not np.isfinite(measured.mean(rungs).stderr):
        return "all the requests met much the same move; log a longer period"
    return None


def _groups(measured: _Measured, rungs: range) -> list[range]:
    """Runs of sizes that share a mark-out. A run is cut in two where its parts clearly differ."""
    clear_cuts = {}
    for cut in rungs[1:]:
        parts = range(rungs.start, cut), range(cut, rungs.stop)
        smaller, larger = map(measured.among, parts)
        if min(smaller.sum(), larger.sum()) < MIN_REQUESTS:
            continue
        gap = difference_of(
            measured.markout_bp, measured.time_ns, measured.horizon_s, smaller, larger
        )
        if gap.is_clearly_not_zero() and all(np.isfinite(measured.mean(p).stderr) for p in parts):
            clear_cuts[parts] = gap.stderr / abs(gap.estimate)
    if not clear_cuts:
        return [rungs]
    clearest = min(clear_cuts, key=clear_cuts.__getitem__)
    return [group for part in clearest for group in _groups(measured, part)]


def _estimate(interval: Interval) -> Estimate:
    doubt = None
    if not interval.is_narrow(_NARROW_BP):
        more = times_more_data(interval, _NARROW_BP)
        doubt = (
            f"the market's moves hide it; it takes {more} the requests, or a shorter --markout-s"
        )
    return Estimate(interval.estimate, interval=interval, doubt=doubt)
