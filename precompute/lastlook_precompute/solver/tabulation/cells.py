"""From solutions to a table: a grid of scores fine enough for linear interpolation."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import SolveError
from lastlook.table import (
    ASK,
    BID,
    MAX_OFFSET_BP,
    Floats,
    Summary,
    Table,
    inventory_at,
    quoted_cells,
)
from lastlook.table_file import MAX_TABLE_BYTES
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.guard import guard
from lastlook_precompute.solver.hamiltonian import Controls

# The error allowed at the middle of an interval. A kink of the guard can double it elsewhere.
SMOOTH_ERROR_BP = 6e-5
KINK_ERROR_BP = 5e-4
_FIRST_INTERVALS = 16
_NARROWEST_INTERVAL = 2**-16


class Solution(Protocol):
    """What either method gives for one desk."""

    @property
    def desk(self) -> Desk: ...
    @property
    def stationary_score(self) -> float: ...
    @property
    def reject_rate(self) -> float: ...
    @property
    def value(self) -> float: ...
    def controls(self, scores: Floats) -> Controls: ...


class Served(NamedTuple):
    """Controls after the guard: the offset, then the tolerance unless the quotes are firm."""

    values_bp: Floats  # by (1 or 2, size, side, inventory, score); zero where not quoted
    guarded: NDArray[np.bool_]

    def at(self, scores: slice | NDArray[np.bool_]) -> "Served":
        return Served(self.values_bp[..., scores], self.guarded[..., scores])

    def then(self, more: "Served") -> "Served":
        return Served(*(np.concatenate(pair, axis=-1) for pair in zip(self, more, strict=True)))


def serve(solution: Solution, scores: Floats) -> Served:
    desk = solution.desk
    controls, guarded = guard(desk, solution.controls(scores))
    return Served(np.where(desk.quoted, controls[: 1 + desk.rejects], 0.0), guarded)


def tabulate(
    solutions: Sequence[Solution], summaries: Sequence[Summary], method: str, error_bp: float
) -> tuple[Table, NDArray[np.bool_]]:
    """One table from the solutions at rising volatilities, within `error_bp` between scores.

    Also gives where the guard acted, at any volatility.
    """
    config = solutions[0].desk.config
    steps = config.inventory_steps
    inventory = inventory_at(config, np.arange(-steps, steps + 1))
    quoted = quoted_cells(config, inventory)
    max_scores = int(0.99 * MAX_TABLE_BYTES) // (16 * quoted.size * len(solutions))
    scores = _score_grid(solutions, error_bp, max_scores)

    shape = (*quoted.shape, scores.size, len(solutions))
    offset, tolerance = np.empty(shape, order="F"), np.full(shape, np.inf, order="F")
    guarded = np.array(False)
    for index, solution in enumerate(solutions):
        served = serve(solution, scores)
        guarded = guarded | served.guarded
        for out, half in zip((offset, tolerance), served.values_bp, strict=False):
            bid = out[:, BID, :, :, index]
            bid[:, steps:], bid[:, :steps] = half[:, BID], half[:, ASK, :0:-1]
            for rung, count in enumerate(quoted[:, BID].sum(axis=1)):
                bid[rung, count:] = bid[rung, max(count - 1, 0)]
            out[:, ASK, :, :, index] = bid[:, ::-1]
    if config.inventory_limit > solutions[0].desk.inventory[-1]:
        # With a limit between grid points, quotes lean on cells that are not quoted themselves.
        least = config.min_spread_bp - offset[:, ::-1]
        np.maximum(offset, least, out=offset, where=(~quoted & quoted[:, ::-1])[..., None, None])
    return Table(config, method, tuple(summaries), inventory, scores, offset, tolerance), guarded


def _score_grid(solutions: Sequence[Solution], error_bp: float, max_scores: int) -> Floats:
    """Halve each interval until every solution is nearly straight across it."""
    desk = solutions[0].desk
    scores = np.linspace(0, 1, _FIRST_INTERVALS + 1 if desk.score_matters else 2)
    for solution in solutions:
        ends = serve(solution, scores)
        if not np.abs(ends.values_bp[0]).max() < MAX_OFFSET_BP:
            raise SolveError(
                f"{desk.config.name} would quote over {MAX_OFFSET_BP} bp from the mid to shed "
                "inventory. Check the config's units; then lower inventory_limit, risk_aversion, "
                "terminal_penalty or flow_decay."
            )
        low, high = scores[:-1], scores[1:]
        left, right = ends.at(slice(-1)), ends.at(slice(1, None))
        while low.size:
            if scores.size > max_scores:
                raise SolveError(
                    f"the table of {desk.config.name} would pass the limit of 1 GB. Lower "
                    "inventory_limit, use rounder sizes, or narrow volatility_range_bp."
                )
            halfway = (low + high) / 2
            middle = serve(solution, halfway)
            bent = _bends(left, middle, right, error_bp) & (high - low > _NARROWEST_INTERVAL)
            scores = np.union1d(scores, halfway[bent])
            low, high = np.append(low[bent], halfway[bent]), np.append(halfway[bent], high[bent])
            left, right = left.at(bent).then(middle.at(bent)), middle.at(bent).then(right.at(bent))
    return scores


def _bends(left: Served, middle: Served, right: Served, error_bp: float) -> NDArray[np.bool_]:
    error = np.abs((left.values_bp + right.values_bp) / 2 - middle.values_bp).max(axis=0)
    kinked = ((left.guarded != middle.guarded) | (middle.guarded != right.guarded)).any(axis=0)
    allowed = np.where(kinked, max(KINK_ERROR_BP, error_bp), error_bp)
    return np.asarray((error > allowed).any(axis=(0, 1, 2)))
