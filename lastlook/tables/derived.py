"""Figures that follow from one tier's config and offsets, and so are not stored.

An audit replays decisions to the bit. So each figure is rounded, which hides the last digits in
which machines differ, and its formula cannot change without a new table format.
"""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import SECONDS_PER_DAY, Config

Floats = NDArray[np.float64]

_RARE = 1e-5  # the share of a model's own requests whose move may be taken for a bad price
_JUMP_BP = 1.5  # real prices jump this far, however calm the model is


def margins_bp(config: Config, flat_bp: Floats, volatility_bp: Floats) -> Floats:
    """How much each offset gains for each unit of width, by (size, volatility).

    At a width w, demand is λ(δ/w). The best offset against a cost c is then w·δ(c/w), whose slope
    in w is δ − c·δ′(c). That is 1/κ for exponential demand, and 1/κ + δ·u/(1 + u) for logistic,
    with u = exp(−κ(δ − δ₀)). δ is `flat_bp`, the offset with no inventory.
    """
    ladder, width = config.ladder, np.array([config.width_at(each) for each in volatility_bp])
    sensitivity = np.array(ladder.price_sensitivity)[:, None] / width
    margin_bp = 1 / sensitivity
    if ladder.half_demand_bp:
        dearness = sensitivity * (flat_bp - np.outer(ladder.half_demand_bp, width))
        margin_bp += np.maximum(flat_bp, 0) * (1 - np.tanh(dearness / 2)) / 2
    return np.asarray(margin_bp.round(6))


def off_market_bp(config: Config, flat_bp: Floats, volatility_bp: Floats) -> Floats:
    """By volatility: the config's `max_slippage_bp`, or else what no real request comes near.

    Half of it is the widest offset and the largest move that the model expects in the latency.
    """
    if config.max_slippage_bp is not None:
        return np.full(volatility_bp.size, config.max_slippage_bp)
    moves_bp = [max(_rare_move_bp(config, each), _JUMP_BP) for each in volatility_bp]
    return np.asarray((2 * (np.abs(flat_bp).max(axis=0) + moves_bp)).round(3))


def _rare_move_bp(config: Config, volatility_bp: float) -> float:
    if marks := config.marks:
        parts = list(zip(marks.mean_bp, marks.sd_bp, marks.weights_at(volatility_bp), strict=True))
    else:
        days = max(config.ladder.latency_ms) / 1000 / SECONDS_PER_DAY
        parts = [(max(config.ladder.toxicity_bp), volatility_bp * days**0.5, 1.0)]
    return max(
        abs(mean) - sd * NormalDist().inv_cdf(min(_RARE / weight, 0.5))
        for mean, sd, weight in parts
        if weight > _RARE
    )
