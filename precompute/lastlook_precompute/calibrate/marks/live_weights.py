"""Weights that make the logged requests look like those that the solved policy will meet.

A config has one law of marks for all offsets and sizes. But clients who hit a quote as soon as the
mid has moved through it have different marks at each offset. A plain average over the logs can then
predict only a fraction of the true rejections.

So the fit is solved and repeated with weights, which take each part of the tail from the sizes that
would reject there.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from lastlook.config.sections import Marks
from lastlook.policy import Policy
from lastlook.tables.table import Floats, Table
from lastlook_precompute.calibrate.marks.sample import Sample
from lastlook_precompute.solver.model.clients import Clients

_TESTED_SHARES = (0.3, 0.1, 0.03, 0.01)  # the quantiles of the marks at which the tail is tested
_CLEAR_ERRORS = 3  # a trend of this many standard errors counts as clear
_NEAR = 0.3  # offsets count as near if they differ by about this in log demand
_MAX_WEIGHT = 10
# The skew moves the offsets too. These equally likely positions have a deviation of 1.
_POSITIONS = np.array([-1, 0, 1]) * 1.5**0.5


class LiveWeights(NamedTuple):
    weight: Floats  # scaled so that their sum is the effective number of requests
    apart: float  # the mean distance from logged offsets to the policy's, in log demand


def marks_vary(sample: Sample) -> bool:
    """Whether, at one volatility, the tail clearly rises or falls with the offset or the size."""
    flow, move_bp, level = sample.flow, sample.flow.mark_bp, _levels(sample)
    for factor, strata in ((flow.rung, level), (flow.offset_bp, _cells(sample, level))):
        factor = _centred(factor.astype(float), strata)
        for edge_bp in np.minimum(np.quantile(move_bp, _TESTED_SHARES), 0):
            terms = factor * _centred((move_bp < edge_bp).astype(float), strata)
            if abs(terms.sum()) > _CLEAR_ERRORS * np.sqrt(terms @ terms) + 1e-6:
                return True
    return False


def weigh(sample: Sample, marks: Marks, table: Table) -> LiveWeights:
    """A weight for each request. `table` is one tier's, solved with `marks` at one volatility."""
    config, rung = table.config, sample.flow.rung
    score = table.summary.only_tier.stationary_score
    held = _POSITIONS * (table.summary.typical_inventory or 0.0)
    ladders = Policy(table).quote_many(1e5 * config.tick, held, score, **config.usual_market)
    quoted = ~np.isnan(ladders.bid.T)  # by (size, position), as are the next arrays
    offset_bp = np.where(quoted, ladders.bid_offset_bp.T, 0)
    clients, at_bp = Clients.of(config, config.volatility_bp), offset_bp[:, None, :, None]
    flows = quoted * np.exp(clients.log_rate(at_bp))[:, 0, :, 0]
    sensitivity = np.broadcast_to(clients.elasticity(at_bp), at_bp.shape)[:, 0, :, 0]
    flow, tolerance_bp = flows.sum(axis=1), np.nan_to_num(ladders.bid_tolerance_bp[1], nan=1e9)
    # At a higher volatility, offsets and tolerances both widen by about the rise in the mean loss.
    weights = marks.weights_at(config.volatility_bp) - marks.weights_at(sample.volatility_bp)
    wider_bp = weights @ marks.mean_bp

    level = _levels(sample)
    apart = (sample.flow.offset_bp - wider_bp - offset_bp.T[:, rung]) * sensitivity.T[:, rung]
    nearness, cells = np.exp(-((apart / _NEAR) ** 2) / 2) + 1e-9, _cells(sample, level)
    weight = np.sum([near / _sums(near, cells) for near in nearness] * (flows.T[:, rung] + 1e-9), 0)
    weight /= _sums(weight, level) / np.bincount(level)[level]
    weight = np.minimum(weight, _MAX_WEIGHT)

    # Each size rejects the moves past its own tolerance, so take each part of the tail from the
    # sizes that would reject there. One law then predicts the total rejections of all sizes.
    def rejects(tolerance_bp: Floats) -> Floats:
        beyond_bp = -sample.flow.mark_bp - tolerance_bp - wider_bp
        return np.asarray(expit(2 * beyond_bp / sample.market.tick_bp) + 0.02)

    shares = zip(flow / flow.sum(), tolerance_bp, strict=True)
    weight *= rejects(tolerance_bp[rung]) / sum(share * rejects(own) for share, own in shares)
    return LiveWeights(
        weight * weight.sum() / (weight @ weight),
        float(np.average(np.abs(apart).min(axis=0), weights=weight)),
    )


def _levels(sample: Sample) -> NDArray[np.intp]:
    """Bins of volatility, two to a doubling."""
    doublings = np.log2(sample.volatility_bp / sample.volatility_bp.min())
    return np.asarray(np.rint(2 * doublings), np.intp)


def _cells(sample: Sample, level: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.asarray(level * (sample.flow.rung.max() + 1) + sample.flow.rung)


def _sums(values: Floats, strata: NDArray[np.intp]) -> Floats:
    """For each request, the sum of the values in its stratum."""
    return np.asarray(np.bincount(strata, values)[strata], float)


def _centred(values: Floats, strata: NDArray[np.intp]) -> Floats:
    return values - _sums(values, strata) / np.bincount(strata)[strata]
