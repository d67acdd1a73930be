"""Filling a table from a desk solved at each of its volatilities."""

from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import Config
from lastlook.errors import SolveError
from lastlook.tables.archive import MAX_TABLE_BYTES
from lastlook.tables.table import ASK, BID, Cells, Floats, Table, inventory_at, quoted_cells
from lastlook_precompute.solver.grids.inventory import Steps
from lastlook_precompute.solver.methods.exact import progress
from lastlook_precompute.solver.methods.solution import ExactSolution, Solution
from lastlook_precompute.solver.model.guard import Acted, Rule, describe_guard
from lastlook_precompute.solver.results.summary import Solved, as_served
from lastlook_precompute.solver.tabulation import axes

_AXIS_STEP_BP = 2**-15
_CELLS_AT_ONCE = 500_000
_MAX_EVEN_BYTES = 50_000_000  # of a table that holds more inventories than were solved for


def tabulate(
    config: Config, solved: Sequence[Solved], method: str
) -> tuple[Table, list[list[str]]]:
    """The table from solutions at rising volatilities, and for each tier what the guard did."""
    progress.info("filling the table of %s", config.name)
    config = as_served(config, solved)
    tiers = list(zip(*(each.tiers for each in solved), strict=True))
    first = tiers[0][0]
    is_alone = len(solved) == len(tiers) == 1 and first.grid.is_exact and method == "exact"
    is_precise = is_alone and first.desk.clients.marks.has_one_peak
    error_bp = axes.FINE_ERROR_BP if is_precise else axes.SCORE_ERROR_BP
    if len(solved) > 1:
        error_bp = axes.AXIS_SCORE_ERROR_BP
    # How many pairs of an inventory and a score fit in a file.
    room = int(0.99 * MAX_TABLE_BYTES) // (32 * len(config.ladder.sizes) * len(solved))
    scores = [axes.score_axis(tier, error_bp, room // first.grid.steps.size) for tier in tiers]
    room //= sum(axis.size + 1 for axis in scores)
    even_room = room if first.grid.is_exact else room * _MAX_EVEN_BYTES // MAX_TABLE_BYTES
    if config.has_even_axis and 2 * config.inventory_steps < even_room:
        steps = np.arange(config.inventory_steps + 1)
    elif 2 * (steps := axes.inventory_axis(tiers)).size > room:
        raise SolveError(
            f"the table of {config.name} would pass the limit of 1 GB. Narrow "
            "volatility_range_bp, lower max_priced_score, or use fewer sizes or tiers."
        )
    inventory = inventory_at(config, np.append(-steps[:0:-1], steps))
    filled = [_fill(tier, steps, inventory, axis) for tier, axis in zip(tiers, scores, strict=True)]
    hedges = None
    if config.hedging:
        hedgers = cast(Sequence[ExactSolution], tiers[0])
        selling = np.transpose([hedger.hedge_millions_per_minute(steps) for hedger in hedgers])
        hedges = np.vstack([selling[:0:-1], 0.0 - selling])
    summaries = tuple(each.summary for each in solved)
    table = Table(config, method, summaries, inventory, tuple(cells for cells, _ in filled), hedges)
    return table, [sentences for _, sentences in filled]


def _fill(
    solutions: Sequence[Solution], steps: Steps, inventory: Floats, priced: Floats
) -> tuple[Cells, list[str]]:
    """One tier's cells. The bid when short is the ask when long."""
    desk = solutions[0].desk
    quoted, scores = quoted_cells(desk.config, inventory), np.union1d(priced, 1.0)
    shape = (*quoted.shape, scores.size, len(solutions))
    offset, tolerance = np.empty(shape, order="F"), np.empty(shape, order="F")
    if not desk.rejects:
        tolerance.fill(np.inf)
    stride = max(1, _CELLS_AT_ONCE // (len(Rule) * quoted.size // 2))
    ends = [max(count, 1) for count in quoted[:, BID].sum(axis=1)]

    def fill_layer(layer: int) -> Acted:
        guarded = []
        for start in range(0, priced.size, stride):
            some = slice(start, min(start + stride, priced.size))
            served = axes.serve(solutions[layer], priced[some], steps)
            guarded.append(served.guarded)
            for out, half in zip((offset, tolerance), served.values_bp, strict=False):
                bid = np.concatenate([half[:, ASK, :0:-1], half[:, BID]], axis=1)
                for rung, end in enumerate(ends):
                    bid[rung, end:] = bid[rung, end - 1]
                if out is offset:
                    _guard_unquoted(bid, quoted[:, BID], desk.config.min_spread_bp)
                stored = _in_single_precision(bid) if len(solutions) > 1 else bid
                out[:, BID, :, some, layer], out[:, ASK, :, some, layer] = stored, stored[:, ::-1]
        return np.concatenate(guarded, axis=-1)

    guarded = reduce(np.logical_or, map(fill_layer, range(len(solutions))))
    for out in (offset, tolerance):
        out[:, :, :, priced.size :] = out[:, :, :, priced.size - 1, None]
    return Cells(scores, offset, tolerance), describe_guard(desk, steps, priced, guarded)


def _in_single_precision(values: Floats) -> NDArray[np.float32]:
    """With few enough digits to compress well, and rounded up, so that the guard's rules hold."""
    values = np.ceil(values / _AXIS_STEP_BP) * _AXIS_STEP_BP
    single = values.astype(np.float32)
    return np.nextafter(single, np.float32(np.inf), out=single, where=single < values)


def _guard_unquoted(bid_bp: Floats, quoted: NDArray[np.bool_], min_spread_bp: float) -> None:
    """Widen the bids that are not quoted, by (size, inventory, score), until the guard holds.

    Lookup still reads them beside a limit that falls between two nodes.
    """
    for rung, is_quoted in enumerate(quoted):
        rows = np.flatnonzero(~is_quoted & is_quoted[::-1])
        least_bp = min_spread_bp - bid_bp[rung, -1 - rows]  # that bid is the ask here
        bid_bp[rung, rows] = np.maximum(bid_bp[rung, rows], least_bp)
        if rung:
            np.maximum(bid_bp[rung], bid_bp[rung - 1], out=bid_bp[rung])
