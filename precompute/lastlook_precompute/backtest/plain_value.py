"""What a plain rule earns in a table's model in the long run, without a replay.

Each tier keeps its own clients, and its score stands at its long-run mean. The inventory is then a
Markov chain, whose stationary law gives the rule's value.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import brentq

from lastlook.config.model import MINUTES_PER_DAY, Config
from lastlook.tables.table import Floats, Table, inventory_at
from lastlook_precompute.solver.equation.hedging import Hedger
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.model.desk import DeskModel

_MAX_REQUESTS_A_DAY = 1e10  # for one size, in any state
_PASSES = 2  # alternations between the scores and the inventory's law, which barely interact


class PlainOutcome(NamedTuple):
    value: float  # bp·M a day
    reject_rates: Floats  # by tier


def least_offset_bp(config: Config) -> float:
    """The floor that meets every tier's `min_offset_bp`."""
    floors_bp = (tier.min_offset_bp for tier in config.by_tier.values())
    return max((bp for bp in floors_bp if bp is not None), default=-np.inf)


class PlainModel:
    """A table's tiers under one protocol, on a grid of long inventories. Short ones mirror it.

    The volatility is the file's, as far as the table's axis reaches. Hedges are the table's, and
    the market's spread is the usual one.
    """

    def __init__(self, table: Table, file_volatility_bp: float, protocol: str) -> None:
        volatility_bp = float(np.clip(file_volatility_bp, *table.volatility_bp[[0, -1]]))
        config, self.width = (
            table.config.replace(protocol=protocol),
            table.config.width_at(volatility_bp),
        )
        node = int(np.abs(table.volatility_bp - volatility_bp).argmin())
        self._typical = table.summaries[node].typical_inventory or config.inventory_limit / 10
        grid = InventoryGrid.for_sketch(config, self._typical)
        self._tiers = tiers = DeskModel(config, volatility_bp).tiers
        self._clients, self._quoted = [tier.clients for tier in tiers], tiers[0].quoted(grid.steps)
        self.inventory, self._least_bp = inventory_at(config, grid.steps), least_offset_bp(config)
        self.least_spread_bp = max(tier.config.min_spread_bp for tier in tiers)
        # The scale of each size's income.
        self.income = sum(c.size * c.requests_per_day / c.sensitivity for c in self._clients)

        same = np.eye(grid.steps.size)
        self._fills = grid.at(tiers[0].after_fill(grid.steps)).read(same) - same
        self._hedges, self._cost = 0 * same, tiers[0].risk_cost * self.inventory**2
        if (rates := table.hedge_millions_per_minute) is not None:
            hedger = Hedger(config, grid, grid.steps)
            sold = -np.interp(self.inventory, table.inventory, rates[:, node])[:, None]
            sold *= MINUTES_PER_DAY
            self._hedges = sold / hedger.lot * (hedger.after.read(same) - same)
            paid_bp = np.where(sold > 0, hedger.cost_bp, 0.0) + hedger.impact * sold
            self._cost += (sold * paid_bp)[:, 0]

    def rough_terms(self) -> Floats:
        """A spread, skew and tolerance for the size that earns most, to start a search."""
        clients, rung = self._clients, int(np.argmax(self.income))
        kappa = np.mean([each.sensitivity.flat[rung] for each in clients])
        markout_bp = max(0, *(each.markout_bp.flat[rung] for each in clients))
        # Under a linear skew, the inventory's variance is about size / (2·κ·skew).
        skew_bp = clients[0].size.flat[rung] / (2 * kappa * self._typical**2)
        spread_bp = max(2 / kappa + 2 * markout_bp, self.least_spread_bp, 2 * self._least_bp)
        # Far beyond the marks the value does not change with the tolerance, so start among them.
        mark_bp = max(np.max(np.abs(each.marks.mean) + each.mark_sd_bp) for each in clients)
        return np.array([spread_bp, skew_bp, 2 * mark_bp])

    def outcome(self, offset_bp: Floats, tolerance_bp: float) -> PlainOutcome:
        """`offset_bp` is by (size, side, inventory)."""
        trade = self._trade(offset_bp[..., None], np.array(tolerance_bp))
        requests, fills, profits = trade.sum(axis=(2, 3, 5))
        law = flat = np.eye(self.inventory.size)[0]
        rejections = requests - fills
        for _ in range(_PASSES):
            _, flow = self._at_rest(requests @ law, rejections @ law)
            moves = np.tensordot(flow, trade[1], 1) * self._fills
            generator = self._hedges + moves.sum(axis=(0, 1))
            generator[:, 0] = 1  # replace one redundant balance by: probabilities sum to 1
            factors = lu_factor(generator, check_finite=False)
            law = lu_solve(factors, flat, trans=1, check_finite=False)
        scores, flow = self._at_rest(requests @ law, rejections @ law)
        penalties = [tier.config.reputation.score_penalty for tier in self._tiers]
        reward = flow @ profits - scores @ penalties - self._cost
        return PlainOutcome(float(law @ reward), (rejections @ law) / (requests @ law))

    def _trade(self, offset_bp: Floats, tolerance_bp: Floats) -> Floats:
        """Requests, fills and profit a day at a score of 0, by (tier, size, side, inventory, 1)."""
        shortfall = np.maximum(self.least_spread_bp - offset_bp.sum(axis=1, keepdims=True), 0.0)
        offset_bp = offset_bp + self._quoted.all(axis=1, keepdims=True) * shortfall / 2
        offset_bp = np.maximum(offset_bp, self._least_bp)
        # A steep skew gives such demand far from zero that the equations lose all precision. Those
        # states are left at once anyway, so slowing all their requests alike changes no value.
        log_rates = np.where(self._quoted, [c.log_rate(offset_bp) for c in self._clients], -np.inf)
        log_rates -= np.maximum(log_rates.max(axis=(0, 1, 2)) - np.log(_MAX_REQUESTS_A_DAY), 0)
        by_tier = []
        for tier, asked in zip(self._tiers, np.exp(log_rates), strict=True):
            edge_bp, law = offset_bp - tier.clients.markout_bp, tier.clients.law(offset_bp)
            accept, surplus, _ = tier.protocol.outcome(edge_bp, tolerance_bp, law)
            profit = tier.clients.size * surplus - tier.reject_cost * (1 - accept)
            by_tier.append([asked, asked * accept, asked * profit])
        return np.where(self._quoted, np.swapaxes(by_tier, 0, 1), 0.0)

    def _at_rest(self, requests: Floats, rejections: Floats) -> tuple[Floats, Floats]:
        """Each tier's mean score and share of its flow, from its counts a day at a score of 0."""
        scores = np.array(list(map(_mean_score, self._tiers, requests, rejections)))
        return scores, np.array(list(map(DeskModel.flow, self._tiers, scores)))


def _mean_score(desk: DeskModel, requests: float, rejections: float) -> float:
    if not (desk.score_decay_per_day and 0 < rejections < np.inf):
        return rejections / requests
    pace = desk.config.reputation.smoothing * rejections / desk.score_decay_per_day
    return float(brentq(lambda score: pace * (1 - score) * desk.flow(score) - score, 0, 1))
