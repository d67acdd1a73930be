"""The paper's reduced HJB equation, on a grid of inventories and Chebyshev nodes in the score:

    −∂V/∂t = g(R)·Σ H(p, J) − ½γσ²q² − ηR − dR·∂V/∂R
    p = [V(q, R) − V(q ± z, R_acc)] / z        J = V(q, R_rej) − V(q, R)

The sum is over sizes and sides. η is the score penalty and d the score's rate of decay, both zero
in the paper's main text. Other tiers and hedging add the terms of `background`. V is an array by
(inventory from zero up, node).
"""

from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats, inventory_at
from lastlook_precompute.solver.equation.background import Background, Shift, Surroundings
from lastlook_precompute.solver.grids import sweep
from lastlook_precompute.solver.grids.banded import BlockBanded, fits
from lastlook_precompute.solver.grids.chebyshev import ScoreNodes
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Stencil, Steps
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import maximise
from lastlook_precompute.solver.model.search import Controls


class Flows(NamedTuple):
    """Events a day, by (size, side, inventory, node)."""

    fills: Floats
    rejections: Floats
    shifts: tuple[Shift, ...] = ()

    @staticmethod
    def split(requests: Floats, accept: Floats, shifts: tuple[Shift, ...] = ()) -> "Flows":
        return Flows(requests * accept, requests * (1 - accept), shifts)

    @property
    def total_requests(self) -> Floats:
        return np.asarray(self.fills.sum(axis=(0, 1)) + self.total_rejections)

    @property
    def total_rejections(self) -> Floats:
        return np.asarray(self.rejections.sum(axis=(0, 1)))

    @property
    def total_events(self) -> Floats:
        return self.total_requests + sum(shift.total(shift.rate) for shift in self.shifts)


class Trading(NamedTuple):
    """The best response to a value function."""

    controls: Controls
    flows: Flows
    income: Floats  # every term of the equation that depends on V, a day
    background: Background


