"""A solved tier: its controls in any state, and what follows from serving them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import MINUTES_PER_DAY
from lastlook.tables.table import Floats
from lastlook_precompute.solver.equation.hedging import Hedger
from lastlook_precompute.solver.equation.hjb import Flows, Hjb, Trading
from lastlook_precompute.solver.equation.long_run import LongRun, long_run, requests_under
from lastlook_precompute.solver.grids.banded import fits
from lastlook_precompute.solver.grids.chebyshev import ScoreNodes
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Steps
from lastlook_precompute.solver.methods.adiabatic import AdiabaticSolution
from lastlook_precompute.solver.model.ceiling import default_ceiling
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.guard import Acted, guard
from lastlook_precompute.solver.model.hamiltonian import maximise, outcome_under
from lastlook_precompute.solver.model.search import Controls

FLAT: Steps = np.zeros(1, dtype=np.int64)
_KINKED_NODES = 24  # for long-run averages, when the guard or the ceiling puts kinks in them
_SMOOTH_NODES = 8
_SAMPLES_A_NODE = 4
# On a large grid and on an axis, nodes are spread over only the scores that are reached.
_VISITED_NODES, _VISITED_NODES_ON_AN_AXIS = 8, 4
_LARGE_ROWS = 100
_SCANNED_SCORES = np.linspace(0, 1, 65)
_OUT_OF_REACH_SDS = 6


def guarded(solution: "Solution", scores: Floats, steps: Steps) -> tuple[Controls, Acted]:
    """The controls after the spread guard, and where it acted."""
    if isinstance(solution, ExactSolution) and solution.hjb.nodes.count == 1:
        rows = np.searchsorted(solution.grid.steps, steps)
        if np.array_equal(solution.grid.steps[rows], steps):  # the score has no effect

            def read(values: NDArray[Any]) -> NDArray[Any]:
                return values.take(rows, -2).repeat(scores.size, -1)

            controls, acted = solution.guarded_at_nodes
            return Controls(*map(read, controls)), read(acted)
    return guard(solution.desk, solution.controls(scores, steps), steps)


def served(solution: "Solution", scores: Floats, steps: Steps) -> tuple[Controls, Acted]:
    """The controls that go in the table: guarded, and constant above the score's ceiling."""
    return guarded(solution, np.minimum(scores, ceiling_of(solution)), steps)


def ceiling_of(solution: "Solution") -> float:
    """The config's `max_priced_score`, or else the default at this solution's volatility."""
    if (stated := solution.desk.config.reputation.max_priced_score) is not None:
        return stated
    if not solution.desk.score_matters:
        return 1.0

    def spread_bp(scores: Floats) -> Floats:
        return np.asarray(guarded(solution, scores, FLAT)[0].offset_bp[0, :, 0].sum(axis=0))

    if solution.default_ceiling is None:
        solution.default_ceiling = default_ceiling(spread_bp, solution.unbounded_rest)
    return solution.default_ceiling


