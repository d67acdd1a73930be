"""Demand for each size: its form, its parameters, and how far the logs identify them."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, fdtrc

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.demand.exposure import HOURS, TimeOnOffer
from lastlook_precompute.calibrate.demand.feedback import Feedback, judge_feedback
from lastlook_precompute.calibrate.demand.poisson import (
    FLOW_DECAY,
    HALF_DEMAND,
    LEVEL,
    SENSITIVITY,
    Fit,
    Likelihood,
    log_demand,
)
from lastlook_precompute.calibrate.demand.sensitivity import choose_sensitivities
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, times_more_data
from lastlook_precompute.evidence.intervals import BATCHES, Interval, choose_variance
from lastlook_precompute.logs import LogError

LOGISTIC_LEVEL = 0.01  # strict, because logistic demand has one more parameter for each size
_MIN_SCORE_SPREAD = 1e-4
_MAX_GROUPS = 10
_TAIL = 3  # at this many times 1 / κ past half demand, log demand falls at 95% of κ


class Groups(NamedTuple):
    """Groups of neighbouring offsets, each with about the same expected number of requests."""

    offset_bp: Floats
    days: Floats  # on offer, the two sides added, allowing for the hour and the score
    requests: Floats


@dataclass(frozen=True)
class SizeDemand:
    requests_per_day: Estimate
    price_sensitivity: Estimate
    half_demand_bp: Estimate | None
    fit_p_value: float | None  # of Pearson's test over groups of offsets; small is a poor fit
    groups: Groups


@dataclass(frozen=True)
class Demand:
    form: Literal["exponential", "logistic"]
    logistic_p_value: float | None  # of the likelihood ratio; small favours logistic
    sizes: list[SizeDemand]
    feedback: Feedback


def fit_demand(
    exposure: TimeOnOffer, sizes: list[float], least_spread_bp: float, assumptions: Assumptions
) -> Demand:
    likelihood = Likelihood(exposure, len(sizes))
    varied = _offsets_varied(exposure, len(sizes), least_spread_bp)
    sloped = varied & (likelihood.counts >= MIN_REQUESTS)
    start, prior_spread = _start(likelihood, sloped)
    fit = likelihood.maximise(start, prior_spread, logistic=np.zeros(len(sizes), bool))
    if not fit.converged:
        raise LogError("the fit of demand did not converge. Leave out periods of freak quotes.")
    slopes = [fit.interval(3 * n + SENSITIVITY) if sloped[n] else None for n in range(len(sizes))]
    falls = np.array([slope is not None and slope.is_narrow() for slope in slopes])

    p_value, falling = None, np.flatnonzero(falls).tolist()
    if falling:
        bent = _fit_logistic(likelihood, fit, prior_spread, falls)
        gain = max(bent.point.log_likelihood - fit.point.log_likelihood, 0)
        # A wrong form of demand also scatters the batches, so measure bursts on the better fit.
        dispersion = min(_dispersion(each, falling) for each in (fit, bent))
        p_value = _p_value(2 * gain, len(falling), dispersion)
    logistic = p_value is not None and p_value < LOGISTIC_LEVEL
    fit = bent if logistic else fit

    flow_decay = fit.interval(FLOW_DECAY) if prior_spread[FLOW_DECAY] else None
    feedback = judge_feedback(flow_decay, likelihood.score_spread, assumptions.flow_decay)
    reader = _FitReader(likelihood, fit, feedback.flow_decay.value, logistic, assumptions)
    bent_slopes = {n: fit.interval(3 * n + SENSITIVITY) for n in falling if logistic}
    chosen = choose_sensitivities(sizes, slopes, bent_slopes, likelihood, assumptions)
    demands = [
        reader.fitted(n, chosen[n]) if falls[n] else reader.assumed(n, size, chosen[n])
        for n, size in enumerate(sizes)
    ]
    return Demand("logistic" if logistic else "exponential", p_value, demands, feedback)


def _offsets_varied(exposure: TimeOnOffer, sizes: int, least_bp: float) -> NDArray[np.bool_]:
    """For each size, whether its offset varied by more than `least_bp` within a stream."""
    days = exposure.days.sum(axis=1)
    _, cell = np.unique(exposure.stream * sizes + exposure.rung, return_inverse=True)
    mean_bp = np.bincount(cell, days * exposure.offset_bp) / np.bincount(cell, days)
    excess = (exposure.offset_bp - mean_bp[cell]) ** 2 - least_bp**2
    return np.bincount(exposure.rung, days * excess, sizes) > 0


def _start(likelihood: Likelihood, sloped: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The first guess, which is flat demand at each size's mean rate, and the priors' spreads."""
    start, spread = np.zeros((2, len(sloped), 3))
    asked = likelihood.counts > 0
    start[:, LEVEL] = -100
    start[asked, LEVEL] = np.log(likelihood.counts[asked] / likelihood.days[asked])
    spread[asked, LEVEL] = 100
    spread[sloped, SENSITIVITY] = 20 / np.maximum(likelihood.spread_bp[sloped], 0.01)
    moved = likelihood.score_spread > _MIN_SCORE_SPREAD and likelihood.counts.sum() >= MIN_REQUESTS
    streams = [0.0] + [10.0] * (len(likelihood.exposure.stream_share) - 1)  # relative to the first
    shared_spread = [*streams, 1000.0 if moved else 0.0] + [10.0] * HOURS
    return np.append(start, np.zeros(len(shared_spread))), np.append(spread, shared_spread)


