"""The guard: limits on the quotes that the model does not know of, applied after solving.

The model's clients never arbitrage a crossed quote or a price through the mid, and never ask for a
larger size to get a better price. Real clients do. The guard only ever widens a quote.
"""

from enum import IntEnum
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats, inventory_at
from lastlook_precompute.solver.grids.inventory import Steps
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.search import Controls

Acted = NDArray[np.bool_]  # where each rule acted, by (Rule, size, side, inventory, score)


class Rule(IntEnum):
    MIN_SPREAD = 0
    MIN_OFFSET = 1
    LADDER_ORDER = 2  # no size gets a better price than a smaller one
    ZERO_TOLERANCE = 3


def guard(
    desk: DeskModel, controls: Controls, steps: Steps, in_order: bool = True
) -> tuple[Controls, Acted]:
    """Widen the offsets until every rule holds, and recompute the tolerance at each wider offset.

    Each rule is a linear inequality, so it also holds between the nodes of a table.
    """
    optimal, tolerance, edge = controls
    quoted = desk.quoted(steps)
    spread_out = optimal + _spread_widening(desk, optimal) * quoted.all(axis=1, keepdims=True)
    off_the_mid = np.maximum(spread_out, desk.min_offset_bp)
    offset = off_the_mid.copy()
    for smaller, larger in pairwise(offset) if in_order else ():  # `accumulate` is slower
        np.maximum(smaller, larger, out=larger)
    edge, tolerance = edge + (offset - optimal), tolerance + np.zeros(offset.shape)
    if (widened := quoted & (offset > optimal)).any():
        tolerance[widened] = desk.search.best_tolerance(Controls(offset, tolerance, edge), widened)
    acted = [spread_out > optimal, off_the_mid > spread_out, offset > off_the_mid, tolerance < 0]
    return Controls(offset, np.maximum(tolerance, 0.0), edge), quoted & np.array(acted)


def _spread_widening(desk: DeskModel, offset_bp: Floats) -> Floats:
    """The least to add to both sides for `min_spread_bp`, given that `min_offset_bp` adds too."""
    least_bp = desk.config.min_spread_bp
    shared_equally = (least_bp - offset_bp.sum(axis=1, keepdims=True)) / 2
    one_side_held = least_bp - desk.min_offset_bp - offset_bp.max(axis=1, keepdims=True)
    return np.asarray(np.maximum(np.minimum(shared_equally, one_side_held), 0.0))


def describe_guard(desk: DeskModel, steps: Steps, scores: Floats, acted: Acted) -> list[str]:
    """A sentence naming the states in which the spread was widened, and one for the tolerance."""
    actions = {
        Rule.MIN_SPREAD: f"widened the spread to min_spread_bp = {desk.config.min_spread_bp:g}",
        Rule.ZERO_TOLERANCE: "raised the tolerance to 0",
    }
    inventory, sentences = inventory_at(desk.config, steps), []
    for rule, action in actions.items():
        if acted[rule].any():
            rungs, _, rows, nodes = np.nonzero(acted[rule])
            sizes = ", ".join(f"{desk.config.ladder.sizes[rung]:g}" for rung in np.unique(rungs))
            sentences.append(
                f"the spread guard {action} for size {sizes}, at inventories (long or short) from "
                f"{inventory[rows.min()]:g} to {inventory[rows.max()]:g} and scores "
                f"from {scores[nodes.min()]:.2f} to {scores[nodes.max()]:.2f}."
            )
    return sentences
