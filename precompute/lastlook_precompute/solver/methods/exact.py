"""The exact method: the HJB equation, on as many inventories and scores as the controls need."""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lastlook.errors import SolveError
from lastlook.tables.table import Floats, inventory_at
from lastlook_precompute.solver.equation.hjb import Hjb
from lastlook_precompute.solver.grids.chebyshev import LinearScoreNodes, ScoreNodes
from lastlook_precompute.solver.grids.inventory import OUTER_SLACK, InventoryGrid, narrowest_steps
from lastlook_precompute.solver.methods import horizon, stationary
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.methods.stationary import solve_without_feedback
from lastlook_precompute.solver.methods.stopping import AXIS_GOAL_BP, ROUGH_GOAL_BP, StoppingRule
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import LOG_MAX_HAMILTONIAN, maximise

NODE_COUNTS = (6, 8, 12, 18, 27, 40, 60, 90)
_LINEAR_NODE_COUNTS = (25, 13)  # fewer nodes blur a kink more, which helps the iteration
MAX_ROWS = 800  # of a grid that is not exact
_MAX_HORIZON_ROWS = 150  # a horizon takes hundreds of banded solves
_INVENTORY_GOAL_BP = 2e-4  # up to half the limit
_PLAIN_GOAL_BP = 1.7e-4  # without feedback, so that the same grid will do with it
_PLAIN_RESIDUAL = 2e-5  # enough to see where V bends
_ROUGH_BP, _TOO_ROUGH_BP = 2e-3, 0.01
_COSTLY_LOT, _CLOSE_LOTS = 0.05, 2  # a share of the gain; and the lots from zero to refine then

progress = logging.getLogger("lastlook.progress")


class Guess(NamedTuple):
    """Where to start: the solution of a desk much like this one."""

    grid: InventoryGrid
    value: Floats
    gain: float | None
    least_nodes: int = 1
    has_kink: bool = False

    @staticmethod
    def of(*near: ExactSolution, weights: Floats | None = None) -> "Guess":
        """One solution, or a weighted sum of several, on the smallest of their grids."""
        least = min(near, key=lambda each: (each.has_kink, each.value_function.size))
        value, gain = least.value_function, least.gain
        if weights is not None:
            values = [each.value_on(least.grid, least.hjb.nodes.scores) for each in near]
            value = np.tensordot(weights, values, 1)
            gain = gain and float(np.exp(weights @ np.log([each.gain or 1.0 for each in near])))
        least_nodes = 1 if least.has_kink else least.hjb.nodes.count
        return Guess(least.grid, value, gain, least_nodes, least.has_kink)

    def sharing(self, solved: ExactSolution, own_rest: float, rest: float) -> "Guess":
        """With V at rest, which is the same for every tier, taken from one that is `solved`."""
        at_rest = self.value @ ScoreNodes(self.value.shape[1]).at(np.array([own_rest])).T
        value = self.value - at_rest + solved.value_on(self.grid, np.array([rest]))
        return self._replace(value=value, gain=solved.gain)


def solve_exact(desk: DeskModel, guess: Guess | None = None) -> ExactSolution:
    """V as a polynomial in the score, or else by straight lines. Raises `SolveError` on failure."""
    grid = guess.grid if guess else desk.first_grid
    rule = StoppingRule.of(desk, grid)
    # A neighbour's kink is probably here too, unless a cap's shadow price has removed it.
    expects_kink = rule.allows_kink and guess and guess.has_kink and not desk.shadow_price
    best = None if expects_kink else _by_polynomials(desk, grid, guess, rule)
    if best and rule.is_acceptable(best):
        return best
    for count in _LINEAR_NODE_COUNTS if rule.allows_kink else ():
        if kinked := _refine_inventories(desk, grid, LinearScoreNodes(count), guess):
            return kinked
    raise SolveError(_failure_message(desk, best))


def _by_polynomials(
    desk: DeskModel, grid: InventoryGrid, guess: Guess | None, rule: StoppingRule
) -> ExactSolution | None:
    """Add score nodes until the rule says to stop. Gives the last solution that converged."""
    least, best = max(guess.least_nodes if guess else 1, rule.least_nodes), None
    for count in [count for count in NODE_COUNTS if count >= least] if desk.score_matters else [1]:
        if solution := _refine_inventories(desk, grid, ScoreNodes(count), guess, rule):
            previous, best, grid, guess = best, solution, solution.grid, Guess.of(solution)
            if rule.is_met(best) or rule.is_hopeless(best, previous):
                break
        elif rule.allows_kink:
            break  # a kink is the likely cause, and no polynomial fits one
        elif not (best or desk.config.horizon_days or solve_without_feedback(desk, grid)):
            break  # more score nodes would not help
    return best


