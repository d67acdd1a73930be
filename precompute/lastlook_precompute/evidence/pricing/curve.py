"""A demand curve for each size.

Demand at the offset δ is in proportion to 1 / (ω + exp((1 + ω)·(δ/δ* − 1))). δ* is the best offset
if a fill costs nothing, and ω is the odds of winning a client there. This is the config's logistic
demand, or its exponential if ω = 0, in the terms in which something is known beforehand.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, wrightomega

from lastlook.tables.table import Floats

USUAL_ODDS = 2.5  # against a few rivals whose prices scatter by a third


@dataclass(frozen=True)
class Curve:
    """The last axis of each array is the size, or anything else that the offsets share."""

    best_bp: Floats
    odds: Floats

    def __getitem__(self, rungs: object) -> "Curve":
        return Curve(self.best_bp[..., rungs], self.odds[..., rungs])  # type: ignore[index]

    @property
    def is_logistic(self) -> bool:
        return bool(self.odds.any())

    @property
    def sensitivity(self) -> Floats:
        return (1 + self.odds) / self.best_bp

    @property
    def half_demand_bp(self) -> Floats:
        return self.best_bp + np.log(self.odds) / self.sensitivity

    def log_share(self, offset_bp: Floats) -> Floats:
        """The log of demand, as a share of the config's `requests_per_day`."""
        if self.is_logistic:
            return np.asarray(log_expit(self.sensitivity * (self.half_demand_bp - offset_bp)))
        return -self.sensitivity * offset_bp

    def lost(self, offset_bp: Floats) -> Floats:
        """The share of all the flow that goes elsewhere."""
        if self.is_logistic:
            return np.asarray(expit(self.sensitivity * (offset_bp - self.half_demand_bp)))
        return np.ones(np.broadcast(self.best_bp, offset_bp).shape)

    def log_odds(self, offset_bp: Floats) -> Floats:
        """Of a request at the first of two offsets; then its slopes in log δ* and in log ω."""
        log_share = self.log_share(offset_bp)
        lost = -np.expm1(log_share) if self.is_logistic else np.ones_like(offset_bp)
        by_odds = lost * (1 - self.odds * (offset_bp / self.best_bp - 1))
        each = log_share, lost * self.sensitivity * offset_bp, by_odds
        return np.array([now - then for now, then in each])

    def margin_bp(self, offset_bp: Floats) -> Floats:
        """What a fill must earn for this offset to be the best one."""
        return 1 / (self.sensitivity * np.maximum(self.lost(offset_bp), 1e-9))

    def best_offset_bp(self, cost_bp: Floats) -> Floats:
        offset_bp = cost_bp + 1 / self.sensitivity
        if not self.is_logistic:
            return offset_bp
        room = self.sensitivity * (self.half_demand_bp - offset_bp)
        return np.asarray(offset_bp + wrightomega(room) / self.sensitivity)

    def with_margin(self, offset_bp: Floats, margin_bp: Floats) -> "Curve":
        """The curve of this shape whose best offset, for a fill that earns this margin, is this."""
        trials_bp = np.outer(np.geomspace(0.02, 50, 400), margin_bp)
        margins_bp = Curve(trials_bp, self.odds).margin_bp(offset_bp)
        by_size = zip(np.log(margin_bp), np.log(margins_bp.T), np.log(trials_bp.T), strict=True)
        return Curve(np.exp([np.interp(*each) for each in by_size]), self.odds)
