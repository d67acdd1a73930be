"""Chooses and fits one tier's law of marks, and says how well the logs show its tail.

Requests that met the same move count as one. The tail's interval leaves out each day in turn or,
past 20 days, each run of days.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from lastlook.config.sections import Marks
from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Choice
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Source
from lastlook_precompute.calibrate.marks.live_weights import LiveWeights
from lastlook_precompute.calibrate.marks.mixture import Grid, Parameters, fit_mixture, refit
from lastlook_precompute.calibrate.marks.normality import NORMAL_LEVEL, normal_p_value
from lastlook_precompute.calibrate.marks.sample import Sample, count_distinct
from lastlook_precompute.logs import DAY_NS

TAIL_SHARES = (0.05, 0.01, 0.002)  # the middle one decides whether the tail counts as known
MIN_TAIL_REQUESTS = round(MIN_REQUESTS / TAIL_SHARES[1])
MIN_DAYS = 3
MOSTLY_ZERO = 0.75  # past this share of marks that are exactly zero, a normal law is of no use
KNOWN_WITHIN = 2.0  # the tail counts as known if its interval is within this factor
_MAX_GROUPS = 20  # the jackknife leaves out one group of whole days at a time
_ROW_BP = 10.0  # rows of weights are at this volatility times a power of 2
_LEAST_ATOM = 0.1  # the least weight on a move of zero, where most moves are zero
_FAR_APART = 0.6  # logged offsets are far from the policy's past this difference in log demand


@dataclass(frozen=True)
class TailShares:
    """Shares of requests that met an adverse move past each of `move_bp`."""

    move_bp: Floats
    observed: Floats
    fitted: Floats
    low: Floats  # the fit's 95% interval, by days; NaN with too few
    high: Floats
    normal: Floats

    def nearest(self, share: float) -> int:
        return int(np.abs(np.log(np.maximum(self.observed, 1e-300) / share)).argmin())

    @property
    def headlines(self) -> list[int]:
        return sorted({self.nearest(share) for share in TAIL_SHARES})


@dataclass(frozen=True)
class MarksFit:
    choice: Choice
    requests: int
    days: int  # not counting those with very few requests
    normal_p_value: float | None  # None if the logs cannot show the moves
    doubt: str | None  # why the tail is not known, and what data would show it
    marks: Marks | None = None  # None keeps the normal law
    source: Source = "logs"
    is_weighted: bool = False  # toward the offsets and sizes of the solved policy
    tail: TailShares | None = None
    zero_share: float = 0.0

    @property
    def is_not_normal(self) -> bool:
        """Rounding can explain marks that are mostly zero, but the model's normal law has none."""
        p_value = self.normal_p_value
        return p_value is not None and (p_value < NORMAL_LEVEL or self.zero_share > MOSTLY_ZERO)


class FittedMarks(NamedTuple):
    marks: Marks
    tail: TailShares


def fit_law(sample: Sample, choice: Choice, assumed: Marks | None) -> MarksFit:
    flow = sample.flow
    law = MarksFit(choice, len(flow), _count_days(sample), None, sample.unseen)
    if not sample.unseen:
        p_value = normal_p_value(sample)
        zero_share = float(np.mean(flow.mark_bp == 0))
        law = replace(law, normal_p_value=p_value, zero_share=zero_share, doubt=_too_short(law))
    if choice == "fitted" or (choice == "auto" and law.is_not_normal):
        if fitted := fit_marks(sample):
            doubt = law.doubt or _too_vague(fitted.tail, law.days)
            return replace(law, doubt=doubt, marks=fitted.marks, tail=fitted.tail)
        still = f"the mid moved during under {MIN_REQUESTS} requests; log more, with every tick"
        law = replace(law, doubt=sample.unseen or still)
    if law.doubt and choice != "normal" and assumed:
        return replace(law, marks=assumed, source="like")
    return law


def refit_law(law: MarksFit, sample: Sample, live: LiveWeights) -> MarksFit:
    """Fit again, with the requests weighted toward those that the solved policy will meet."""
    fitted = fit_marks(sample, live.weight)
    assert fitted  # the same requests gave `law`
    doubt = sample.unseen or _too_short(law)
    if not doubt and live.apart > _FAR_APART:
        doubt = (
            "the marks change with the offset or the size, and few logged offsets are near those "
            "that this config quotes; log some days at those, and calibrate again"
        )
    doubt = doubt or _too_vague(fitted.tail, law.days)
    return replace(law, doubt=doubt, marks=fitted.marks, tail=fitted.tail, is_weighted=True)


