"""The spread guard. The model's clients do not arbitrage a crossed quote, but real ones do."""

import numpy as np
from numpy.typing import NDArray

from lastlook.table import Floats
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.hamiltonian import Controls


def guard(desk: Desk, controls: Controls) -> tuple[Controls, NDArray[np.bool_]]:
    """Widen both sides equally to the least spread, redo the tolerance there, and floor it at 0.

    Also gives where it widened and where it floored, by (2, size, side, inventory, score).
    """
    offset, tolerance, edge = controls
    quoted = desk.quoted[:, :, : offset.shape[2]]
    two_sided = quoted.all(axis=1, keepdims=True)
    shortfall = desk.config.min_spread_bp - offset.sum(axis=1, keepdims=True)
    widened = np.broadcast_to(two_sided & (shortfall > 0), offset.shape)
    if widened.any():
        widening = np.where(widened, shortfall / 2, 0.0)
        offset, edge = offset + widening, edge + widening
        mean, sd = desk.clients.mark_mean_bp(offset), desk.clients.mark_sd_bp
        tolerance = np.where(widened, desk.protocol.best_tolerance(edge, mean, sd), tolerance)
    floored = quoted & (tolerance < 0)
    tolerance = np.broadcast_to(np.maximum(tolerance, 0.0), offset.shape)
    return Controls(offset, tolerance, edge), np.array([widened, floored])


def describe_guard(desk: Desk, scores: Floats, acted: NDArray[np.bool_]) -> list[str]:
    """A sentence for each thing that the guard did, naming the states."""
    deeds = (
        f"widened the spread to min_spread_bp = {desk.config.min_spread_bp:g}",
        "raised the tolerance to 0",
    )
    sentences = []
    for deed, cells in zip(deeds, acted, strict=True):
        if cells.any():
            rungs, _, rows, nodes = np.nonzero(cells)
            sizes = ", ".join(f"{desk.config.ladder.sizes[rung]:g}" for rung in np.unique(rungs))
            sentences.append(
                f"the spread guard {deed} for size {sizes}, at inventories (long or short) from "
                f"{desk.inventory[rows.min()]:g} to {desk.inventory[rows.max()]:g} and scores "
                f"from {scores[nodes.min()]:.2f} to {scores[nodes.max()]:.2f}."
            )
    return sentences
