"""A model solved for drawing, and what the figures read from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lastlook.config.model import Config
from lastlook.tables.summary import TierSummary
from lastlook.tables.table import Floats, Table, inventory_at
from lastlook_precompute.pages.style import PROTOCOL_PENS, TIER_PENS, tier_label
from lastlook_precompute.solver.grids.inventory import Steps
from lastlook_precompute.solver.methods.solution import ExactSolution, Solution, served
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.pair import tabulate_and_advise
from lastlook_precompute.solver.results.advice import NEXT_TO_NO_REJECTIONS
from lastlook_precompute.solver.results.summary import Method, Solved, solve_one


@dataclass(frozen=True, eq=False)
class Study:
    """One tier of a model, at its config's own volatility. Figures show controls as served."""

    model: Config
    solved: Solved
    place: int = 0  # the tier's index

    @staticmethod
    def of(model: Config, method: Method = "exact") -> "Study":
        return Study(model, solve_one(DeskModel.of(model), method))

    def vary(self, **changes: Any) -> "Study":
        """The model with keys changed in every tier, solved starting from this solution."""
        if (model := self.model.replace(**changes)) == self.model:
            return self
        return Study(model, solve_one(DeskModel.of(model), near=[self.solved]), self.place)

    def tabulate(self) -> tuple[Table, list[str]]:
        at_one_volatility = self.model.replace(volatility_range_bp=None)
        return tabulate_and_advise(at_one_volatility, [self.solved], "exact")

    @property
    def tiers(self) -> list["Study"]:
        return [Study(self.model, self.solved, place) for place in range(len(self.solved.tiers))]

    @property
    def net_value(self) -> float:
        """The whole desk's value, less the cost of the spread guard and of `max_priced_score`."""
        return self.solved.summary.value - (self.solved.summary.guard_cost or 0)

    @property
    def tier(self) -> str | None:
        return list(self.model.by_tier)[self.place]

    @property
    def name(self) -> str:
        """The tier or the protocol, whichever the page compares."""
        return f"tier {self.place + 1}, {self.tier}" if self.tier else self.config.protocol

    @property
    def subject(self) -> str:
        return f"tier {self.place + 1} ({self.tier})" if self.tier else f"the {self.name} dealer"

    @property
    def label(self) -> str:
        return tier_label(self.place + 1, self.tier) if self.tier else self.name

    @property
    def solution(self) -> Solution:
        return self.solved.tiers[self.place]

    @property
    def exact(self) -> ExactSolution:
        assert isinstance(self.solution, ExactSolution)
        return self.solution

    @property
    def summary(self) -> TierSummary:
        return self.solved.summary.by_tier[self.tier]

    @property
    def desk(self) -> DeskModel:
        return self.solution.desk

    @property
    def config(self) -> Config:
        return self.desk.config

    @property
    def has_rejections(self) -> bool:
        return self.summary.reject_rate >= NEXT_TO_NO_REJECTIONS

    @property
    def natural_offset_bp(self) -> float:
        """1/κ of the smallest size: the scale on which a difference in price matters."""
        return 1 / self.config.ladder.price_sensitivity[0]

    @property
    def steps(self) -> Steps:
        """The inventories to draw."""
        end = self.config.inventory_steps
        return np.unique(np.rint(np.linspace(0, end, min(end, 200) + 1)).astype(np.int64))

    def controls_at_rest(self, steps: Steps) -> Controls:
        return served(self.solution, np.array([self.summary.stationary_score]), steps)[0]

    def bids_by_inventory(self, score: float) -> tuple[Floats, Floats, Floats]:
        """Inventories, and by size the bid's offsets and tolerances. Reverse them for the ask."""

        def unfold(values: Floats) -> Floats:
            half = np.where(self.desk.quoted(self.steps), values, np.nan)[..., 0]
            return np.concatenate([half[:, 1, :0:-1], half[:, 0]], axis=1)

        offset, tolerance, _ = served(self.solution, np.array([score]), self.steps)[0]
        inventory = inventory_at(self.config, self.steps)
        return np.append(-inventory[:0:-1], inventory), unfold(offset), unfold(tolerance)

    def draw(self, axes: Axes, x: Floats, y: Floats, marker: str = "") -> None:
        """A line in this tier's or this protocol's colour and style."""
        line, colour = TIER_PENS[self.place] if self.tier else PROTOCOL_PENS[self.name]
        axes.plot(x, y, line + marker, color=colour, label=self.label)
