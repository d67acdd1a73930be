"""One tier's demand curves, from its requests' comparisons and a prior around the desk's prices."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.pricing.comparisons import Comparisons
from lastlook_precompute.evidence.pricing.curve import USUAL_ODDS, Curve
from lastlook_precompute.evidence.pricing.experiment import Experiment

_USUAL_MARGIN = 0.9  # δ* as a share of the desk's own offset
# The prior's deviations in log δ*: for all sizes together, for each unit of log size, and for each
# size alone. So a rare size learns from its neighbours, and else keeps its place in the ladder.
_LEVEL_SD, _SLOPE_SD, _OWN_SD = 0.4, 0.15, 0.07
_ODDS_SD, _OWN_ODDS_SD = 0.6, 0.2
_DRAWS = 400


class CurveFit(NamedTuple):
    curve: Curve  # the most probable
    draws: Curve  # by (draw, size), from what the logs leave possible
    log_likelihood: float
    log_evidence: float  # for this form of demand
    chance: Floats  # by pair: that the request came at its own offer, and not at the other


def fit_curve(
    pairs: Comparisons,
    experiment: Experiment,
    sizes: list[float],
    today_bp: Floats,
    is_logistic: bool,
) -> CurveFit:
    """By Fisher scoring. The parameters are each size's log δ*, its log ω, and the distortions."""
    rungs, log_size = len(sizes), np.log(sizes) - np.log(sizes).mean()
    own, distortion_sd = np.eye(rungs), experiment.distortion_sd
    mean = np.r_[np.log(_USUAL_MARGIN * today_bp), [np.log(USUAL_ODDS)] * rungs, 0 * distortion_sd]
    precision = np.linalg.inv(
        block_diag(
            _LEVEL_SD**2 + _SLOPE_SD**2 * np.outer(log_size, log_size) + _OWN_SD**2 * own,
            _ODDS_SD**2 + _OWN_ODDS_SD**2 * own,
            np.diag(distortion_sd**2),
        )
    )
    by_size = [pairs.only(pairs.rung == rung) for rung in range(rungs)]
    # Small orders on a rung mind its price more, and it is the volume that earns.
    weights = [experiment.worth * x.size * x.size.sum() / (x.size @ x.size or 1) for x in by_size]

    def as_curve(values: Floats) -> Curve:
        logs = np.clip(values[..., : 2 * rungs], -12, 12)
        return Curve(np.exp(logs[..., :rungs]), np.exp(logs[..., rungs:]) * is_logistic)

    values, chance = mean.copy(), np.empty(len(pairs))
    for number in range(60):
        gradient, information, log_likelihood = precision @ (mean - values), precision.copy(), 0.0
        for rung, some in enumerate(by_size):
            place = np.r_[rung, rungs + rung, 2 * rungs : len(mean)]
            log_odds, *by_curve = as_curve(values)[rung].log_odds(some.offset_bp)
            slopes = np.vstack([*by_curve, -some.changes])
            chance[pairs.rung == rung] = won = expit(log_odds - values[2 * rungs :] @ some.changes)
            weight = weights[rung]
            log_likelihood += float(weight @ np.log(won + 1e-300))
            gradient[place] += slopes @ (weight * (1 - won))
            information[np.ix_(place, place)] += (slopes * (weight * won * (1 - won))) @ slopes.T
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 0.02:
            break
        # Far from the answer, and in a long approach, a whole step could overshoot.
        values += step / max(1, 2 * np.abs(step[: 2 * rungs]).max(), number / 6)
    off = values - mean
    occam = (
        off @ precision @ off + np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    )
    noise = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(mean)))
    draws = values + np.vstack([noise, -noise]) @ np.linalg.cholesky(np.linalg.inv(information)).T
    return CurveFit(
        as_curve(values), as_curve(draws), log_likelihood, log_likelihood - occam / 2, chance
    )