def fit_marks(sample: Sample, weight: Floats | float = 1.0) -> FittedMarks | None:
    """None if the mid moved during too few requests."""
    flow = sample.flow
    if (events := count_distinct(flow, flow.mark_bp != 0)) < MIN_REQUESTS:
        return None
    volatility_bp = sample.volatility_bp
    rows_bp = _rows_bp(volatility_bp)
    row = np.interp(np.log(volatility_bp), np.log(rows_bp), np.arange(len(rows_bp)))
    grid = Grid(sample.market.tick_bp, float(np.abs(flow.mark_bp).max()), len(rows_bp))
    # Requests that met the same move are one observation, so scale all the counts down.
    worth = events / np.count_nonzero(flow.mark_bp)
    dates, day = np.unique(flow.requests.quote_time_ns // DAY_NS, return_inverse=True)
    group = day * min(len(dates), _MAX_GROUPS) // len(dates)
    counts = grid.count(flow.mark_bp, row, np.full(len(day), worth) * weight, group)
    mixture = fit_mixture(counts.sum(axis=0), grid)
    tail = _tail(sample, mixture, counts, grid, _count_days(sample))
    return FittedMarks(_written(mixture, rows_bp), tail)


def _count_days(sample: Sample) -> int:
    """The days with over a quarter of the mean number of requests. Sunday evening is not one."""
    by_day = np.unique_counts(sample.flow.requests.quote_time_ns // DAY_NS).counts
    return int(np.count_nonzero(4 * len(by_day) * by_day > by_day.sum()))


def _rows_bp(volatility_bp: Floats) -> Floats:
    """The rows' volatilities, which double over the range seen. A narrow range gets one row."""
    low, middle, high = np.quantile(volatility_bp, [0.01, 0.5, 0.99])
    if high < 2 * low:
        return np.array([middle])
    first, last = np.log2(np.array([low, volatility_bp.max()]) / _ROW_BP)
    return _ROW_BP * 2.0 ** np.arange(math.floor(first), math.ceil(last) + 1, dtype=float)


def _tail(sample: Sample, mixture: Parameters, counts: Floats, grid: Grid, days: int) -> TailShares:
    """The interval is a jackknife's: each day is left out in turn, and the law fitted again.

    Every fit is evaluated at the volatilities of all the days. Leaving out a busy day then changes
    the result only through the fitted weights.
    """
    total = counts.sum(axis=0)
    events = np.cumsum(total.sum(axis=0)[: grid.zero])[::-1]
    shown = max(int(np.count_nonzero(events > 0.1)), 1)
    events, edges_bp = events[:shown], grid.edges_bp[grid.zero : 0 : -1][:shown]
    row_share = total.sum(axis=1) @ grid.blend / total.sum()
    fitted = np.maximum(row_share @ mixture.below(edges_bp), 1e-12)
    factor = np.full(shown, np.nan)
    if days >= MIN_DAYS:
        without = [row_share @ refit(mixture, total - own, grid).below(edges_bp) for own in counts]
        variance = np.var(without / fitted, axis=0) * (len(counts) - 1)
        stderr = np.sqrt(np.maximum(variance, (1 - fitted) / (fitted * total.sum())))
        factor = np.exp(np.minimum(stdtrit(min(days, len(counts)) - 1, 0.975) * stderr, 30))
    some = slice(None, None, len(sample.normal_mean_bp) // 10_000 + 1)
    mean_bp, sd_bp = sample.normal_mean_bp[some], sample.normal_sd_bp[sample.flow.rung[some]]
    normal = ndtr((edges_bp[:, None] - mean_bp) / sd_bp)
    low, high = fitted / factor, np.minimum(fitted * factor, 1)
    return TailShares(-edges_bp, events / total.sum(), fitted, low, high, normal.mean(axis=1))


def _too_short(law: MarksFit) -> str | None:
    if law.requests >= MIN_TAIL_REQUESTS and law.days >= MIN_DAYS:
        return None
    return (
        f"the logs are too short to show a tail (requests: {law.requests:,}, days: {law.days}); "
        f"it takes {MIN_TAIL_REQUESTS:,} requests and {MIN_DAYS} days at the least, and better "
        "two weeks with news in them"
    )


def _too_vague(tail: TailShares, days: int) -> str | None:
    at = tail.nearest(TAIL_SHARES[1])
    factor = tail.fitted[at] / tail.low[at]
    if factor <= KNOWN_WITHIN:
        return None
    needed = days * max(2, (math.log(factor) / math.log(KNOWN_WITHIN)) ** 2)
    return (
        f"the share of moves past {tail.move_bp[at]:.2g} bp is known only within a factor of "
        f"{min(factor, 1000):.3g}; it takes about {min(float(f'{needed:.1g}'), 100):.0f} days"
    )


def _tempered(weight: Floats) -> Floats:
    """If most moves are zero in most rows, keep some weight on zero in the most volatile rows too.

    An extrapolated row in which nearly every request is a loss makes the dealer quote through the
    mid and reject nearly all requests, and the solver may not converge on that.
    """
    atom = weight[:, :1]
    kept = np.maximum(atom, _LEAST_ATOM if np.median(atom) > 0.5 else 0)
    return np.hstack([kept, weight[:, 1:] * (1 - kept) / np.maximum(1 - atom, 1e-12)])


def _written(mixture: Parameters, rows_bp: Floats) -> Marks:
    """Rounded for a person to read. Each row's largest weight is adjusted to make its sum 1."""
    weight = np.vectorize(lambda share: round(float(f"{share:.3g}"), 6))(_tempered(mixture.weight))
    largest = np.arange(len(weight)), weight.argmax(axis=1)
    weight[largest] = np.round(weight[largest] + 1 - weight.sum(axis=1), 6)
    used = weight.max(axis=0) >= 1e-5
    sd_bp = [float(f"{sd:.3g}") for sd in mixture.sd_bp]
    mean_bp = [
        round(mean, 2 - math.floor(math.log10(sd))) + 0.0
        for mean, sd in zip(mixture.mean_bp.tolist(), sd_bp, strict=True)
    ]
    return Marks.model_validate(
        {
            "mean_bp": np.append(0, mean_bp)[used],
            "sd_bp": np.append(0, sd_bp)[used],
            "weight": weight[:, used],
            "volatility_bp": rows_bp if len(rows_bp) > 1 else None,
        }
    )
