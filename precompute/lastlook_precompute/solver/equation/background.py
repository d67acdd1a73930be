"""What moves the inventory without touching this tier's score: other tiers, and hedges.

With tiers, V(q, R₁, R₂, …) is taken to be U(q) + W₁(q, R₁) + W₂(q, R₂) + …. Along one tier's
score the others stay at rest, but they still trade and re-optimise. Their p and J then come from
this V, and from what an acceptance or a rejection adds to their own W.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.equation.hedging import Hedger
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Stencil
from lastlook_precompute.solver.model.desk import DeskModel, Resting
from lastlook_precompute.solver.model.hamiltonian import Optimum, maximise


class Shift(NamedTuple):
    """Moves in the inventory, by (inventory, score node). Fills are by (size, side) first."""

    to: Stencil
    rate: Floats  # a day
    millions: Floats

    def total(self, each: Floats) -> Floats:
        """The sum over any sizes and sides."""
        return np.asarray(each.reshape(-1, *self.rate.shape[-2:]).sum(axis=0))


class Background(NamedTuple):
    """The other tiers' fills and the hedges, at their best under some V."""

    shifts: tuple[Shift, ...]  # the hedge comes last
    income: Floats | float  # the sum of their terms in the equation
    edges_bp: tuple[Floats, ...]  # each other tier's edge, kept to start the next search

    def reward(self, value: Floats) -> Floats | float:
        """The cash that they earn a day: their income, less the changes in V that it counts."""
        return self.income - sum(s.total(s.rate * (s.to.read(value) - value)) for s in self.shifts)


class _Standing(NamedTuple):
    """What does not depend on V in another tier's response."""

    accepted: Floats  # the three `Resting.gains`, on this tier's grid
    rejected: Floats
    decay: Floats
    share: Floats  # of its requests, that still come and are quoted
    unshifted: Optimum | None  # at p = 0, if p only shifts the offset


class Surroundings:
    """Computes the `Background` of one tier."""

    def __init__(self, desk: DeskModel, grid: InventoryGrid) -> None:
        self.desk = desk
        self.hedger = Hedger(desk.config, grid, grid.steps) if desk.config.hedging else None
        if desk.others:
            self._steps, self._filled = grid.steps, desk.after_fill(grid.steps)
            self._room, self._after_fill = desk.room(grid.steps), grid.at(self._filled)

    def respond(
        self, value: Floats, near: Background | None, days_left: float | None = None
    ) -> Background:
        """The best response to V at t = 0, or with `days_left`. `near` starts the search."""
        if days_left is None:
            days_left = self.desk.config.horizon_days or 0.0
        shifts, income, edges = (
            self._others(value, near, days_left) if self.desk.others else Background((), 0.0, ())
        )
        if hedger := self.hedger:
            speed = hedger.millions_per_day(value)
            shifts += (Shift(hedger.after, speed / hedger.lot, hedger.lot),)
            income = income + hedger.impact * speed**2
        return Background(shifts, income, edges)

    def _others(self, value: Floats, near: Background | None, days_left: float) -> Background:
        size = self.desk.clients.size
        loss = value - self._after_fill.read(value)

        def answer(other: Resting, guess: Floats | None) -> tuple[Floats, Floats, Floats]:
            own = self._standing(other, days_left)
            marginal_bp = (loss - own.accepted) / size
            if best := own.unshifted:
                shift = other.desk.clients.sensitivity * marginal_bp
                best = best._replace(log_rate=best.log_rate - shift)
            else:
                best = maximise(other.desk, marginal_bp, own.rejected, guess)
            requests, earned = best.requests_and_income(own.share)
            return requests * best.accept_probability, earned + own.decay, best.controls.edge_bp

        answers, state = [], np.concatenate([value[:, 0], self._steps, [days_left]])
        for place, other in enumerate(self.desk.others):
            respond = partial(answer, other, near.edges_bp[place] if near else None)
            if value.shape[1] == 1:  # tiers without feedback all have one V
                respond = partial(other.recall, "answer", state, respond)
            answers.append(respond())
        fills, incomes, edges = zip(*answers, strict=True)
        shift = Shift(self._after_fill, np.sum(fills, axis=0), size)
        return Background((shift,), sum(incomes), edges)

    def _standing(self, other: Resting, days_left: float) -> _Standing:
        def find() -> _Standing:
            desk, gains = other.desk, other.gains(days_left)
            rejected, decay = np.hsplit(other.grid.at(self._steps).read(gains[:, 1:]), 2)
            jump = np.minimum(rejected, 0.0) if rejected.any() else np.zeros((1, 1))
            best = maximise(desk, np.zeros((1, 1)), jump) if desk.clients.obey_shift_rule else None
            accepted = other.grid.at(self._filled).read(gains[:, :1])
            share = self._room * desk.flow(np.array(other.score))
            return _Standing(accepted, jump, decay, share, best)

        return other.recall("standing", np.append(self._steps, days_left), find)
