"""One tier's demand: its form, its parameters, and how far the logs identify them.

Demand is logistic if the market's spread moves, unless the logs show little bend. Otherwise it is
logistic only if that is preferred at the 1% level. Its level comes from the volume asked for, so
that sizes between rungs count in part.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.demand.exposure import Exposure
from lastlook_precompute.calibrate.demand.feedback import Feedback, fit_feedback
from lastlook_precompute.calibrate.demand.posterior import CurveFit, fit_curve
from lastlook_precompute.calibrate.demand.score import ScorePath
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, too_few
from lastlook_precompute.calibrate.rivals import Rivals
from lastlook_precompute.evidence.intervals import Interval
from lastlook_precompute.evidence.pricing.comparisons import Comparisons
from lastlook_precompute.evidence.pricing.curve import Curve
from lastlook_precompute.evidence.pricing.experiment import by_request
from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import Mask

LOGISTIC_LEVEL = 0.01
_CLEAR_EVIDENCE = 3.0  # the log of the odds by which exponential demand must win among rivals
_SLIGHT_ODDS = 0.7  # of winning a client at the best offset
_VAGUE_ELASTICITY = 0.5  # a standard error over this says less than a guess would
_NO_ELASTICITY = 5.0  # and one over this means that the offset did not vary
_MAX_GROUPS = 10
_CURE = "a price test would settle it"
_UNCLEAR = f"demand shows no clear fall with the offset; {_CURE}"


class Groups(NamedTuple):
    """Groups of neighbouring offsets: the requests at each, over those that the curve expects."""

    offset_bp: Floats
    ratio: Floats
    stderr: Floats
    p_value: float | None  # small is a poor fit


@dataclass(frozen=True)
class Demand:
    """Offsets are those of the usual market, and arrays are by size."""

    curve: Curve
    draws: Curve  # by (draw, size), from what the logs leave possible
    requests_per_day: Floats
    is_known: Mask  # whether the logs say anything of the best price
    today_bp: Floats  # the desk's own, in the last week
    lowest_bp: Floats  # of its weeks
    highest_bp: Floats
    varied_bp: Floats  # how far it varied them on purpose
    intervals: dict[str, list[Interval | None]]  # by key of the config
    doubts: list[str | None]
    logistic_p_value: float | None  # of the likelihood ratio; small favours logistic
    groups: list[Groups]
    feedback: Feedback

    @property
    def form(self) -> Literal["exponential", "logistic"]:
        return "logistic" if self.curve.is_logistic else "exponential"

    def flow_at(self, offset_bp: Floats) -> Floats:
        """Requests a day on each side."""
        return np.asarray(self.requests_per_day * np.exp(self.curve.log_share(offset_bp)))

    def ladder(self, curve: Curve, offset_bp: Floats) -> dict[str, list[Estimate]]:
        """The config's keys for a curve that has the fitted flow at these offsets."""
        per_day = self.flow_at(offset_bp) / np.exp(curve.log_share(offset_bp))
        values = {
            "requests_per_day": per_day.clip(1e-3, 1e9),
            "price_sensitivity": curve.sensitivity,
        }
        if curve.is_logistic:
            values["half_demand_bp"] = curve.half_demand_bp
        return {
            key: [
                self._estimate(n, float(value), self.intervals[key][n])
                for n, value in enumerate(own)
            ]
            for key, own in values.items()
        }

    def _estimate(self, rung: int, value: float, interval: Interval | None) -> Estimate:
        if not self.is_known[rung]:
            value, kept = float(f"{value:.4g}"), "what keeps the desk's own price"
            return Estimate(value, "default", interval, self.doubts[rung] or _UNCLEAR, kept)
        borrowed = "a smooth curve through all the sizes" if self.doubts[rung] else ""
        return Estimate(value, "logs", interval, self.doubts[rung], borrowed)