def _fit_logistic(
    likelihood: Likelihood, exponential: Fit, prior_spread: Floats, bent: NDArray[np.bool_]
) -> Fit:
    """Start halfway down the curve, where its slope in log demand is κ / 2."""
    start, prior_spread = exponential.point.values.copy(), prior_spread.copy()
    first = 3 * np.flatnonzero(bent)
    start[first + SENSITIVITY] *= 2
    start[first + HALF_DEMAND] = likelihood.usual_bp[bent]
    # Exponential demand is the limit δ₀ → −∞, so without a prior the maximum may not exist.
    prior_spread[first + HALF_DEMAND] = 10 / start[first + SENSITIVITY]
    fit = likelihood.maximise(start, prior_spread, logistic=bent)
    return fit if fit.converged else exponential


def _dispersion(fit: Fit, rungs: list[int]) -> float:
    """The variance of these sizes' slopes between batches, as a multiple of Poisson's."""
    variances = [fit.variances(fit.unit(3 * n + SENSITIVITY)) for n in rungs]
    return choose_variance(1, float(np.mean([batched / poisson for poisson, batched in variances])))


def _p_value(chi_square: float, freedom: int, dispersion: float) -> float:
    """A dispersion above 1 is itself an estimate, which makes this an F test."""
    if dispersion == 1:
        return float(chdtrc(freedom, chi_square))
    return float(fdtrc(freedom, BATCHES - 1, chi_square / freedom / dispersion))


