"""The mean move of the mid against the dealer after a request, for each size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, Interval, too_few
from lastlook_precompute.calibrate.flow.matching import Flow
from lastlook_precompute.calibrate.marks.moves import MoveMeter
from lastlook_precompute.clients.means import Mean, difference_of, mean_of
from lastlook_precompute.logs.silences import SECOND_NS

_NARROW_BP = 0.1


@dataclass(frozen=True)
class MarkoutFit:
    horizon_s: float
    by_size: list[Estimate]
    requests: int  # whose mark-out is known
    left_out: int  # because the mids end, or the market closes, within the horizon
    still_moving_bp: Mean | None = None  # what the horizon's second half adds, if that is clear


def fit_markouts(
    flows: list[Flow], meter: MoveMeter, horizon_s: float, assumptions: Assumptions
) -> MarkoutFit:
    """Rejected requests count too, because the mid moves on whatever the decision was."""
    time_ns = np.concatenate([flow.time_ns for flow in flows])
    sign = np.concatenate([flow.sign for flow in flows])
    rung = np.repeat(np.arange(len(flows)), [len(flow.sign) for flow in flows])
    mids, end_ns = meter.prices, time_ns + round(horizon_s * SECOND_NS)
    is_sparse = _age_s(meter, end_ns) > horizon_s / 10
    if is_sparse:  # the last mid before the horizon would miss part of the move, so take the next
        later_ns = meter.mids.time_ns.take(np.searchsorted(meter.mids.time_ns, end_ns), mode="clip")
        end_ns = np.maximum(end_ns, later_ns)
    markout_bp = mids.moves_bp(time_ns, end_ns, -sign)
    seen = ~np.isnan(markout_bp)
    counts = int(np.count_nonzero(seen)), int(np.count_nonzero(~seen))
    time_ns, sign, rung, markout_bp = time_ns[seen], sign[seen], rung[seen], markout_bp[seen]

    if doubt := meter.mismatch or _why_unknown(meter, time_ns, markout_bp, horizon_s, sum(counts)):
        assumed = (assumptions.for_size("markout_bp", flow.size, 0) for flow in flows)
        return MarkoutFit(horizon_s, [Estimate.assumed(each, doubt) for each in assumed], *counts)
    by_size = []
    for group in _groups(range(len(flows)), rung, markout_bp, time_ns, horizon_s):
        own = (group.start <= rung) & (rung < group.stop)
        by_size += [_estimate(mean_of(markout_bp[own], time_ns[own], horizon_s))] * len(group)
    late = None if is_sparse else mids.still_moving_bp(time_ns, sign, horizon_s)
    return MarkoutFit(horizon_s, by_size, *counts, late)


def _age_s(meter: MoveMeter, time_ns: NDArray[np.int64]) -> float:
    """How out of date the last mid usually is at these times."""
    if meter.has_every_change:
        return 0.0
    return float(np.median(time_ns - meter.mids.time_ns[meter.mids.index_at(time_ns)])) / SECOND_NS


def _why_unknown(
    meter: MoveMeter, time_ns: NDArray[np.int64], markout_bp: Floats, horizon_s: float, asked: int
) -> str | None:
    if asked < MIN_REQUESTS:
        return too_few(asked)
    if len(time_ns) < MIN_REQUESTS:
        return (
            f"the mids cover the {horizon_s:g} s after only {len(time_ns)} requests; give --ticks "
            "that run on past the requests"
        )
    if _age_s(meter, time_ns) > horizon_s / 2:
        return (
            f"the mids are too sparse to show the move over {horizon_s:g} s; give --ticks with "
            "every change of the mid"
        )
    if not np.isfinite(mean_of(markout_bp, time_ns, horizon_s).stderr):
        return "all the requests met much the same move; log a longer period"
    return None


def _groups(
    rungs: range,
    rung: NDArray[np.intp],
    markout_bp: Floats,
    time_ns: NDArray[np.int64],
    horizon_s: float,
) -> Iterator[range]:
    """Runs of sizes that share a mark-out. A run is cut in two where the halves clearly differ."""
    clear_cuts = {}
    for cut in rungs[1:]:
        smaller, larger = (rungs.start <= rung) & (rung < cut), (cut <= rung) & (rung < rungs.stop)
        if min(np.count_nonzero(smaller), np.count_nonzero(larger)) >= MIN_REQUESTS:
            gap = difference_of(markout_bp, time_ns, horizon_s, smaller, larger)
            halves = (mean_of(markout_bp[h], time_ns[h], horizon_s) for h in (smaller, larger))
            if gap.is_clearly_not_zero() and all(np.isfinite(half.stderr) for half in halves):
                clear_cuts[cut] = gap.stderr / abs(gap.value)
    if not clear_cuts:
        yield rungs
        return
    cut = min(clear_cuts, key=clear_cuts.__getitem__)
    for half in (range(rungs.start, cut), range(cut, rungs.stop)):
        yield from _groups(half, rung, markout_bp, time_ns, horizon_s)


def _estimate(mean: Mean) -> Estimate:
    interval = Interval(mean.value, mean.stderr, mean.low, mean.high)
    doubt = None
    if not interval.is_narrow(_NARROW_BP):
        doubt = (
            f"the market's own moves hide it; it takes {interval.times_more_data(_NARROW_BP)} the "
            "requests, or a shorter --markout-s"
        )
    return Estimate(mean.value, interval=interval, doubt=doubt)