def fit_demand(
    flow: QuotedFlow,
    pairs: Comparisons,
    exposure: Exposure,
    scores: ScorePath,
    rivals: Rivals,
    markout_bp: Floats,
    assumptions: Assumptions,
) -> Demand:
    weekly_bp, rungs = exposure.weekly_bp(rivals.width), range(len(flow.sizes))
    by_size = [pairs.only(pairs.rung == n) for n in rungs]
    slopes = [_slope(by_size[n], rivals, exposure.counts[n]) for n in rungs]
    rises = np.array([bool(slope and slope.is_clearly_negative()) for slope in slopes])
    whole = rivals.experiment.elasticity(pairs.only(~rises[pairs.rung]))
    is_known = rivals.experiment.is_telling and len(flow) >= MIN_REQUESTS and whole.high > 0
    is_known &= whole.stderr < max(_VAGUE_ELASTICITY, whole.estimate / 3)
    by_size = [x.only(np.full(len(x), is_known and not rises[n])) for n, x in enumerate(by_size)]
    margin_bp = np.clip(weekly_bp[-1] - markout_bp, weekly_bp[-1] / 2, weekly_bp[-1])
    fit, p_value = _choose_form(by_size, rivals, flow.sizes, margin_bp)

    score = scores.at(rivals.habits.time_ns)
    expected = exposure.expect(fit.curve)[1]
    feedback = fit_feedback(exposure.moment, expected, score, rivals.habits, assumptions.flow_decay)
    per_day = exposure.expect(fit.curve, np.exp(-feedback.flow_decay.value * score))[0]
    # The model fills whole rungs, so smaller orders count as fewer requests of the same volume.
    volume = np.bincount(flow.rung, flow.requests.size, len(rungs))
    per_day *= np.where(volume, volume / np.maximum(exposure.counts, 1) / flow.sizes, 1)

    # If the desk did not keep the config's width, a step is bounded by both measures of its past.
    own_bp = exposure.weekly_bp()
    asked_bp = np.bincount(flow.rung, flow.offset_bp, len(rungs)) / np.maximum(exposure.counts, 1)
    noise = np.maximum(exposure.counts, 1) ** -0.5
    log_stderr = np.hypot(np.maximum(noise, feedback.count_stderr), feedback.level_stderr)
    return Demand(
        fit.curve,
        fit.draws,
        per_day,
        is_known & ~rises,
        weekly_bp[-1],
        np.maximum(weekly_bp.min(axis=0), own_bp.min(axis=0)),
        np.minimum(weekly_bp.max(axis=0), own_bp.max(axis=0)),
        exposure.varied_bp(),
        _intervals(
            fit,
            slopes if is_known or not fit.curve.is_logistic else [None for _ in rungs],
            np.log(per_day),
            log_stderr,
            asked_bp,
        ),
        [
            _why_unclear(int(count), slope)
            for count, slope in zip(exposure.counts, slopes, strict=True)
        ],
        p_value,
        [_groups(by_size[n], fit.chances[n], fit.curve) for n in rungs],
        feedback,
    )


def _slope(pairs: Comparisons, rivals: Rivals, requests: float) -> Interval | None:
    """One size's own fall in log demand for each bp, with no prior. None if it cannot be fitted."""
    if requests < MIN_REQUESTS or not len(pairs):
        return None
    usual_bp = float(pairs.usual_bp.mean())
    fitted = rivals.experiment.elasticity(replace(pairs, usual_bp=np.full(len(pairs), usual_bp)))
    if fitted.stderr > _NO_ELASTICITY:
        return None
    return Interval.normal(fitted.estimate / usual_bp, fitted.stderr / usual_bp)


def _why_unclear(requests: int, slope: Interval | None) -> str | None:
    if requests < MIN_REQUESTS:
        return too_few(requests)
    if slope is None:
        return f"the offset never varied in a way that moved the flow; {_CURE}"
    if slope.is_clearly_negative():
        return f"demand rises with the offset, as when quotes widen in busy markets; {_CURE}"
    return None if slope.is_narrow() else _UNCLEAR