@dataclass
class ExactSolution:
    hjb: Hjb
    value_function: Floats  # relative to V(0, 0) when stationary; at t = 0 otherwise
    gain: float | None  # a day, when stationary
    trading: Trading
    history: dict[float, Floats] = field(default_factory=dict)  # V by the days left, for tiers
    score_error_bp: float = 0.0  # from truncating the polynomials
    is_ragged: bool = False  # whether V has finer detail than the finest grid that fits
    default_ceiling: float | None = None
    _rests: dict[float, float] = field(default_factory=dict)  # by the ceiling
    _scans: dict[float, Floats] = field(default_factory=dict)  # of the drift, likewise

    @property
    def desk(self) -> DeskModel:
        return self.hjb.desk

    @property
    def grid(self) -> InventoryGrid:
        return self.hjb.grid

    @property
    def has_kink(self) -> bool:
        """Whether V bends so sharply in the score that no polynomial would fit it."""
        return self.hjb.nodes.is_linear

    def controls(self, scores: Floats, steps: Steps) -> Controls:
        """The optimum, by (size, side, inventory from zero up, score)."""
        costs = self.hjb.costs(self.value_function, scores, steps)
        edge_guess = None
        if not self.desk.search.controls_jump:  # a search among several peaks takes no guess
            rows = np.searchsorted(self.grid.steps, steps)
            edge_guess = self.trading.controls.edge_bp[:, :, rows] @ self.hjb.nodes.at(scores).T
        return maximise(self.desk, *costs, edge_guess).controls

    def by_inventory(self, score: float) -> Floats:
        """V at one score, by (inventory, 1)."""
        return self.value_function @ self.hjb.nodes.at(np.array([score])).T

    def value_on(self, grid: InventoryGrid, scores: Floats) -> Floats:
        return self.grid.at(grid.steps).read(self.value_function) @ self.hjb.nodes.at(scores).T

    def hedge_millions_per_minute(self, steps: Steps) -> Floats:
        """How fast to sell from long inventories, at the stationary score."""
        hedger = Hedger(self.desk.config, self.grid, steps)
        speed = hedger.millions_per_day(self.by_inventory(self.stationary_score))
        return speed[:, 0] / MINUTES_PER_DAY

    @property
    def hedge_band_steps(self) -> int:
        """The last inventory, counting from zero, before hedging starts."""
        steps = self.grid.steps
        if not (first := int(np.argmax(self.hedge_millions_per_minute(steps) > 0))):
            return int(steps[-1])
        low, high = steps[first - 1 : first + 1].tolist()
        while high - low > 1:
            middle = (low + high) // 2
            hedges = self.hedge_millions_per_minute(np.array([middle]))[0] > 0
            low, high = (low, middle) if hedges else (middle, high)
        return int(low)

    def value_at(self, score: float) -> float:
        """The objective: the gain a day, or V(0, 0, score) over a horizon."""
        return self.gain if self.gain is not None else float(self.by_inventory(score)[0, 0])

    @property
    def value(self) -> float:
        return self.value_at(self.stationary_score)

    @property
    def stationary_score(self) -> float:
        """R*: the lowest score at which its drift vanishes, at zero inventory, as served."""
        ceiling, unbounded = ceiling_of(self), self._rests.get(1.0, np.inf)
        return unbounded if unbounded <= ceiling else self._rest(ceiling)

    @property
    def unbounded_rest(self) -> float:
        """R*, if there were no ceiling."""
        return self._rest(1.0)

    @cached_property
    def long_run(self) -> LongRun:
        """The long-run averages of the policy as it is served."""
        return self.long_run_under(lambda *state: guarded(self, *state)[0])

    @cached_property
    def guarded_at_nodes(self) -> tuple[Controls, Acted]:
        return guard(self.desk, self.trading.controls, self.grid.steps)

    @cached_property
    def optimal_long_run(self) -> LongRun:
        if not (hjb := self._visited):
            return self._averages(self.hjb, self.trading.controls)
        return self._averages(hjb, self.controls(hjb.nodes.scores, self.grid.steps))

    @property
    def reject_rate(self) -> float:
        return self.long_run.reject_rate if self.desk.rejects else 0.0

    @cached_property
    def guard_cost(self) -> float:
        """What the guard and the ceiling cost a day, or over a horizon at their rate at t = 0."""
        if not (self._meets_ceiling or self._is_guarded):
            return 0.0
        best = self.gain
        if best is None or self.desk.shadow_price:
            best = self.optimal_long_run.gain
        return max(best - self.long_run.gain, 0.0) * (self.desk.config.horizon_days or 1)

    def long_run_under(self, policy: Callable[[Floats, Steps], Controls]) -> LongRun:
        """The long-run averages of a similar policy. The ceiling is applied to it here."""
        hjb, steps, desk, ceiling = self.hjb, self.grid.steps, self.desk, ceiling_of(self)
        # If V needed only a few nodes, the controls have no jump.
        jumps = desk.search.controls_jump and hjb.nodes.count > _SMOOTH_NODES
        is_affordable = not self.has_kink and fits(steps.size, _KINKED_NODES, hjb.reach)
        if self._visited or (is_affordable and (jumps or self._meets_ceiling)):
            hjb = self._visited or self._up_to_highest_score(_KINKED_NODES)
            samples = _SAMPLES_A_NODE // 2 if self._visited and not jumps else _SAMPLES_A_NODE
            scores = ScoreNodes(samples * hjb.nodes.count, self._highest_score).scores
            return self._averages(hjb, policy(np.minimum(scores, ceiling), steps), scores)
        enough = _KINKED_NODES if self.grid.is_exact else _KINKED_NODES // 2
        if is_affordable and 1 < hjb.nodes.count < enough and self._is_guarded:
            hjb = Hjb(desk, self.grid, ScoreNodes(_KINKED_NODES))
        # Leave out a ceiling that the score never reaches. Its kink would spoil the polynomials.
        priced = np.minimum(hjb.nodes.scores, ceiling if self._meets_ceiling else 1)
        return self._averages(hjb, policy(priced, steps))

    def _averages(self, hjb: Hjb, controls: Controls, scores: Floats | None = None) -> LongRun:
        """Other tiers and hedges barely change with this score, so they are interpolated."""
        background, to_nodes = self.trading.background, self.hjb.nodes.at(hjb.nodes.scores).T
        shifts = tuple(each._replace(rate=each.rate @ to_nodes) for each in background.shifts)
        reward = np.broadcast_to(background.reward(self.value_function), self.hjb.shape)
        return long_run(hjb, shifts, reward @ to_nodes, controls, scores)

    def _drift(self, scores: Floats, ceiling: float) -> Floats:
        """Positive where the score tends to rise, at zero inventory."""
        desk, smoothing = self.desk, self.desk.config.reputation.smoothing
        controls, _ = guarded(self, np.minimum(scores, ceiling), FLAT)
        accepted = outcome_under(desk, controls).accept_probability
        flows = Flows.split(requests_under(desk, controls, scores, FLAT), accepted)
        if desk.score_decay_per_day:
            rise = smoothing * (1 - scores) * flows.total_rejections[0]
            return np.asarray(rise - desk.score_decay_per_day * scores)
        return np.asarray(flows.total_rejections[0] / flows.total_requests[0] - scores)

    def _scan(self, ceiling: float) -> Floats:
        if ceiling not in self._scans:
            self._scans[ceiling] = self._drift(_SCANNED_SCORES, ceiling)
        return self._scans[ceiling]

    def _rest(self, ceiling: float) -> float:
        if ceiling not in self._rests:
            self._rests[ceiling] = self._find_rest(ceiling) if self.desk.rejects else 0.0
        return self._rests[ceiling]

    def _find_rest(self, ceiling: float) -> float:
        """A scan or two find the first root of the drift, which is all but straight there."""
        if self.hjb.nodes.count == 1 and not self.desk.score_decay_per_day:
            return max(float(self._drift(np.zeros(1), ceiling)[0]), 0.0)
        scores, drift = _SCANNED_SCORES, self._scan(ceiling)
        if (past := int(np.argmax(drift <= 0))) and not self.desk.has_axis:
            scores = np.linspace(scores[past - 1], scores[past], scores.size)
            past = int(np.argmax((drift := self._drift(scores, ceiling)) <= 0))
        if not past:
            return float(scores[0])
        low, high = scores[past - 1 : past + 1]
        return float(low + (high - low) * drift[past - 1] / (drift[past - 1] - drift[past]))

    @cached_property
    def _highest_score(self) -> float:
        """A score that is almost never passed. Around R* the variance is about ρR*/2."""
        rising = _SCANNED_SCORES[self._scan(ceiling_of(self)) > 0]
        rest = max(self.stationary_score, rising.max(initial=0.0))
        smoothing = self.desk.config.reputation.smoothing
        sd = np.sqrt(smoothing * rest / 2)
        return float(min(1.25 * rest + _OUT_OF_REACH_SDS * sd + 3 * smoothing, 1.0))

    @cached_property
    def _visited(self) -> Hjb | None:
        """A few nodes for long-run averages, where more would be slow."""
        rows, nodes = self.hjb.shape
        if nodes == 1 or self.has_kink:
            return None
        if self.desk.has_axis:
            return self._up_to_highest_score(_VISITED_NODES_ON_AN_AXIS)
        is_large = rows > _LARGE_ROWS and not self.desk.first_grid.is_exact
        return self._up_to_highest_score(_VISITED_NODES) if is_large else None

    def _up_to_highest_score(self, count: int) -> Hjb:
        return Hjb(self.desk, self.grid, ScoreNodes(count, self._highest_score))

    @property
    def _is_guarded(self) -> bool:
        return bool(self.guarded_at_nodes[1].any())

    @property
    def _meets_ceiling(self) -> bool:
        desk, ceiling = self.desk, ceiling_of(self)
        has_one = ceiling < 1 and desk.score_matters and desk.rejects
        return has_one and ceiling < self._highest_score


Solution = ExactSolution | AdiabaticSolution