def _refine_inventories(
    desk: DeskModel,
    grid: InventoryGrid,
    nodes: ScoreNodes,
    guess: Guess | None,
    rule: StoppingRule | None = None,
) -> ExactSolution | None:
    """Solve on ever finer grids of inventory. Gives the last solution that converged."""
    best = None
    finer: InventoryGrid | None = grid
    while finer and (solution := _solve_on(Hjb(desk, finer, nodes), guess)):
        best, guess = solution, Guess.of(solution)
        best.score_error_bp = _truncation_bp(best)
        if rule and not rule.is_acceptable(best) and _inventory_error_bp(best).max() < _ROUGH_BP:
            return best  # it needs more scores, so leave the last refinements until then
        finer = None if desk.is_sketch else _finer_grid(best, _INVENTORY_GOAL_BP)
        if finer and nodes.count > 1 and best.gain:
            finer = _refined_without_feedback(best, finer)
    if best:
        error_bp = _inventory_error_bp(best).max()
        if finer and error_bp > _TOO_ROUGH_BP:
            return None  # the finer grid failed, and this one's policy could be far out
        best.is_ragged = bool(error_bp > _ROUGH_BP)
    return best


def _refined_without_feedback(rough: ExactSolution, grid: InventoryGrid) -> InventoryGrid:
    """The score barely changes where V bends, and one score node is far quicker to solve on."""
    desk = stationary.with_feedback(rough.desk, 0.0)
    guess = Guess(rough.grid, rough.by_inventory(0.0), rough.gain)
    while plain := _solve_on(Hjb(desk, grid, ScoreNodes(1)), guess, _PLAIN_RESIDUAL):
        if not (finer := _finer_grid(plain, _PLAIN_GOAL_BP)):
            break
        grid, guess = finer, Guess.of(plain)
    return grid


def shortfalls(solutions: Sequence[ExactSolution]) -> Iterator[str]:
    """Warnings for solutions that are less accurate than the manual promises."""
    if kinked := [solution.desk.volatility_bp for solution in solutions if solution.has_kink]:
        where = " to ".join(f"{each:.3g}" for each in sorted({min(kinked), max(kinked)}))
        yield (
            f"at volatility_bp {where}, the best policy leaps from accepting most requests to "
            "rejecting most as the score rises. The table is good to about 0.01 bp away from that "
            "leap, but if scores reach it, the predicted reject rate is unreliable. Set "
            "max_reject_rate, or lower flow_decay."
        )
    goal_bp = AXIS_GOAL_BP if len(solutions) > 1 else ROUGH_GOAL_BP
    smooth = (each.score_error_bp for each in solutions if not each.has_kink)
    if (error_bp := max(smooth, default=0.0)) > goal_bp:
        error_bp, why = max(error_bp, 0.001), _why_sharp(solutions[0].desk)
        yield f"offsets are good to about {error_bp:.1g} bp only: {why}"
    if ragged := [solution for solution in solutions if solution.is_ragged]:
        error_bp = max(_inventory_error_bp(each).max() for each in ragged)
        yield (
            f"offsets are good to about {error_bp:.1g} bp only: the position wanders up to the "
            "limit, where V is ragged. Raise inventory_limit or risk_aversion, or drop the "
            "smallest size."
        )


def _solve_on(hjb: Hjb, guess: Guess | None, residual: float | None = None) -> ExactSolution | None:
    if not hjb.is_affordable:
        return None
    step = "%s at volatility %.4g, %d inventories by %d scores"
    progress.info(step, hjb.desk.config.name, hjb.desk.volatility_bp, *hjb.shape)
    solution = None
    if (horizon_days := hjb.desk.config.horizon_days) is not None:
        if history := horizon.integrate(hjb, horizon_days):
            value = history[max(history)]
            solution = ExactSolution(hjb, value, None, hjb.trade(value), history)
    else:
        found = None
        if guess and guess.gain:
            to_nodes = ScoreNodes(guess.value.shape[1]).at(hjb.nodes.scores)
            value = guess.grid.at(hjb.grid.steps).read(guess.value) @ to_nodes.T
            found = stationary.newton(hjb, value, guess.gain, residual)
        if found := found or stationary.solve_cold(hjb):
            solution = ExactSolution(hjb, found.value, float(found.gain), found.trading)
    if solution and not solution.trading.income.max() < np.exp(LOG_MAX_HAMILTONIAN):
        return None
    return solution


