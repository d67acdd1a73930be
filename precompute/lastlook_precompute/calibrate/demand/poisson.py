"""The Poisson likelihood of all sizes' requests at once, and its maximum.

    log λ = levelₙ + log fₙ(δ) − log fₙ(δ̄ₙ) − ρ_g·(R − R̄) + hour_h + stream_s

f is exp(−κδ) or 1 / (1 + exp(κ(δ − δ₀))). Levels are taken at the usual offset δ̄ and score R̄,
where the data are, which keeps the problem well conditioned; Λ follows from them afterwards.

Each stream has a free factor, because the logs do not say how much of a tier's demand saw it. A
difference between two streams' offsets is therefore never mistaken for price sensitivity.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.demand.exposure import HOURS, TimeOnOffer
from lastlook_precompute.evidence.intervals import BATCHES, Interval, choose_variance

# The parameters are these three for each size, then one for each stream, ρ_g, and the hours.
LEVEL, SENSITIVITY, HALF_DEMAND = range(3)
FLOW_DECAY = -HOURS - 1
_MAX_STEPS = 200
_MAX_LOG_RATE = 100


def log_demand(offset_bp: Floats, sensitivity: Floats, half_demand_bp: Floats) -> Floats:
    """log f, and its derivatives in κ and δ₀. A δ₀ of NaN stands for exponential demand."""
    logistic = ~np.isnan(half_demand_bp)
    beyond_bp = offset_bp - np.nan_to_num(half_demand_bp)
    exponent = sensitivity * beyond_bp
    lost = np.where(logistic, expit(exponent), 1)
    value = -np.where(logistic, np.logaddexp(0, exponent), exponent)
    return np.array([value, -lost * beyond_bp, logistic * lost * sensitivity])


class Likelihood:
    def __init__(self, exposure: TimeOnOffer, sizes: int) -> None:
        self.exposure = exposure
        self.streams = slice(3 * sizes, FLOW_DECAY)
        self.offer_counts = exposure.offer_counts.sum(axis=0)
        self._moment_counts = exposure.moment_counts.sum(axis=0)
        offer_days, moment_days = exposure.days.sum(axis=1), exposure.days.sum(axis=0)
        self.counts = np.bincount(exposure.rung, self.offer_counts, sizes)
        self.days = np.bincount(exposure.rung, offer_days, sizes)

        # Weight by requests, so that an offset on which nobody trades does not count as usual.
        weights = self.offer_counts + 1e-6 * offer_days / self.days[exposure.rung]
        totals = np.maximum(np.bincount(exposure.rung, weights, sizes), 1e-300)
        self.usual_bp = np.bincount(exposure.rung, weights * exposure.offset_bp, sizes) / totals
        squares = (exposure.offset_bp - self.usual_bp[exposure.rung]) ** 2
        self.spread_bp = np.sqrt(np.bincount(exposure.rung, weights * squares, sizes) / totals)
        self.usual_score = float(np.average(exposure.score, weights=moment_days))
        excess = exposure.score - self.usual_score
        self.score_spread = float(np.average(excess**2, weights=moment_days) ** 0.5)
        self._moment_slopes = np.column_stack([-excess, np.eye(HOURS)[exposure.hour]])
        self._stream_slopes = np.eye(len(exposure.stream_share))[exposure.stream]

    def maximise(self, start: Floats, prior_spread: Floats, logistic: NDArray[np.bool_]) -> "Fit":
        """Fisher scoring with step halving.

        Each parameter has a normal prior around its start, wide enough to matter only where the
        data say nothing. A spread of zero fixes the parameter.
        """
        free = prior_spread > 0
        precision = prior_spread[free] ** -2.0

        def penalised(point: _Point) -> float:
            return point.log_likelihood - float(precision @ (point.values - start)[free] ** 2) / 2

        point = self._evaluate(start, logistic)
        for _ in range(_MAX_STEPS):
            information = self._information(point, self.exposure.days)[np.ix_(free, free)]
            information += np.diag(precision)
            gradient = self._gradient(
                point,
                self.offer_counts - point.offer_expected,
                self._moment_counts - point.moment_expected,
            )[free]
            gradient -= precision * (point.values - start)[free]
            step = np.zeros_like(start)
            step[free] = np.linalg.lstsq(information, gradient, rcond=1e-14)[0]
            if gradient @ step[free] < 1e-5:
                break
            trials = (self._evaluate(point.values + step / 2**k, logistic) for k in range(40))
            better = next((t for t in trials if penalised(t) > penalised(point)), None)
            if better is None:
                break
            point = better
        curvature, axes = np.linalg.eigh(information)
        root = np.zeros((len(start), len(curvature)))
        root[free] = axes / np.sqrt(np.maximum(curvature, precision.min()))
        influence = np.array([self._batch_influence(point, root, n) for n in range(BATCHES)])
        converged = bool(gradient @ step[free] < 1e-2)
        return Fit(point, root @ root.T, influence, converged)

    def _evaluate(self, values: Floats, logistic: NDArray[np.bool_]) -> "_Point":
        exposure, rung = self.exposure, self.exposure.rung
        level, sensitivity, half_demand_bp = values[: self.streams.start].reshape(-1, 3).T
        half_demand_bp = np.where(logistic, half_demand_bp, np.nan)
        at_usual = log_demand(self.usual_bp, sensitivity, half_demand_bp)
        shape = log_demand(exposure.offset_bp, sensitivity[rung], half_demand_bp[rung])
        shape -= at_usual[:, rung]
        offer_log = level[rung] + shape[0] + values[self.streams][exposure.stream]
        offer_log = np.minimum(offer_log, _MAX_LOG_RATE)
        moment_log = np.minimum(self._moment_slopes @ values[FLOW_DECAY:], _MAX_LOG_RATE)
        shape[LEVEL] = 1
        slopes = np.zeros((len(rung), len(level), 3))
        slopes[np.arange(len(rung)), rung] = shape.T
        offer_rate, moment_rate = np.exp(offer_log), np.exp(moment_log)
        expected = offer_rate * (exposure.days @ moment_rate)
        observed = self.offer_counts @ offer_log + self._moment_counts @ moment_log
        return _Point(
            values=values,
            log_likelihood=float(observed - expected.sum()),
            at_usual=at_usual,
            offer_slopes=np.hstack([slopes.reshape(len(rung), -1), self._stream_slopes]),
            offer_rate=offer_rate,
            moment_rate=moment_rate,
            offer_expected=expected,
            moment_expected=moment_rate * (offer_rate @ exposure.days),
        )

    def _gradient(self, point: "_Point", offer_excess: Floats, moment_excess: Floats) -> Floats:
        return np.append(offer_excess @ point.offer_slopes, moment_excess @ self._moment_slopes)

    def _information(self, point: "_Point", days: Floats | sparse.csr_array) -> Floats:
        offers = point.offer_slopes * point.offer_rate[:, None]
        moments = self._moment_slopes * point.moment_rate[:, None]
        cross = offers.T @ (days @ moments)
        return np.block(
            [
                [(offers.T * (days @ point.moment_rate)) @ point.offer_slopes, cross],
                [cross.T, (moments.T * (days.T @ point.offer_rate)) @ self._moment_slopes],
            ]
        )

    def _batch_influence(self, point: "_Point", root: Floats, batch: int) -> Floats:
        """A batch's part in the error of the parameters, whose covariance is `root @ root.T`.

        The fit absorbs part of each batch's own noise, most of all in a log of a few days, where
        an hour's factor rests on a few batches. Dividing by √(1 − leverage) restores that part.
        """
        exposure, offer_rate, moment_rate = self.exposure, point.offer_rate, point.moment_rate
        days = exposure.batch_days[batch]
        gradient = self._gradient(
            point,
            exposure.offer_counts[batch] - offer_rate * (days @ moment_rate),
            exposure.moment_counts[batch] - moment_rate * (days.T @ offer_rate),
        )
        leverage, axes = np.linalg.eigh(root.T @ self._information(point, days) @ root)
        axes = root @ axes
        return np.asarray(axes @ (gradient @ axes / np.sqrt(np.maximum(1 - leverage, 0.01))))


@dataclass(frozen=True)
class _Point:
    values: Floats
    log_likelihood: float
    at_usual: Floats  # `log_demand` at each size's usual offset
    offer_slopes: Floats  # [offer, parameter of the sizes or streams]: derivatives of log λ
    offer_rate: Floats
    moment_rate: Floats
    offer_expected: Floats
    moment_expected: Floats


@dataclass(frozen=True)
class Fit:
    point: _Point
    covariance: Floats  # if requests are Poisson
    batch_influence: Floats  # [batch, parameter]
    converged: bool

    def variances(self, gradient: Floats) -> tuple[float, float]:
        """The variance of a function of the parameters: by Poisson's law, and from the batches."""
        influence = self.batch_influence @ gradient
        return float(gradient @ self.covariance @ gradient), float(influence @ influence)

    def stderr(self, gradient: Floats) -> float:
        return float(np.sqrt(choose_variance(*self.variances(gradient))))

    def unit(self, parameter: int) -> Floats:
        gradient = np.zeros_like(self.point.values)
        gradient[parameter] = 1
        return gradient

    def interval(self, parameter: int) -> Interval:
        estimate = float(self.point.values[parameter])
        return Interval.normal(estimate, self.stderr(self.unit(parameter)))
