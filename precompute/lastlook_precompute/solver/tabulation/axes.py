"""A table's scores and inventories: intervals are halved until linear lookup fits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import SolveError
from lastlook.table import MAX_OFFSET_BP, Floats
from lastlook_precompute.solver.grids.inventory import Steps, narrowest_steps
from lastlook_precompute.solver.methods.solution import ExactSolution, Solution, served
from lastlook_precompute.solver.model.desk import DeskModel

# The error allowed at the middle of an interval. A kink of the guard can double it elsewhere.
FINE_ERROR_BP = 6e-5  # in the score, where nothing else is approximate
SCORE_ERROR_BP = 3e-4
_KINK_ERROR_BP = 5e-4
_INVENTORY_ERROR_BP = 5e-4  # up to half the limit
_OUTER_ERROR_BP = 3e-3
_FIRST_INTERVALS = 16
_NARROWEST_SCORES = 2**-16
_LEAST_JUMP_BP = 0.01
_JUMP_SCORES = 2**-7  # how closely a jump between two peaks is placed
_JUMP_STEPS = 2**-8  # of the limit

Points = NDArray[Any]


class Served(NamedTuple):
    """Controls as served: the offset, then the tolerance unless the quotes are firm."""

    values_bp: Floats  # by (1 or 2, size, side, inventory, score); zero where not quoted
    guarded: NDArray[np.bool_]

    def at(self, last: slice | NDArray[np.bool_]) -> "Served":
        return Served(self.values_bp[..., last], self.guarded[..., last])

    def then(self, more: "Served") -> "Served":
        return Served(*(np.concatenate(pair, axis=-1) for pair in zip(self, more, strict=True)))


def serve(solution: Solution, scores: Floats, steps: Steps) -> Served:
    desk = solution.desk
    controls, guarded = served(solution, scores, steps)
    return Served(np.where(desk.quoted(steps), controls[: 1 + desk.rejects], 0.0), guarded)


def lookup_error(
    desk: DeskModel, ends: tuple[Floats, Floats], truth: Floats, share: Any, is_narrow: Any
) -> Floats:
    """How far the line between two `values_bp` is from the truth, a `share` of the way along.

    A tolerance past `max_slippage_bp` decides nothing, so its error is relative. No line fits a
    jump between two peaks, which each cell makes at its own place: a narrow interval may hold one.
    """
    low, high = ends
    error: Floats = np.abs(low + share * (high - low) - truth)
    if desk.search.controls_jump:
        jumps = error[1] > np.maximum(np.abs(high[1] - low[1]) / 4, _LEAST_JUMP_BP)
        error *= ~(jumps & is_narrow)
    error[1:] /= np.maximum(truth[1:] / desk.config.max_slippage_bp, 1.0)
    return np.asarray(error.max(axis=0))


def score_axis(solutions: Sequence[Solution], error_bp: float, most: int) -> Floats:
    """From 0 to the ceiling, for one tier at all volatilities. Stops once past the `most`."""
    desk = solutions[0].desk
    count = _FIRST_INTERVALS + 1 if desk.score_matters else 2
    scores = np.unique(np.linspace(0, desk.score_ceiling, count))

    def bends(low: Floats, high: Floats, left: Served, middle: Served, right: Served) -> Points:
        ends = left.values_bp, right.values_bp
        error = lookup_error(desk, ends, middle.values_bp, 0.5, high - low <= _JUMP_SCORES)
        kinked = ((left.guarded != middle.guarded) | (middle.guarded != right.guarded)).any(axis=0)
        allowed = np.where(kinked, max(_KINK_ERROR_BP, error_bp), error_bp)
        return np.asarray((error > allowed).any(axis=(0, 1, 2)) & (high - low > _NARROWEST_SCORES))

    for solution in solutions:

        def read(scores: Floats, solution: Solution = solution) -> Served:
            return _within_reason(desk, serve(solution, scores, solution.grid.sample))

        scores = _halve(scores, read, bends, most)
    return scores


def inventory_axis(tiers: Sequence[Sequence[Solution]]) -> Steps:
    """From 0 to the limit, for all tiers and volatilities, with a node where each size stops."""
    config = tiers[0][0].desk.config
    end, narrowest = config.inventory_steps, narrowest_steps(config)
    stops = np.abs(end - np.array(config.size_steps))
    steps = np.union1d(tiers[0][0].grid.steps, stops[stops < end])
    if config.hedging:
        hedgers = cast(Sequence[ExactSolution], tiers[0])
        bands = np.add.outer([hedger.hedge_band_steps for hedger in hedgers], (0, 1))
        steps = np.union1d(steps, np.minimum(bands, end))
    for solution in (solution for tier in tiers for solution in tier):
        desk = solution.desk
        scores = np.linspace(0, desk.score_ceiling, 4 if desk.score_matters else 1)

        def read(steps: Steps, solution: Solution = solution, scores: Floats = scores) -> Served:
            values, guarded = serve(solution, scores, steps)
            return Served(values.swapaxes(-1, -2), guarded.swapaxes(-1, -2))

        def bends(
            low: Steps,
            high: Steps,
            left: Served,
            middle: Served,
            right: Served,
            desk: DeskModel = desk,
        ) -> Points:
            ends, width = (left.values_bp, right.values_bp), high - low
            share = (width // 2) / width
            error = lookup_error(desk, ends, middle.values_bp, share, width <= _JUMP_STEPS * end)
            error *= (desk.quoted(low) & desk.quoted(high)).swapaxes(-1, -2)
            allowed = np.where(2 * low <= end, _INVENTORY_ERROR_BP, _OUTER_ERROR_BP)
            return np.asarray((error > allowed).any(axis=(0, 1, 2)) & (width >= 2 * narrowest))

        steps = _halve(steps, read, bends, 2 * end)
    return steps


def _halve(
    points: Points,
    read: Callable[[Points], Served],
    bends: Callable[[Points, Points, Served, Served, Served], Points],
    most: int,
) -> Points:
    """Add the middle of each interval that bends, until none does. `read` puts the points last."""
    ends = read(points)
    low, high, left, right = points[:-1], points[1:], ends.at(slice(-1)), ends.at(slice(1, None))
    while low.size and points.size <= most:
        halfway = (low + high) / 2 if points.dtype.kind == "f" else (low + high) // 2
        middle = read(halfway)
        bent = bends(low, high, left, middle, right)
        points = np.union1d(points, halfway[bent])
        low, high = np.append(low[bent], halfway[bent]), np.append(halfway[bent], high[bent])
        left, right = left.at(bent).then(middle.at(bent)), middle.at(bent).then(right.at(bent))
    return points


def _within_reason(desk: DeskModel, controls: Served) -> Served:
    if not np.abs(controls.values_bp[0]).max() < MAX_OFFSET_BP:
        raise SolveError(
            f"{desk.config.name} would quote over {MAX_OFFSET_BP} bp from the mid to shed "
            "inventory. Check the config's units; then lower inventory_limit, risk_aversion, "
            "terminal_penalty or flow_decay."
        )
    return controls
