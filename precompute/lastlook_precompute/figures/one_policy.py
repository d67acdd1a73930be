"""What a desk earns in the long run if it gives every client the same quotes and tolerances.

Pooling the tiers into one config would change the clients, since a config has room for one demand
curve and one reputation. Here each tier keeps its own, and its score stands at its long-run mean.
The inventory is then a Markov chain, whose stationary law gives any policy's value.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import Bounds, NonlinearConstraint, brentq, minimize

from lastlook.config.model import Config
from lastlook.tables.summary import Summary
from lastlook.tables.table import Floats, inventory_at
from lastlook_precompute.solver.equation.background import after_fill
from lastlook_precompute.solver.equation.hedging import Hedger
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.model.desk import DeskModel

NO_CAP = 2.0  # a reject rate that is never reached
_CAP_SLACK = 1.005  # a reject rate may be so many times its cap
_MAX_REQUESTS_A_DAY = 1e10  # for one size, in any state
_PASSES = 2  # alternations between the scores and the inventory's law, which barely interact


class OnePolicy(NamedTuple):
    """Arrays of controls are by (size, side, node of the coarse grid, 1), and broadcast."""

    protocol: str
    offset_bp: Floats
    tolerance_bp: Floats
    hedge_per_day: Floats  # millions sold when long, by (node, 1)
    value: float  # bp·M a day
    value_function: Floats
    reject_rates: Floats  # by tier
    flow: Floats  # g(R), by tier


def coarse_grid(config: Config, summary: Summary) -> InventoryGrid:
    """A grid of few inventories, which is finer where the desk spends most time."""
    grid = InventoryGrid.coarse(config)
    is_usual = inventory_at(config, grid.steps[:-1]) < 2 * (summary.typical_inventory or 0.0)
    return grid.halved(is_usual & (np.diff(grid.steps) > 1))


def least_offset_bp(config: Config) -> float:
    """The floor that meets every tier's `min_offset_bp`."""
    floors_bp = (tier.min_offset_bp for tier in config.by_tier.values())
    return max((bp for bp in floors_bp if bp is not None), default=-np.inf)