class Hjb:
    def __init__(self, desk: DeskModel, grid: InventoryGrid, nodes: ScoreNodes) -> None:
        self.desk, self.grid, self.nodes = desk, grid, nodes
        self.inventory = inventory_at(desk.config, grid.steps)
        self.room = desk.room(grid.steps)
        self.shape = (grid.steps.size, nodes.count)
        self.surroundings = Surroundings(desk, grid)
        self.running_cost: Floats = (
            desk.risk_cost * self.inventory[:, None] ** 2
            + desk.config.reputation.score_penalty * nodes.scores
            + sum(tier.desk.config.reputation.score_penalty * tier.score for tier in desk.others)
        )
        self._after_accept = nodes.at(desk.score_if_accepted(nodes.scores))
        self._after_reject = nodes.at(desk.score_if_rejected(nodes.scores))
        self._decay = np.zeros((nodes.count, nodes.count))
        if desk.score_decay_per_day:
            self._decay = -desk.score_decay_per_day * nodes.scores[:, None] * nodes.derivative()
        self._rows = np.arange(grid.steps.size)
        self._after_fill = grid.at(desk.after_fill(grid.steps))
        # The most rows that one trade moves the inventory, which sets the matrix's bandwidth.
        self.reach = int(np.abs(self._after_fill.rows - self._rows).max(initial=1))

    @property
    def is_affordable(self) -> bool:
        by_sweeps = not self.desk.config.horizon_days and sweep.is_cheaper(*self.shape, self.reach)
        return by_sweeps or fits(*self.shape, self.reach)

    def costs(
        self, value: Floats, scores: Floats, steps: Steps | None = None
    ) -> tuple[Floats, Floats]:
        """The paper's p and J, at any scores, and at the grid's inventories or any others."""
        desk, at = self.desk, self.nodes.at
        here, after = value, self._after_fill
        if steps is not None:
            here, after = self.grid.at(steps).read(value), self.grid.at(desk.after_fill(steps))
        now = here @ at(scores).T
        filled = after.read(value @ at(desk.score_if_accepted(scores)).T)
        reject_jump = np.zeros((1, 1))  # without a score, so that one search may serve all states
        if self.nodes.count > 1:
            # The true J is never positive, but an iterate's can be.
            reject_jump = np.minimum(here @ at(desk.score_if_rejected(scores)).T - now, 0.0)
        return (now - filled) / desk.clients.size, reject_jump

    def trade(
        self, value: Floats, near: Trading | None = None, days_left: float | None = None
    ) -> Trading:
        """Maximise every Hamiltonian, starting from `near`, the response to a similar V."""
        scores = self.nodes.scores
        edge_guess = near.controls.edge_bp if near else None
        best = maximise(self.desk, *self.costs(value, scores), edge_guess)
        requests, income = best.requests_and_income(self.room * self.desk.flow(scores))
        background = self.surroundings.respond(value, near.background if near else None, days_left)
        flows = Flows.split(requests, best.accept_probability, background.shifts)
        income = income + value @ self._decay.T + background.income
        return Trading(best.controls, flows, income, background)

    def generator(self, flows: Flows, row_scale: Floats) -> BlockBanded:
        """The generator of (q, R) under `flows`. By the envelope theorem it is ∂income/∂V."""
        rows, scale, same_score = self._rows, row_scale[..., None], np.eye(self.nodes.count)
        matrix = BlockBanded(*self.shape, self.reach)

        def move(to: Stencil, rate: Floats, score_after: Floats) -> None:
            matrix.add(rows, to.rows, (row_scale * rate * to.weights)[..., None] * score_after)

        stay = (
            flows.total_rejections[..., None] * self._after_reject
            - flows.total_events[..., None] * same_score
            + self._decay
        )
        matrix.add(rows, rows, scale * stay)
        move(self._after_fill, flows.fills, self._after_accept)
        for shift in flows.shifts:
            move(shift.to, shift.rate, same_score)
        return matrix

    def poisson(
        self,
        flows: Flows,
        rewards: Floats,
        weight: Floats,
        discount: float = 0.0,
        residual: float = sweep.RESIDUAL,
    ) -> tuple[Floats, Floats]:
        """For each reward f, the h and the number a with f + generator·h = a·weight, h(0, 0) = 0.

        With a weight of 1, a is the long-run average of f. A `discount` for each event shortens the
        horizon over which h adds up f. The relative `residual` is the most that may be left.
        """
        scale = 1 / (flows.total_events + self.desk.score_decay_per_day + 1e-9)
        digits = -len(rewards) * np.log10(residual)
        if not discount and sweep.is_cheaper(*self.shape, self.reach, digits):
            if found := self._poisson_by_sweeps(flows, rewards, weight, scale, residual):
                return found
            if not fits(*self.shape, self.reach):
                return np.full_like(rewards, np.nan), np.full(len(rewards), np.nan)
        matrix = self.generator(flows, scale)
        if discount:
            matrix.add(self._rows, self._rows, -discount * np.eye(self.nodes.count))
        # The generator is singular, as it ignores constants. A term in h(0, 0) mends that within
        # the band, and vanishes from the answer, where h(0, 0) = 0.
        pin = np.zeros((1, self.nodes.count, self.nodes.count))
        pin[0, :, 0] = -scale[0] / scale[0].min()
        matrix.add(self._rows[:1], self._rows[:1], pin)
        right = np.concatenate([[weight], rewards]) * scale
        unit, *solved = matrix.solve(right.reshape(len(right), -1).T).T.reshape(right.shape)
        averages = np.array([h[0, 0] / unit[0, 0] for h in solved])
        return averages[:, None, None] * unit - solved, averages

    def _poisson_by_sweeps(
        self, flows: Flows, rewards: Floats, weight: Floats, scale: Floats, residual: float
    ) -> tuple[Floats, Floats] | None:
        moves = [(self._after_fill, flows.fills), *(shift[:2] for shift in flows.shifts)]
        rejections, events = flows.total_rejections, flows.total_events

        def arrivals(to: Stencil, rate: Floats, h: Floats) -> Floats:
            each = (rate.reshape(-1, *h.shape), to.read(h).reshape(-1, *h.shape))
            return np.asarray(np.einsum("ijk,ijk->jk", *each))

        def generator(h: Floats) -> Floats:
            total = rejections * (h @ self._after_reject.T) - events * h + h @ self._decay.T
            total += arrivals(*moves[0], h @ self._after_accept.T)
            for move in moves[1:]:
                total += arrivals(*move, h)
            return np.asarray(total)

        return sweep.poisson(generator, moves, self.nodes.scores, scale, weight, rewards, residual)