def _choose_form(
    by_size: list[Comparisons], rivals: Rivals, sizes: list[float], margin_bp: Floats
) -> tuple[CurveFit, float | None]:
    """Nobody wins more than all the flow, so among rivals the exponential needs the proof."""
    experiment = rivals.experiment
    plain, bent = (fit_curve(by_size, experiment, sizes, margin_bp, x) for x in (False, True))
    p_value = float(chdtrc(2, 2 * max(bent.log_likelihood - plain.log_likelihood, 0)))
    is_refuted = plain.log_evidence > bent.log_evidence + _CLEAR_EVIDENCE
    is_bent = p_value < LOGISTIC_LEVEL or (rivals.habits.spread_moves and not is_refuted)
    # Large fills move the skew at once and small ones bring it back, which by itself bends the
    # comparisons of near moments a little.
    if not experiment.is_steady:
        is_bent &= bent.curve.odds[np.argmax([*map(len, by_size)])] > _SLIGHT_ODDS
    return bent if is_bent else plain, p_value if any(by_size) else None


def _intervals(
    fit: CurveFit,
    slopes: list[Interval | None],
    log_rate: Floats,
    log_stderr: Floats,
    asked_bp: Floats,
) -> dict[str, list[Interval | None]]:
    """Requests a day are known at the offsets that were asked at, and the slope gives the rest."""
    curve, draws = fit.curve, fit.draws
    if curve.is_logistic:
        shape_stderr = draws.log_share(asked_bp).std(axis=0)
        found = {
            key: [
                *map(
                    Interval.normal,
                    getattr(curve, name).tolist(),
                    getattr(draws, name).std(axis=0).tolist(),
                )
            ]
            for key, name in (("price_sensitivity", "sensitivity"), ("half_demand_bp",) * 2)
        }
    else:
        known = [slope or Interval.normal(0, 0) for slope in slopes]
        log_rate = log_rate + asked_bp * ([slope.estimate for slope in known] - curve.sensitivity)
        shape_stderr, found = (
            asked_bp * [slope.stderr for slope in known],
            {"price_sensitivity": known},
        )
    log_stderr = np.hypot(log_stderr, shape_stderr)
    found["requests_per_day"] = [*map(Interval.lognormal, log_rate.tolist(), log_stderr.tolist())]
    return {
        key: [slope and each for slope, each in zip(slopes, own, strict=True)]
        for key, own in found.items()
    }


def _groups(pairs: Comparisons, chance: Floats, curve: Curve) -> Groups:
    """Pearson's test. A request was at one offer of its pair, and had some chance of the other."""
    count = int(np.clip(np.count_nonzero(np.bincount(pairs.request)) // 100, 1, _MAX_GROUPS))
    edges_bp = np.unique(np.sort(pairs.offset_bp[0])[np.arange(1, count) * len(pairs) // count])
    now, then = np.searchsorted(edges_bp, pairs.offset_bp)
    group = np.arange(len(edges_bp) + 1)[:, None]
    excess = by_request(((now == group) * 1.0 - (then == group)) * (1 - chance), pairs.request)
    seen = np.bincount(now, minlength=len(group))
    expected = np.maximum(seen - excess.sum(axis=1), 1e-9)
    covariance = excess @ excess.T
    freedom = np.linalg.matrix_rank(covariance) - 1 - curve.is_logistic
    misfit = excess.sum(axis=1) @ np.linalg.pinv(covariance, 1e-9) @ excess.sum(axis=1)
    offset_bp = np.bincount(now, pairs.offset_bp[0], len(group)) / np.maximum(seen, 1)
    stderr, some = covariance.diagonal() ** 0.5 / expected, seen > 0
    p_value = float(chdtrc(freedom, misfit)) if freedom > 0 else None
    return Groups(offset_bp[some], (seen / expected)[some], stderr[some], p_value)