class OnePolicyModel:
    """A config's tiers under one protocol, on a grid of long inventories. Short ones mirror it."""

    def __init__(self, config: Config, protocol: str, grid: InventoryGrid) -> None:
        tiers = config.by_tier.values()
        self.protocol, self.grid = protocol, grid
        self.desks = [DeskModel.of(tier.replace(protocol=protocol)) for tier in tiers]
        self.clients, first = [desk.clients for desk in self.desks], self.desks[0]
        self.size, self.quoted = first.clients.size, first.quoted(grid.steps)
        self.least_spread_bp = max(tier.min_spread_bp for tier in tiers)
        self.least_offset_bp = least_offset_bp(config)
        self.caps = np.array([tier.max_reject_rate or NO_CAP for tier in tiers])
        self.risk = first.risk_cost * inventory_at(config, grid.steps) ** 2
        self.hedger = Hedger(config, grid, grid.steps) if config.hedging else None
        self.same = np.eye(grid.steps.size)
        self.jumps = grid.at(after_fill(first, grid.steps)).read(self.same) - self.same
        # By size: the scale of the income, and of the marks. Far beyond the marks the value does
        # not change with the tolerance, so a search must start among them.
        self.income = sum(c.size * c.requests_per_day / c.sensitivity for c in self.clients)
        marks_bp = [np.abs(c.law(0 * self.size).mean) + c.mark_sd_bp for c in self.clients]
        self.usual_mark_bp: Floats = np.max(marks_bp, axis=0)

    def is_sound(self, policy: OnePolicy) -> bool:
        within_caps = (policy.reject_rates <= _CAP_SLACK * self.caps).all()
        return bool(np.isfinite(policy.value) and within_caps)

    def maximise(
        self,
        policy_at: Callable[[Floats], OnePolicy],
        start: Floats,
        reach: Floats,
        scale: float,
        precision: float,
    ) -> Floats:
        """The variables, each within ±`reach`, whose policy earns most within the caps.

        The value is divided by `scale`, so a larger scale makes the first steps shorter. The search
        ends when that quotient changes by less than `precision`.
        """
        tried = lru_cache(256)(lambda *x: policy_at(np.array(x)))  # the caps ask for each point too

        def loss(x: Floats) -> float:
            return float(np.nan_to_num(-tried(*x).value / scale, nan=1e9))

        caps = NonlinearConstraint(lambda x: tried(*x).reject_rates / self.caps, -np.inf, 1)
        bounds = Bounds(-reach, reach)
        found = minimize(
            loss, start, method="SLSQP", bounds=bounds, constraints=caps, tol=precision
        )
        return found.x

    def trade(self, offset_bp: Floats, tolerance_bp: Floats, slowing: Floats | float = 0) -> Floats:
        """Requests, fills and profit a day, each by tier, at a score of zero.

        `slowing` is taken from the log of every rate.
        """
        by_tier = []
        for desk, clients in zip(self.desks, self.clients, strict=True):
            asked, law = np.exp(clients.log_rate(offset_bp) - slowing), clients.law(offset_bp)
            accept, surplus, _ = desk.protocol.outcome(
                offset_bp - clients.markout_bp, tolerance_bp, law
            )
            profit = self.size * surplus - desk.reject_cost * (1 - accept)
            by_tier.append([asked, asked * accept, asked * profit])
        return np.swapaxes(by_tier, 0, 1)

    def outcome(self, offset_bp: Floats, tolerance_bp: Floats, hedge_per_day: Floats) -> OnePolicy:
        shortfall = np.maximum(self.least_spread_bp - offset_bp.sum(axis=1, keepdims=True), 0.0)
        offset_bp = offset_bp + self.quoted.all(axis=1, keepdims=True) * shortfall / 2
        offset_bp = np.maximum(offset_bp, self.least_offset_bp)
        # A steep skew gives such demand far from zero that the equations lose all precision. Those
        # states are left at once anyway, so slowing all their requests alike changes no value.
        log_rates = np.max([clients.log_rate(offset_bp) for clients in self.clients], axis=0)
        fastest = np.where(self.quoted, log_rates, -np.inf).max(axis=(0, 1))
        slowing = np.maximum(fastest - np.log(_MAX_REQUESTS_A_DAY), 0)
        trade = np.where(self.quoted, self.trade(offset_bp, tolerance_bp, slowing), 0.0)
        requests, fills, profits = trade.sum(axis=(2, 3, 5))
        hedges, cost = 0 * self.same, self.risk
        if hedger := self.hedger:
            hedges = hedge_per_day / hedger.lot * (hedger.after.read(self.same) - self.same)
            paid_bp = (
                np.where(hedge_per_day > 0, hedger.cost_bp, 0.0) + hedger.impact * hedge_per_day
            )
            cost = cost + (hedge_per_day * paid_bp)[:, 0]

        law, rejections = self.same[0], requests - fills
        for _ in range(_PASSES):
            _, flow = _at_rest(self.desks, requests @ law, rejections @ law)
            generator = hedges + (np.tensordot(flow, trade[1], 1) * self.jumps).sum(axis=(0, 1))
            generator[:, 0] = 1  # replace one redundant balance by: probabilities sum to 1
            factors = lu_factor(generator, check_finite=False)
            law = lu_solve(factors, self.same[0], trans=1, check_finite=False)
        scores, flow = _at_rest(self.desks, requests @ law, rejections @ law)
        penalties = [desk.config.reputation.score_penalty for desk in self.desks]
        reward = flow @ profits - scores @ penalties - cost
        value_function = -lu_solve(factors, reward, check_finite=False)[:, None]
        value_function[0] = 0  # this entry held the gain
        controls = self.protocol, offset_bp, tolerance_bp, hedge_per_day
        rates = (rejections @ law) / (requests @ law)
        return OnePolicy(*controls, float(law @ reward), value_function, rates, flow)


def _at_rest(
    desks: Sequence[DeskModel], requests: Floats, rejections: Floats
) -> tuple[Floats, Floats]:
    """Each tier's mean score and share of its flow, from its counts a day at a score of zero."""
    scores = list(map(_mean_score, desks, requests, rejections))
    flows = [desk.flow(np.array(score)) for desk, score in zip(desks, scores, strict=True)]
    return np.array(scores), np.array(flows)


def _mean_score(desk: DeskModel, requests: float, rejections: float) -> float:
    if not (desk.score_decay_per_day and 0 < rejections < np.inf):
        return rejections / requests
    pace = desk.config.reputation.smoothing * rejections / desk.score_decay_per_day
    return float(brentq(lambda score: pace * (1 - score) * desk.flow(score) - score, 0, 1))