def _truncation_bp(solution: ExactSolution) -> float:
    """How far the controls move when V loses its finest detail in the score."""
    hjb, controls, desk = solution.hjb, solution.trading.controls, solution.desk
    if hjb.nodes.count == 1:
        return 0.0
    value, scores = solution.value_function, hjb.nodes.scores
    costs = hjb.costs(value @ hjb.nodes.smoothing().T, scores)
    if desk.search.controls_jump:
        # Where two peaks tie, any change is a jump. So compare the cost of a fill, p + J/z.
        marginal_bp, jump = hjb.costs(value, scores)
        changes = [costs[0] - marginal_bp + (costs[1] - jump) / desk.clients.size]
    else:
        moved = maximise(desk, *costs, controls.edge_bp).controls
        changes = [moved[each] - controls[each] for each in range(1 + desk.rejects)]
    return max(float(np.abs(change * hjb.room).max()) for change in changes)


def _inventory_error_bp(solution: ExactSolution) -> Floats:
    """The error in a control from each interval's cubic, or 0 if it is too narrow to halve."""
    grid, hjb, value = solution.grid, solution.hjb, solution.value_function
    if grid.is_exact:
        return np.zeros(1)
    desk, widths = solution.desk, np.diff(hjb.inventory)
    smallest = desk.config.ladder.sizes[0]
    jump = value @ hjb.nodes.at(desk.score_if_rejected(hjb.nodes.scores)).T - value
    # The slope of a cubic is wrong by about 3.6 times its error in value, over the width.
    error_bp: Floats = 3.6 * grid.error(value) / np.maximum(widths, smallest)
    if desk.rejects:
        error_bp += grid.error(jump) / max(smallest, -jump.min() / desk.far_bp)
    error_bp[2 * grid.steps[:-1] > grid.steps[-1]] /= OUTER_SLACK
    # Where one lot is a great risk, the position stays within it, so V needs detail there.
    lot_cost = desk.risk_cost * inventory_at(desk.config, grid.lot) ** 2
    is_close = lot_cost > _COSTLY_LOT * abs(solution.gain or np.inf)
    lots = np.where(is_close & (grid.steps[:-1] < _CLOSE_LOTS * grid.lot), 1, grid.lot)
    error_bp[np.diff(grid.steps) < 2 * np.maximum(narrowest_steps(desk.config), lots)] = 0
    return error_bp


def _finer_grid(solution: ExactSolution, goal_bp: float) -> InventoryGrid | None:
    """Halve the intervals that miss the goal, or only the worst if the grid would be too big."""
    error_bp, most = _inventory_error_bp(solution), MAX_ROWS
    if solution.gain is None and solution.hjb.nodes.count > 1:
        most = _MAX_HORIZON_ROWS
    while (error_bp > goal_bp).any():
        if (finer := solution.grid.halved(error_bp > goal_bp)).steps.size <= most:
            return finer
        goal_bp *= 2
    return None


def _why_sharp(desk: DeskModel) -> str:
    if (lot := desk.first_grid.lot) > 1:
        size = desk.config.sizes[np.searchsorted(desk.config.size_steps, lot)]
        return (
            f"a rejection weighs too much on sizes so far below {size:g}. Drop them: a smaller "
            f"request gets the price of size {size:g}."
        )
    return (
        "the policy changes too sharply with the score. Lower flow_decay or score_penalty, "
        "raise smoothing, or widen the narrowest sd_bp of any [marks]."
    )


def _failure_message(desk: DeskModel, best: ExactSolution | None) -> str:
    clients = desk.clients
    opening = f"{desk.config.name} did not converge at volatility_bp = {desk.volatility_bp:g}: "
    ratio = float((clients.sensitivity * clients.mark_sd_bp).max())
    if ratio > 3 and desk.rejects and clients.marks.has_one_peak:
        return opening + (
            f"the price moves {ratio:.0f} times the natural offset 1/price_sensitivity during the "
            "latency, so the model would quote through the mid and reject nearly everything. "
            "Check the units of latency_ms, volatility_bp and price_sensitivity."
        )
    if best and desk.search.controls_jump and best.grid.lot == 1:
        return opening + (
            "under these marks the best policy leaps between rejecting most requests and "
            "accepting most. Lower flow_decay, or set max_reject_rate."
        )
    if best:
        return opening + _why_sharp(desk)
    return opening + (
        "the HJB residual stayed large. Check the config's units; then lower flow_decay, "
        "risk_aversion or inventory_limit."
    )
