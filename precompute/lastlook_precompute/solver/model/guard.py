"""The spread guard. The model's clients do not arbitrage a crossed quote, but real ones do."""

import numpy as np
from numpy.typing import NDArray

from lastlook.table import Floats, inventory_at
from lastlook_precompute.solver.grids.inventory import Steps
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.search import Controls


def guard(desk: DeskModel, controls: Controls, steps: Steps) -> tuple[Controls, NDArray[np.bool_]]:
    """Widen both sides equally to the least spread, redo the tolerance there, and floor it at 0.

    Also gives where it widened and where it floored, by (2, size, side, inventory, score).
    """
    offset, tolerance, edge = controls
    quoted = desk.quoted(steps)
    two_sided = quoted.all(axis=1, keepdims=True)
    shortfall = desk.config.min_spread_bp - offset.sum(axis=1, keepdims=True)
    widened = np.broadcast_to(two_sided & (shortfall > 0), offset.shape)
    if widened.any():
        widening = np.where(widened, shortfall / 2, 0.0)
        offset, edge = offset + widening, edge + widening
        tolerance = np.broadcast_to(tolerance, offset.shape).copy()
        tolerance[widened] = desk.search.best_tolerance(Controls(offset, tolerance, edge), widened)
    floored = quoted & (tolerance < 0)
    tolerance = np.broadcast_to(np.maximum(tolerance, 0.0), offset.shape)
    return Controls(offset, tolerance, edge), np.array([widened, floored])


def describe_guard(
    desk: DeskModel, steps: Steps, scores: Floats, acted: NDArray[np.bool_]
) -> list[str]:
    """A sentence for each thing that the guard did, naming the states."""
    deeds = (
        f"widened the spread to min_spread_bp = {desk.config.min_spread_bp:g}",
        "raised the tolerance to 0",
    )
    inventory, sentences = inventory_at(desk.config, steps), []
    for deed, cells in zip(deeds, acted, strict=True):
        if cells.any():
            rungs, _, rows, nodes = np.nonzero(cells)
            sizes = ", ".join(f"{desk.config.ladder.sizes[rung]:g}" for rung in np.unique(rungs))
            sentences.append(
                f"the spread guard {deed} for size {sizes}, at inventories (long or short) from "
                f"{inventory[rows.min()]:g} to {inventory[rows.max()]:g} and scores "
                f"from {scores[nodes.min()]:.2f} to {scores[nodes.max()]:.2f}."
            )
    return sentences
