"""The mean move of the mid against the dealer after a request, for each size."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, Interval, too_few
from lastlook_precompute.calibrate.flow.matching import Flow
from lastlook_precompute.calibrate.marks.moves import MoveMeter
from lastlook_precompute.clients.means import Mean, difference_of, mean_of
from lastlook_precompute.logs import SECOND_NS

_NARROW_BP = 0.1


@dataclass(frozen=True)
class MarkoutFit:
    horizon_s: float
    by_size: list[Estimate]
    requests: int  # whose mark-out is known
    left_out: int  # because the mids end, or the market closes, within the horizon
    still_moving_bp: Mean | None = None  # what the horizon's second half adds, if that is clear


class _Measured(NamedTuple):
    """The requests whose mark-out is known, in order of time."""

    markout_bp: Floats
    time_ns: NDArray[np.int64]
    rung: NDArray[np.intp]
    horizon_s: float

    def among(self, rungs: range) -> NDArray[np.bool_]:
        return (rungs.start <= self.rung) & (self.rung < rungs.stop)

    def mean(self, rungs: range) -> Mean:
        own = self.among(rungs)
        return mean_of(self.markout_bp[own], self.time_ns[own], self.horizon_s)


def fit_markouts(
    flows: list[Flow], meter: MoveMeter, horizon_s: float, assumptions: Assumptions
) -> MarkoutFit:
    """Rejected requests count too, because the mid moves on whatever the decision was."""
    order = np.argsort(time_ns := np.concatenate([flow.time_ns for flow in flows]), kind="stable")
    time_ns, sign = time_ns[order], np.concatenate([flow.sign for flow in flows])[order]
    rung = np.repeat(np.arange(len(flows)), [len(flow.sign) for flow in flows])[order]
    end_ns = time_ns + round(horizon_s * SECOND_NS)
    is_sparse = meter.usual_age_s(end_ns) > horizon_s / 10
    if is_sparse:  # the last mid before the horizon would miss part of the move, so take the next
        later_ns = meter.mids.time_ns.take(np.searchsorted(meter.mids.time_ns, end_ns), mode="clip")
        end_ns = np.maximum(end_ns, later_ns)
    markout_bp = meter.prices.moves_bp(time_ns, end_ns, -sign)
    seen = ~np.isnan(markout_bp)
    measured = _Measured(markout_bp[seen], time_ns[seen], rung[seen], horizon_s)
    counts, rungs = (int(seen.sum()), int((~seen).sum())), range(len(flows))

    if doubt := meter.mismatch or _why_unknown(measured, meter, len(seen), rungs):
        assumed = (assumptions.for_size("markout_bp", flow.size, 0) for flow in flows)
        return MarkoutFit(horizon_s, [Estimate.assumed(each, doubt) for each in assumed], *counts)
    by_size = []
    for group in _groups(measured, rungs):
        by_size += [_estimate(measured.mean(group))] * len(group)
    late = None if is_sparse else meter.prices.still_moving_bp(time_ns, sign, horizon_s)
    return MarkoutFit(horizon_s, by_size, *counts, late)


def _why_unknown(measured: _Measured, meter: MoveMeter, asked: int, rungs: range) -> str | None:
    time_ns, horizon_s = measured.time_ns, measured.horizon_s
    if asked < MIN_REQUESTS:
        return too_few(asked)
    if len(time_ns) < MIN_REQUESTS:
        return (
            f"the mids cover the {horizon_s:g} s after only {len(time_ns)} requests; give --ticks "
            "that run on past the requests"
        )
    if meter.usual_age_s(time_ns) > horizon_s / 2:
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
            clear_cuts[parts] = gap.stderr / abs(gap.value)
    if not clear_cuts:
        return [rungs]
    clearest = min(clear_cuts, key=clear_cuts.__getitem__)
    return [group for part in clearest for group in _groups(measured, part)]


def _estimate(mean: Mean) -> Estimate:
    interval = Interval(mean.value, mean.stderr, mean.low, mean.high)
    doubt = None
    if not interval.is_narrow(_NARROW_BP):
        doubt = (
            f"the market's own moves hide it; it takes {interval.times_more_data(_NARROW_BP)} the "
            "requests, or a shorter --markout-s"
        )
    return Estimate(mean.value, interval=interval, doubt=doubt)
