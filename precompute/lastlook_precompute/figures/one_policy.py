"""What a desk with tiers would earn if it gave every client the same quotes and tolerances.

Pooling the tiers into one config would change the clients, since it has room for one demand curve
and one reputation. Here each tier keeps its own, and its score stands at its long-run mean. The
inventory is then a Markov chain, whose stationary law gives any policy's gain.

Two searches take turns. Policy iteration finds the offset in each state, among all offsets, since
unlike demand curves give the gain several peaks. SLSQP then moves each size's offset and tolerance,
and sees what policy iteration cannot: the caps, and what rejections do to the flow.
"""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import Bounds, NonlinearConstraint, brentq, minimize

from lastlook.table import Floats, inventory_at
from lastlook_precompute.figures.study import Study
from lastlook_precompute.solver.equation.background import after_fill
from lastlook_precompute.solver.equation.hedging import Hedger
from lastlook_precompute.solver.model.desk import Desk

_CAP_SLACK = 1.005  # a reject rate may be so many times its cap
_PASSES = 2  # alternations between the scores and the inventory's law, which barely interact
_TURNS = 2  # of each of the two searches
_MAX_IMPROVEMENTS = 40
_OFFSETS = 800  # tried in each state


class OnePolicy(NamedTuple):
    """Arrays of controls are by (size, side, node of the coarse grid, 1), and broadcast."""

    protocol: str
    offset_bp: Floats
    tolerance_bp: Floats
    hedged_on: Floats  # the V from which the hedge rates follow
    value: float  # bp·M a day
    value_function: Floats
    reject_rates: Floats  # by tier
    flow: Floats  # g(R), by tier


def single_policies(study: Study) -> list[OnePolicy]:
    """The best in the long run under firm quotes, and under each protocol that a tier uses."""
    protocols = dict.fromkeys(["firm", *(tier.config.protocol for tier in study.tiers)])
    with warnings.catch_warnings(action="ignore"):  # one tier's skew can overflow another's demand
        return [found for protocol in protocols if (found := _PolicySearch(study, protocol).best())]


