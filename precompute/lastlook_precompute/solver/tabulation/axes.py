"""A table's scores and inventories: intervals are halved until linear lookup fits."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import SolveError
from lastlook.tables.table import MAX_OFFSET_BP, Floats
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Steps, narrowest_steps
from lastlook_precompute.solver.methods.solution import ExactSolution, Solution, ceiling_of, served
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.guard import Acted, Rule

# The error allowed at the middle of an interval. A kink of the guard can double it elsewhere.
FINE_ERROR_BP = 6e-5  # in the score, for a table in which nothing else is approximate
SCORE_ERROR_BP = 3e-4
AXIS_SCORE_ERROR_BP = 1e-3  # beside a volatility axis, which errs more
_KINK_ERROR_BP = 5e-4
# Over a range of volatility, skews grow without bound. Beyond this, errors are held to a share.
_WIDE_BP = 2.5
_STRAY_UNIT_BP = 0.3  # makes `SCORE_ERROR_BP` 0.1%
# These rules start to act at another score and volatility for each inventory, so their kinks are
# too many to follow as closely.
SKEW_RULES = (Rule.MIN_OFFSET, Rule.LADDER_ORDER)
_SKEW_KINK_ERROR_BP = 1e-3
_INVENTORY_ERROR_BP = 5e-4  # up to half the limit
_OUTER_ERROR_BP = 3e-3
_FIRST_INTERVALS, _FIRST_INTERVALS_ON_AN_AXIS = 16, 4
_KINKED_SCORES = np.linspace(0, 1, 4 * _FIRST_INTERVALS + 1)
_NARROWEST_SCORES = 2**-16
_LEAST_JUMP_BP = 0.01
_JUMP_SCORES = 2**-7  # how closely a jump between two peaks is placed
_CHECKED_VOLATILITIES = 16
_JUMP_STEPS = 2**-8  # of the limit

Points = NDArray[Any]


class Served(NamedTuple):
    """Controls as served: the offset, then the tolerance unless the quotes are firm."""

    values_bp: Floats  # by (1 or 2, size, side, inventory, score); zero where not quoted
    guarded: Acted

    def each(self, change: Callable[[Points], Points]) -> "Served":
        return Served(change(self.values_bp), change(self.guarded))

    def at(self, last: slice | NDArray[np.bool_]) -> "Served":
        return self.each(lambda array: array[..., last])

    def then(self, more: "Served") -> "Served":
        return Served(*(np.concatenate(pair, axis=-1) for pair in zip(self, more, strict=True)))


class AxisInterval(NamedTuple):
    """The served controls at the two ends of an interval on some axis, and at a point between."""

    low: Served
    middle: Served
    high: Served

    def has_kink(self, *rules: Rule) -> NDArray[np.bool_]:
        """The cells in which one of these rules of the guard starts or stops acting."""
        low, middle, high = (each.guarded[list(rules)] for each in self)
        return np.asarray(((low != middle) | (middle != high)).any(axis=0))

    def lookup_error(self, desk: DeskModel, is_narrow: Any, share: Any = 0.5) -> Floats:
        """How far linear lookup is from the middle, which lies a `share` of the way along."""
        low, truth, high = (each.values_bp for each in self)
        error: Floats = np.abs(low + share * (high - low) - truth)
        if desk.search.controls_jump:
            # No line fits a jump between two peaks, so a narrow interval may hold one. Over a
            # range of volatility some state always has one, or a stretch that is nearly as steep.
            is_step = error > np.abs(high - low) / 4
            jumps = is_step[1] & (error[1] > _LEAST_JUMP_BP) & is_narrow
            error *= ~(jumps | (is_step & jumps.any(axis=(0, 1))))  # the guard passes it on
            error[1] *= np.logical_not(desk.has_axis & is_narrow)
        if desk.has_axis:
            widest_bp = np.maximum(np.abs(truth[0]).max(axis=1, keepdims=True), truth)
            return np.asarray(error / np.maximum(widest_bp / _WIDE_BP, 1.0))
        # A tolerance past `max_slippage_bp` decides nothing, so its error is taken as a share.
        # So is a stray size's wide one, which J/z drives to hundreds of bp.
        is_stray = np.reshape(desk.config.size_steps, (-1, 1, 1, 1)) < desk.first_grid.lot
        is_stray = is_stray & (truth[1:] > _WIDE_BP)
        error[1:] /= np.maximum(truth[1:] / np.where(is_stray, _STRAY_UNIT_BP, desk.far_bp), 1.0)
        return error


def serve(solution: Solution, scores: Floats, steps: Steps) -> Served:
    desk = solution.desk
    controls, guarded = served(solution, scores, steps)
    values_bp = np.where(desk.quoted(steps), controls[: 1 + desk.rejects], 0.0)
    return _checked(desk, Served(values_bp, guarded))


def score_axis(solutions: Sequence[Solution], error_bp: float, most: int) -> Floats:
    """Scores from 0 to the ceiling, for one tier at all volatilities. Stops past `most` nodes."""
    desk, ceiling = solutions[0].desk, min(map(ceiling_of, solutions))
    if not desk.score_matters:
        return np.zeros(1)
    has_axis = len(solutions) > 1
    count = _FIRST_INTERVALS_ON_AN_AXIS if has_axis else _FIRST_INTERVALS
    scores = np.unique(np.linspace(0, ceiling, math.ceil(count * ceiling) + 1))

    def bends(low: Floats, high: Floats, interval: AxisInterval) -> Points:
        # Kinks and jumps move with the volatility, so over a range there is one at every score.
        least = np.maximum(has_axis * np.minimum(ceiling / 24, low / 4), _NARROWEST_SCORES)
        jump_scores = np.minimum(ceiling / 12, low / 4) if has_axis else _JUMP_SCORES
        error = interval.lookup_error(desk, high - low <= jump_scores).max(axis=0)
        allowed = np.where(interval.has_kink(*Rule), max(_KINK_ERROR_BP, error_bp), error_bp)
        allowed[interval.has_kink(*SKEW_RULES)] = _SKEW_KINK_ERROR_BP
        return np.asarray((error > allowed).any(axis=(0, 1, 2)) & (high - low > least))

    for solution in _some(solutions):

        def read(scores: Floats, solution: Solution = solution) -> Served:
            return serve(solution, scores, solution.grid.sample)

        if solution.has_kink:  # finer scores would only trace the corners of its straight lines
            read(scores := np.union1d(scores, ceiling * _KINKED_SCORES))
        else:
            scores = _halve(scores, read, bends, most)
    return scores


def inventory_axis(tiers: Sequence[Sequence[Solution]]) -> Steps:
    """Steps from 0 to the limit, for all tiers and volatilities. One is where each size stops."""
    config = tiers[0][0].desk.config
    end, narrowest = config.inventory_steps, narrowest_steps(config)
    stops = np.abs(end - np.array(config.size_steps))
    grid = InventoryGrid.for_sketch(config) if (own := tiers[0][0].grid).is_exact else own
    stride = min(max(grid.steps.size // 50, 1), 4)  # halving restores the nodes that a table needs
    steps = np.union1d(grid.steps[::stride], [*stops[stops < end], end])
    if config.hedging:
        hedgers = cast(Sequence[ExactSolution], tiers[0])
        bands = np.add.outer([hedger.hedge_band_steps for hedger in hedgers], (0, 1))
        steps = np.union1d(steps, np.minimum(bands, end))
    for solution in (solution for tier in tiers for solution in _some(tier)):
        desk = solution.desk
        scores = np.linspace(0, ceiling_of(solution), 4 if desk.score_matters else 1)

        def read(steps: Steps, solution: Solution = solution, scores: Floats = scores) -> Served:
            return serve(solution, scores, steps).each(lambda array: array.swapaxes(-1, -2))

        def bends(
            low: Steps, high: Steps, interval: AxisInterval, desk: DeskModel = desk
        ) -> Points:
            width = high - low
            error = interval.lookup_error(desk, width <= _JUMP_STEPS * end, (width // 2) / width)
            error *= (desk.quoted(low) & desk.quoted(high)).swapaxes(-1, -2)
            allowed = np.where(2 * low <= end, _INVENTORY_ERROR_BP, _OUTER_ERROR_BP)
            return np.asarray((error > allowed).any(axis=(0, 1, 2, 3)) & (width >= 2 * narrowest))

        steps = _halve(steps, read, bends, 2 * end)
    return steps


def _some(solutions: Sequence[Solution]) -> list[Solution]:
    """Enough of the volatilities to see how the controls bend, since neighbours bend alike."""
    places = np.unique(np.linspace(0, len(solutions) - 1, _CHECKED_VOLATILITIES).astype(int))
    return [solutions[place] for place in places]


def _halve(
    points: Points,
    read: Callable[[Points], Served],
    bends: Callable[[Points, Points, AxisInterval], Points],
    most: int,
) -> Points:
    """Add the middle of each interval that bends, until none does. `read` puts the points last."""
    ends = read(points)
    low, high, left, right = points[:-1], points[1:], ends.at(slice(-1)), ends.at(slice(1, None))
    while low.size and points.size <= most:
        halfway = (low + high) / 2 if points.dtype.kind == "f" else (low + high) // 2
        middle = read(halfway)
        bent = bends(low, high, AxisInterval(left, middle, right))
        points = np.union1d(points, halfway[bent])
        low, high = np.append(low[bent], halfway[bent]), np.append(halfway[bent], high[bent])
        left, right = left.at(bent).then(middle.at(bent)), middle.at(bent).then(right.at(bent))
    return points


def _checked(desk: DeskModel, controls: Served) -> Served:
    if not np.abs(controls.values_bp[0]).max() < MAX_OFFSET_BP:
        raise SolveError(
            f"{desk.config.name} would quote over {MAX_OFFSET_BP} bp from the mid to shed "
            f"inventory, at volatility_bp = {desk.volatility_bp:g}. Check the config's units; then "
            "lower inventory_limit, risk_aversion, terminal_penalty or flow_decay."
        )
    return controls
