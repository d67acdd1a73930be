"""How each client answers the desk's price, from its requests' comparisons with earlier offers."""

from contextlib import suppress

import numpy as np
from scipy.special import expit

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Z_95, Groups
from lastlook_precompute.evidence.pricing.curve import USUAL_ODDS
from lastlook_precompute.evidence.pricing.experiment import Experiment
from lastlook_precompute.evidence.pricing.habits import Habits
from lastlook_precompute.evidence.streams import QuotedFlow
from lastlook_precompute.logs import MINUTE_NS, Mask

# The log of a client's best offset, before costs, over the desk's usual one. Clients who are
# rightly priced apart lose flow alike, so this tells them apart where an elasticity would not.
LOG_PRICES = np.linspace(-1.4, 1.4, 41)
_BLOCK_NS = 10 * MINUTE_NS
_VAGUE = 3.0  # an elasticity with a larger standard error is not shown


class Sensitivity:
    def __init__(self, flow: QuotedFlow, chosen: Mask) -> None:
        """All the requests show the desk's habits, and the `chosen` ones are measured."""
        volatility_bp = 50.0
        with suppress(LogError):
            volatility_bp = flow.mids.volatility.bp
        found = Experiment.of(
            Habits(flow, flow.mids.trailing_volatility(volatility_bp), volatility_bp)
        )
        self._pairs = pairs = found.pairs.only(chosen[found.pairs.request])
        self._request = (np.cumsum(chosen) - 1)[pairs.request]
        self._block = flow.requests.time_ns[pairs.request] // _BLOCK_NS
        self._worth, self._distorted = found.worth, found.distortion @ pairs.changes
        counts = np.maximum(np.bincount(pairs.rung, minlength=1), 1)
        self._usual_bp = np.bincount(pairs.rung, pairs.usual_bp, 1) / counts

    def per_bp(self, group: Groups, groups: int) -> Floats:
        """By group: the fall in log demand for each bp on the smallest size, and its interval."""
        elasticity, information, worth = self._fit(group[self._request], groups)
        stderr = (information * worth) ** -0.5
        ends = elasticity + np.outer([0, -Z_95, Z_95], stderr)
        usual_bp = self._usual_bp[self._usual_bp.astype(bool).argmax()] or np.nan
        return np.where(stderr < _VAGUE, ends / usual_bp, np.nan)

    def log_likelihoods(self, client: Groups, clients: int) -> Floats:
        """By (client, each of LOG_PRICES), less a constant for each client."""
        owner, columns = client[self._request], []
        # These are the inverses of `Curve`'s demand, which need far fewer logarithms.
        steep = (1 + USUAL_ODDS) * self._pairs.offset_bp / self._usual_bp[self._pairs.rung]
        shunned = np.exp(self._distorted.clip(-30, 30))
        for price in np.exp(LOG_PRICES):
            now, then = USUAL_ODDS + np.exp(np.minimum(steep / price - 1 - USUAL_ODDS, 300))
            columns.append(np.bincount(owner, -np.log1p(shunned * now / then), clients))
        table = np.transpose(columns) * self._fit(owner, clients)[2][:, None]
        return np.asarray(table - table.max(axis=1, keepdims=True))

    def _fit(self, owner: Groups, groups: int) -> tuple[Floats, Floats, Floats]:
        """Each group's elasticity, its information, and what a pair is worth, given its bursts."""
        pairs, elasticity = self._pairs, np.zeros(groups)
        dearer = (pairs.offset_bp[0] - pairs.offset_bp[1]) / self._usual_bp[pairs.rung]
        for _ in range(4):
            missed = expit(elasticity[owner] * dearer + self._distorted)
            information = np.bincount(owner, dearer**2 * missed * (1 - missed), groups) + 0.01
            elasticity -= (
                np.bincount(owner, dearer * missed, groups) + 0.01 * elasticity
            ) / information
        cells, cell = np.unique(self._block * groups + owner, return_inverse=True)
        scatter = np.bincount(cells % groups, np.bincount(cell, dearer * missed) ** 2, groups)
        worth = information / np.maximum(scatter, information / self._worth)
        return elasticity, information.astype(float), worth
