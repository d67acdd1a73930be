"""What a desk with tiers would earn if it gave every client the same quotes and tolerances.

Pooling the tiers into one config would change the clients, since it has room for one demand curve
and one reputation. Here each tier keeps its own, and its score stands at its long-run mean. The
inventory is then a Markov chain, whose stationary law gives any policy's gain.

The search starts from the tier's policy that does best for everyone. It moves each size's offset
and tolerance, the shape of the skew and the pace of hedging, within every tier's cap.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, brentq, minimize

from lastlook.config import PROTOCOLS
from lastlook.table import Floats, inventory_at
from lastlook_precompute.figures.study import Study
from lastlook_precompute.solver.background import after_fill
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.hedging import Hedger

_CAP_SLACK = 1.005
_PASSES = 2  # between the scores and the inventory's law, which barely move each other


class OnePolicy(NamedTuple):
    protocol: str
    value: float  # bp·M a day
    reject_rates: Floats  # by tier
    offset_bp: Floats  # by (size, side, node of the coarse grid, 1)
    tolerance_bp: Floats  # by (size, 1, 1, 1)


def single_policies(study: Study) -> list[OnePolicy]:
    """The best in the long run under firm quotes, and under each protocol that a tier uses."""
    protocols = dict.fromkeys(["firm", *(tier.config.protocol for tier in study.tiers)])
    return [found for protocol in protocols if (found := _Search(study, protocol).best())]


class _Search:
    def __init__(self, study: Study, protocol: str) -> None:
        model, own, tiers = study.model, study.exact, study.tiers
        self.study, self.protocol = study, protocol
        self.desks = [Desk.of(tier.config.replace(protocol=protocol)) for tier in tiers]
        self.grid = grid = study.coarse_grid
        self.size, self.quoted = own.desk.clients.size, own.desk.quoted(grid.steps)
        self.least_spread_bp = max(tier.config.min_spread_bp for tier in tiers)
        self.risk = own.desk.risk_cost * inventory_at(model, grid.steps) ** 2
        self.hedger = Hedger(model, grid, grid.steps) if model.hedging else None
        self.same = np.eye(grid.steps.size)
        self.jumps = grid.at(after_fill(own.desk, grid.steps)).read(self.same) - self.same
        self.value = own.grid.at(grid.steps).read(own.by_inventory(own.stationary_score))
        self.skew_bp = -self.jumps @ self.value / self.size  # the paper's p

    def best(self) -> OnePolicy | None:
        """None if no policy was found that meets the caps."""
        rejects, count = PROTOCOLS[self.protocol].rejects, self.size.size
        clients = [desk.clients for desk in self.desks]
        # A tolerance starts among the marks: beyond them the gain is too flat to search.
        means_bp = [each.law(0 * self.size).mean + 0 * self.size for each in clients]
        marks_bp = np.max(np.abs(means_bp) + [each.mark_sd_bp for each in clients], axis=0)
        starts = [
            self._outcome(tier.controls_at_rest(self.grid.steps).offset_bp, 2 * marks_bp)
            for tier in self.study.tiers
        ]
        start = max(starts, key=lambda policy: policy.value)
        # Steps are scaled so that the gain bends about equally in each.
        income = sum(each.size * each.requests_per_day / each.sensitivity for each in clients)
        kappa = np.mean([each.sensitivity for each in clients], axis=0)
        step_bp = 0.1 / kappa / np.sqrt(np.maximum(income / np.sum(income), 1e-3))
        scale = 0.01 * abs(self.study.net_value) + 1e-4 * float(np.sum(income))
        caps = np.array([tier.config.max_reject_rate or 2.0 for tier in self.study.tiers])

        bent_bp = np.tanh(kappa * self.skew_bp) / kappa
        shapes_bp = np.array([self.skew_bp, bent_bp, kappa * bent_bp**2]) / 2

        @lru_cache(maxsize=256)  # the gain and the caps ask for the same points
        def tried(hedging: float, *steps: float) -> OnePolicy:
            skew_bp = np.tensordot(steps[:3], shapes_bp, 1)
            wider_bp, *looser_bp = np.reshape(steps[3:], (-1, *step_bp.shape)) * step_bp
            tolerance_bp = np.abs(start.tolerance_bp + 3 * sum(looser_bp))
            offset_bp = start.offset_bp + wider_bp + skew_bp
            return self._outcome(offset_bp, tolerance_bp, 1 + hedging / 2)

        def loss(x: Floats) -> float:
            return -tried(*x).value / scale

        within_caps = NonlinearConstraint(lambda x: tried(*x).reject_rates / caps, -np.inf, 1)
        reach = np.append(np.full(4, 2.0), np.full(count * (1 + rejects), 30.0))
        with np.errstate(all="ignore"):
            found = minimize(
                loss,
                0 * reach,
                method="SLSQP",
                bounds=Bounds(-reach, reach),
                constraints=[within_caps],
                tol=1e-4,
            )
            best = tried(*found.x)
        is_sound = np.isfinite(best.value) and (best.reject_rates <= _CAP_SLACK * caps).all()
        return best if is_sound else None

    def _outcome(self, offset_bp: Floats, tolerance_bp: Floats, hedging: float = 1.0) -> OnePolicy:
        shortfall = np.maximum(self.least_spread_bp - offset_bp.sum(axis=1, keepdims=True), 0.0)
        offset_bp = offset_bp + self.quoted.all(axis=1, keepdims=True) * shortfall / 2
        fills, counts = [], []  # at a score of zero
        for desk in self.desks:
            asked = np.where(self.quoted, np.exp(desk.clients.log_rate(offset_bp)), 0.0)
            accept, surplus, _ = desk.protocol.outcome(
                offset_bp, tolerance_bp, desk.clients.law(offset_bp)
            )
            profit = self.size * surplus - desk.reject_cost * (1 - accept)
            fills.append(asked * accept)
            counts.append([(asked * each).sum(axis=(0, 1, 3)) for each in (1, 1 - accept, profit)])
        hedges, cost = 0 * self.same, self.risk
        if hedger := self.hedger:
            speed = hedger.millions_per_day(hedging * self.value)
            hedges = speed / hedger.lot * (hedger.after.read(self.same) - self.same)
            paid_bp = np.where(speed > 0, hedger.cost_bp, 0.0) + hedger.impact * speed
            cost = cost + (speed * paid_bp)[:, 0]

        law = self.same[0]
        for _ in range(_PASSES):
            scores, flow = _at_rest(self.desks, np.array(counts) @ law)
            generator = hedges + (np.tensordot(flow, fills, 1) * self.jumps).sum(axis=(0, 1))
            generator[:, 0] = 1  # one balance is redundant, and gives way to a total of 1
            law = np.linalg.solve(generator.T, self.same[0])
        requests, rejections, profits = (totals := np.array(counts) @ law).T
        scores, flow = _at_rest(self.desks, totals)
        penalties = [desk.config.reputation.score_penalty for desk in self.desks]
        value = float(flow @ profits - scores @ penalties - law @ cost)
        return OnePolicy(self.protocol, value, rejections / requests, offset_bp, tolerance_bp)


def _at_rest(desks: Sequence[Desk], totals: Floats) -> tuple[Floats, Floats]:
    """Each tier's mean score and share of its flow, from its counts a day at a score of zero."""
    scores = [_mean_score(desk, *total[:2]) for desk, total in zip(desks, totals, strict=True)]
    flows = [desk.flow(np.array(score)) for desk, score in zip(desks, scores, strict=True)]
    return np.array(scores), np.array(flows)


def _mean_score(desk: Desk, requests: float, rejections: float) -> float:
    if not (desk.score_decay_per_day and 0 < rejections < np.inf):
        return rejections / requests
    pace = desk.config.reputation.smoothing * rejections / desk.score_decay_per_day
    return float(brentq(lambda score: pace * (1 - score) * desk.flow(score) - score, 0, 1))
