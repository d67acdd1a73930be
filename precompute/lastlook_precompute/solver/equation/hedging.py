"""Hedging in the interbank market, after Barzykin, Bergault and Guéant, arXiv 2106.06974.

Selling v millions a day from a long position q costs φv + ψv², and marks q down by k for each
million. With lots of h, the equation gains x₊²/(4ψ), at v = x₊/(2ψ), where

    x = [V(q − h) − V(q)]/h − kq − φ

Only hedges toward zero are allowed. Otherwise a long desk in a calm market buys to lift the price.
"""

import numpy as np

from lastlook.config.model import MINUTES_PER_DAY, Config
from lastlook.tables.table import Floats, inventory_at
from lastlook_precompute.solver.grids.inventory import InventoryGrid, Steps


class Hedger:
    """The best hedge rate at some inventories of zero or more. Arrays are by (inventory, score)."""

    def __init__(self, config: Config, grid: InventoryGrid, steps: Steps) -> None:
        assert config.hedging
        lot_steps = np.clip(steps, 1, config.hedge_steps)
        self.lot = inventory_at(config, lot_steps)[:, None]
        self.before, self.after = grid.at(steps), grid.at(steps - lot_steps)
        self.impact = config.hedging.temporary_impact_bp / MINUTES_PER_DAY  # ψ
        markdown = config.hedging.permanent_impact_bp * inventory_at(config, steps)
        self.cost_bp = np.where(steps, config.hedging.cost_bp + markdown, np.inf)[:, None]

    def millions_per_day(self, value: Floats) -> Floats:
        relief_bp = (self.after.read(value) - self.before.read(value)) / self.lot
        return np.asarray(np.maximum(relief_bp - self.cost_bp, 0.0) / (2 * self.impact))