def _group(expected: Floats) -> NDArray[np.intp]:
    groups = int(np.clip(expected.sum() // 15, 1, _MAX_GROUPS))
    middle = (np.cumsum(expected) - expected / 2) / max(expected.sum(), 1e-300)
    return np.asarray(np.minimum(middle * groups, groups - 1), np.intp)


class _FitReader:
    """Turns the fit's parameters into the config's, given the flow_decay that the config gets."""

    def __init__(
        self,
        likelihood: Likelihood,
        fit: Fit,
        flow_decay: float,
        logistic: bool,
        assumptions: Assumptions,
    ) -> None:
        self._likelihood, self._fit = likelihood, fit
        self._logistic, self._assumptions = logistic, assumptions
        exposure, hours = likelihood.exposure, np.exp(fit.point.values[-HOURS:])
        self._mean_hour = float(hours @ exposure.hour_share)
        self._hour_weights = hours * exposure.hour_share / self._mean_hour
        factor = hours[exposure.hour] / self._mean_hour * np.exp(-flow_decay * exposure.score)
        # Λ is the sum over the streams, each counted for the share of the time that it ran.
        streams = np.exp(fit.point.values[likelihood.streams])
        self._all_streams = float(streams @ exposure.stream_share)
        self._stream_weights = streams * exposure.stream_share / self._all_streams
        self._offer_days = exposure.days @ factor * streams[exposure.stream] / self._all_streams

    def fitted(self, n: int, sensitivity: Estimate) -> SizeDemand:
        slope = self._fit.interval(3 * n + SENSITIVITY)
        half = self._fit.interval(3 * n + HALF_DEMAND) if self._logistic else None
        rate = self._rate_interval(n)
        shape_doubt = None
        if half and not (slope.is_narrow() and half.stderr * slope.estimate < 0.4):
            shape_doubt = (
                "the curve fits the offsets that were quoted, but they show too little of its "
                "bend; quote tighter and wider"
            )
        rate_doubt = shape_doubt
        if not rate.is_narrow() and not shape_doubt:
            rate_doubt = (
                "the logs are far from a zero offset or a zero score; it takes "
                f"{times_more_data(rate)} the requests, or tighter quotes"
            )
        value = self._rate(n, sensitivity.value, half.estimate if half else np.nan)
        # An assumed flow_decay can move Λ outside the free fit's interval, so widen the interval.
        rate = replace(rate, low=min(rate.low, value), high=max(rate.high, value))
        return SizeDemand(
            Estimate(value, interval=rate, doubt=rate_doubt),
            replace(sensitivity, doubt=shape_doubt),
            Estimate(half.estimate, interval=half, doubt=shape_doubt) if half else None,
            self._fit_p_value(n),
            self._groups(n),
        )

    def assumed(self, n: int, size: float, sensitivity: Estimate) -> SizeDemand:
        """For a size whose price sensitivity the logs do not show."""
        usual_bp, count = float(self._likelihood.usual_bp[n]), self._likelihood.counts[n]
        value, doubt = sensitivity.value, sensitivity.doubt or ""
        half = None
        if self._logistic:
            # The stand-in is an exponential's slope. A logistic curve has that only in its tail.
            half_bp = float(f"{max(usual_bp - _TAIL / value, -1e3):.3g}")
            half = Estimate(half_bp, "default", doubt=doubt)
        if count:
            rate = Estimate(self._rate(n, value, half.value if half else np.nan), doubt=doubt)
        else:
            rate = self._assumptions.for_size("requests_per_day", size, 1).doubted(doubt)
        return SizeDemand(rate, sensitivity, half, None, self._groups(n))

    def _rate(self, n: int, sensitivity: float, half_demand_bp: float) -> float:
        """The Λ at which the config as written expects as many requests as there were."""
        exposure = self._likelihood.exposure
        own = exposure.rung == n
        shape = log_demand(exposure.offset_bp[own], np.array(sensitivity), np.array(half_demand_bp))
        expected = self._offer_days[own] @ np.exp(np.clip(shape[0], -100, 100))
        return float(np.clip(self._likelihood.counts[n] / expected, 1e-3, 1e9))

    def _rate_interval(self, n: int) -> Interval:
        """Λ is the rate at zero offset and zero score, averaged over the hours of the day."""
        point, score = self._fit.point, self._likelihood.usual_score
        log_rate = point.values[3 * n + LEVEL] - point.at_usual[0, n] + np.log(self._mean_hour)
        log_rate += point.values[FLOW_DECAY] * score + np.log(self._all_streams)
        gradient = np.zeros_like(point.values)
        gradient[3 * n : 3 * n + 3] = 1, *-point.at_usual[1:, n]
        gradient[self._likelihood.streams] = self._stream_weights
        gradient[FLOW_DECAY:] = score, *self._hour_weights
        return Interval.lognormal(float(log_rate), self._fit.stderr(gradient))

    def _groups(self, n: int) -> Groups:
        own, days = self._likelihood.exposure.rung == n, self._offer_days
        group = _group(self._fit.point.offer_expected[own])
        columns = days * self._likelihood.exposure.offset_bp, days, self._likelihood.offer_counts
        sums = np.array([np.bincount(group, column[own]) for column in columns], float)
        offset_days, days, requests = sums[:, sums[1] > 0]
        return Groups(offset_days / days, days, requests)

    def _fit_p_value(self, n: int) -> float | None:
        own = self._likelihood.exposure.rung == n
        expected, observed = self._fit.point.offer_expected[own], self._likelihood.offer_counts[own]
        group = _group(expected)
        expected, observed = np.bincount(group, expected), np.bincount(group, observed)
        filled = expected >= 5
        freedom = int(filled.sum()) - (3 if self._logistic else 2)
        pearson = ((observed - expected)[filled] ** 2 / expected[filled]).sum()
        return _p_value(pearson, freedom, _dispersion(self._fit, [n])) if freedom > 0 else None
