"""A model solved for drawing, and what the figures read from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lastlook.config import Config
from lastlook.errors import SolveError
from lastlook.table import BID, Floats, Summary, inventory_at
from lastlook_precompute.figures.style import PROTOCOL_COLOURS, PROTOCOL_LINES
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.grids.inventory import Steps
from lastlook_precompute.solver.hamiltonian import Controls, outcome_under
from lastlook_precompute.solver.solution import Solution, served
from lastlook_precompute.solver.summary import Method, Solved, solve_one


@dataclass(frozen=True)
class Study:
    """A model at its config's own volatility. Every figure shows controls after the guard."""

    config: Config
    method: Method = "exact"

    @cached_property
    def _solved(self) -> Solved:
        return solve_one(Desk.of(self.config), self.method)

    @property
    def solution(self) -> Solution:
        return self._solved.tiers[0]

    @property
    def summary(self) -> Summary:
        return self._solved.summary

    @property
    def desk(self) -> Desk:
        return self.solution.desk

    @property
    def steps(self) -> Steps:
        """The inventories to draw."""
        end = self.config.inventory_steps
        return np.unique(np.rint(np.linspace(0, end, min(end, 200) + 1)).astype(np.int64))

    def vary(self, **changes: Any) -> "Study":
        config = self.config.replace(**changes)
        return self if config == self.config else Study(config, self.method)

    def sweep(self, changes: Iterable[dict[str, Any]]) -> tuple[Floats, Floats]:
        """The headline spread and reject probability under each change; NaN if unsolvable."""
        points = []
        for change in changes:
            try:
                summary = self.vary(**change).summary
                points.append((summary.spread_bp, summary.reject_probability))
            except SolveError:
                points.append((np.nan, np.nan))
        spread_bp, reject_probability = np.transpose(points)
        return spread_bp, reject_probability

    def controls(self, scores: Floats) -> Controls:
        return served(self.solution, scores, self.steps)[0]

    def by_score(self, scores: Floats) -> tuple[Floats, Floats]:
        """The smallest size's spread and reject probability at zero inventory."""
        controls = self.controls(scores)
        rejected = 1 - outcome_under(self.desk, controls).accept_probability
        return 2 * controls.offset_bp[0, BID, 0], rejected[0, BID, 0]

    def bids_by_inventory(self, score: float) -> tuple[Floats, Floats, Floats]:
        """Inventories, and by size the bid's offsets and tolerances. Reverse them for the ask."""

        def unfold(values: Floats) -> Floats:
            half = np.where(self.desk.quoted(self.steps), values, np.nan)[..., 0]
            return np.concatenate([half[:, 1, :0:-1], half[:, 0]], axis=1)

        offset, tolerance, _ = self.controls(np.array([score]))
        inventory = inventory_at(self.config, self.steps)
        return np.append(-inventory[:0:-1], inventory), unfold(offset), unfold(tolerance)

    def draw(self, axes: Axes, x: Floats, y: Floats) -> None:
        """A line in this protocol's colour and style."""
        name = self.config.protocol
        axes.plot(x, y, PROTOCOL_LINES[name], color=PROTOCOL_COLOURS[name], label=name)