class _PolicySearch:
    def __init__(self, study: Study, protocol: str) -> None:
        model, own, tiers = study.model, study.exact, study.tiers
        self.study, self.protocol = study, protocol
        self.desks = [Desk.of(tier.config.replace(protocol=protocol)) for tier in tiers]
        self.grid = grid = study.coarse_grid
        self.size, self.quoted = own.desk.clients.size, own.desk.quoted(grid.steps)
        self.least_spread_bp = max(tier.config.min_spread_bp for tier in tiers)
        floors_bp = [tier.config.min_offset_bp for tier in tiers]
        self.least_offset_bp = max((bp for bp in floors_bp if bp is not None), default=-np.inf)
        self.risk = own.desk.risk_cost * inventory_at(model, grid.steps) ** 2
        self.hedger = Hedger(model, grid, grid.steps) if model.hedging else None
        self.same = np.eye(grid.steps.size)
        self.jumps = grid.at(after_fill(own.desk, grid.steps)).read(self.same) - self.same
        self.caps = np.array([tier.config.max_reject_rate or 2.0 for tier in tiers])
        self.clients = [desk.clients for desk in self.desks]

    def best(self) -> OnePolicy | None:
        """None if no policy was found that meets the caps."""
        policy, sound = self._start(), []
        for _ in range(_TURNS):
            policy = self._polished(self._improved(policy))
            if np.isfinite(policy.value) and (policy.reject_rates <= _CAP_SLACK * self.caps).all():
                sound.append(policy)
        return max(sound, key=lambda each: each.value, default=None)

    def _start(self) -> OnePolicy:
        """Whichever tier's own quotes earn most when every client gets them."""
        own, steps, zero = self.study.exact, self.grid.steps, 0 * self.size
        value = own.grid.at(steps).read(own.by_inventory(own.stationary_score))
        # Start the tolerance within the range of the marks: beyond it, the gain is flat.
        marks_bp = np.max(
            [np.abs(each.law(zero).mean) + each.mark_sd_bp for each in self.clients], 0
        )
        starts = (
            self._outcome(tier.controls_at_rest(steps).offset_bp, 2 * marks_bp, value)
            for tier in self.study.tiers
        )
        return max(starts, key=lambda policy: np.nan_to_num(policy.value, nan=-np.inf))

    def _improved(self, policy: OnePolicy) -> OnePolicy:
        kappas = np.array([each.sensitivity for each in self.clients])
        most, least = kappas.max(axis=0), kappas.min(axis=0)
        ends = np.arcsinh(-30), np.arcsinh(30 * most / least)
        offsets_bp = np.sinh(ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _OFFSETS)) / most
        _, fills, profits = self._trade(offsets_bp, policy.tolerance_bp)
        for _ in range(_MAX_IMPROVEMENTS):
            filled, earned = (np.tensordot(policy.flow, each, 1) for each in (fills, profits))
            hamiltonian = earned + filled * (self.jumps @ policy.value_function)
            best = np.take_along_axis(offsets_bp, hamiltonian.argmax(axis=3, keepdims=True), 3)
            better = self._outcome(best, policy.tolerance_bp, policy.value_function)
            if not better.value > policy.value:
                break
            policy = better
        return policy

    def _polished(self, start: OnePolicy) -> OnePolicy:
        # Scale the variables so that the gain has about the same curvature in each.
        income = sum(each.size * each.requests_per_day / each.sensitivity for each in self.clients)
        kappa = np.mean([each.sensitivity for each in self.clients], axis=0)
        step_bp = 0.1 / kappa / np.sqrt(np.maximum(income / np.sum(income), 1e-3))
        scale = 0.01 * abs(self.study.net_value) + 1e-4 * float(np.sum(income))

        @lru_cache(maxsize=256)  # the gain and the caps ask for the same points
        def tried(*steps: float) -> OnePolicy:
            wider_bp, *looser_bp = np.reshape(steps, (-1, *step_bp.shape)) * step_bp
            tolerance_bp = np.abs(start.tolerance_bp + 3 * sum(looser_bp))
            return self._outcome(start.offset_bp + wider_bp, tolerance_bp, start.hedged_on)

        def loss(x: Floats) -> float:
            return -tried(*x).value / scale

        caps = NonlinearConstraint(lambda x: tried(*x).reject_rates / self.caps, -np.inf, 1)
        reach = np.full(self.size.size * (1 + self.desks[0].rejects), 30.0)
        bounds = Bounds(-reach, reach)
        found = minimize(loss, 0 * reach, method="SLSQP", bounds=bounds, constraints=caps, tol=1e-4)
        return tried(*found.x)

    def _trade(self, offset_bp: Floats, tolerance_bp: Floats) -> Floats:
        """Requests, fills and profit a day, each by tier, at a score of zero."""
        by_tier = []
        for desk, clients in zip(self.desks, self.clients, strict=True):
            asked, law = np.exp(clients.log_rate(offset_bp)), clients.law(offset_bp)
            accept, surplus, _ = desk.protocol.outcome(
                offset_bp - clients.markout_bp, tolerance_bp, law
            )
            profit = self.size * surplus - desk.reject_cost * (1 - accept)
            by_tier.append([asked, asked * accept, asked * profit])
        return np.swapaxes(by_tier, 0, 1)

    def _outcome(self, offset_bp: Floats, tolerance_bp: Floats, hedged_on: Floats) -> OnePolicy:
        shortfall = np.maximum(self.least_spread_bp - offset_bp.sum(axis=1, keepdims=True), 0.0)
        offset_bp = offset_bp + self.quoted.all(axis=1, keepdims=True) * shortfall / 2
        offset_bp = np.maximum(offset_bp, self.least_offset_bp)
        trade = np.where(self.quoted, self._trade(offset_bp, tolerance_bp), 0.0)
        requests, fills, profits = trade.sum(axis=(2, 3, 5))
        hedges, cost = 0 * self.same, self.risk
        if hedger := self.hedger:
            speed = hedger.millions_per_day(hedged_on)
            hedges = speed / hedger.lot * (hedger.after.read(self.same) - self.same)
            paid_bp = np.where(speed > 0, hedger.cost_bp, 0.0) + hedger.impact * speed
            cost = cost + (speed * paid_bp)[:, 0]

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
        controls = self.protocol, offset_bp, tolerance_bp, hedged_on
        rates = (rejections @ law) / (requests @ law)
        return OnePolicy(*controls, float(law @ reward), value_function, rates, flow)


def _at_rest(desks: Sequence[Desk], requests: Floats, rejections: Floats) -> tuple[Floats, Floats]:
    """Each tier's mean score and share of its flow, from its counts a day at a score of zero."""
    scores = list(map(_mean_score, desks, requests, rejections))
    flows = [desk.flow(np.array(score)) for desk, score in zip(desks, scores, strict=True)]
    return np.array(scores), np.array(flows)


def _mean_score(desk: Desk, requests: float, rejections: float) -> float:
    if not (desk.score_decay_per_day and 0 < rejections < np.inf):
        return rejections / requests
    pace = desk.config.reputation.smoothing * rejections / desk.score_decay_per_day
    return float(brentq(lambda score: pace * (1 - score) * desk.flow(score) - score, 0, 1))
