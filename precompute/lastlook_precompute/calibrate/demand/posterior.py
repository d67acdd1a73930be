"""One tier's demand curves, from its requests' comparisons and a prior around the desk's prices."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.pricing.comparisons import Comparisons
from lastlook_precompute.evidence.pricing.curve import USUAL_ODDS, Curve
from lastlook_precompute.evidence.pricing.experiment import Experiment

_USUAL_MARGIN = 0.9  # δ* as a share of the desk's own offset less the mark-out
# The prior's deviations in log δ*: for all sizes together, for each unit of log size, and for each
# size alone. So a rare size learns from its neighbours, and else keeps its place in the ladder.
_LEVEL_SD, _SLOPE_SD, _OWN_SD = 0.4, 0.15, 0.07
_ODDS_SD, _OWN_ODDS_SD = 0.6, 0.2
_DRAWS = 400
_ROUGH_PAIRS = 40_000  # a long log is first fitted on this many, which saves most of the steps


class CurveFit(NamedTuple):
    curve: Curve  # the most probable
    draws: Curve  # by (draw, size), from what the logs leave possible
    log_likelihood: float
    log_evidence: float  # for this form of demand
    chances: list[Floats]  # by size and pair: that the request came at its offer, not at the other


def fit_curve(
    by_size: list[Comparisons],
    experiment: Experiment,
    sizes: list[float],
    margin_bp: Floats,
    is_logistic: bool,
) -> CurveFit:
    """By Fisher scoring. The parameters are each size's log δ*, its log ω, and the distortions."""
    rungs, log_size = len(sizes), np.log(sizes) - np.log(sizes).mean()
    own, distortion_sd = np.eye(rungs), experiment.distortion_sd
    mean = np.r_[np.log(_USUAL_MARGIN * margin_bp), [np.log(USUAL_ODDS)] * rungs, 0 * distortion_sd]
    precision = np.linalg.inv(
        block_diag(
            _LEVEL_SD**2 + _SLOPE_SD**2 * np.outer(log_size, log_size) + _OWN_SD**2 * own,
            _ODDS_SD**2 + _OWN_ODDS_SD**2 * own,
            np.diag(distortion_sd**2),
        )
    )

    def as_curve(values: Floats) -> Curve:
        logs = np.clip(values[..., : 2 * rungs], -12, 12)
        return Curve(np.exp(logs[..., :rungs]), np.exp(logs[..., rungs:]) * is_logistic)

    def climb(values: Floats, stride: int) -> tuple[Floats, Floats, list[Floats]]:
        """On every `stride`th pair. Gives the top, its information, and each size's chances."""
        for number in range(60):
            gradient, information, chances = precision @ (mean - values), precision.copy(), []
            for rung, (some, weight) in enumerate(zip(by_size, weights, strict=True)):
                place, changes = (
                    np.r_[rung, rungs + rung, 2 * rungs : len(mean)],
                    some.changes[:, ::stride],
                )
                log_odds, *by_curve = as_curve(values)[rung].log_odds(some.offset_bp[:, ::stride])
                slopes = np.vstack([*by_curve, -changes])
                chances.append(won := expit(log_odds - values[2 * rungs :] @ changes))
                missed = stride * weight[::stride] * (1 - won)
                gradient[place] += slopes @ missed
                information[np.ix_(place, place)] += (slopes * (missed * won)) @ slopes.T
            step = np.linalg.solve(information, gradient)
            if step @ gradient < 0.02 * stride:
                break
            # Far from the answer, and in a long approach, a whole step could overshoot.
            values = values + step / max(1, 2 * np.abs(step[: 2 * rungs]).max(), number / 6)
        return values, information, chances

    # Small orders on a rung mind its price more, and it is the volume that earns.
    weights = [experiment.worth * x.size * x.size.sum() / (x.size @ x.size or 1) for x in by_size]
    stride = sum(map(len, by_size)) // _ROUGH_PAIRS
    values, information, chances = climb(climb(mean, stride)[0] if stride > 2 else mean, 1)
    log_likelihood = sum(
        float(w @ np.log(x + 1e-300)) for w, x in zip(weights, chances, strict=True)
    )
    off = values - mean
    occam = (
        off @ precision @ off + np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    )
    noise = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(mean)))
    draws = values + np.vstack([noise, -noise]) @ np.linalg.cholesky(np.linalg.inv(information)).T
    return CurveFit(
        as_curve(values), as_curve(draws), log_likelihood, log_likelihood - occam / 2, chances
    )
