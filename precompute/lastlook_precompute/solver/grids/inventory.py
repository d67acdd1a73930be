"""Functions of the inventory, held at some of the whole steps from zero to the limit.

V(q) = V(−q), so the grid starts at zero. A small grid holds every step, and is exact. On a large
one V is read by the cubic through the four nearest nodes, which are closest where V bends most.

A *stray* size is far below the next, such as 0.01 beside 1. The exact optimum prices it to steer
the position to where larger sizes just fit the limit. That price zigzags with the inventory, and
the ladder's order would drag every larger size with it. So V is then held at whole *lots* of the
larger sizes, and a node stands for the inventories within half a lot.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import Config
from lastlook.tables.table import Floats
from lastlook_precompute.solver.kept import kept

Steps = NDArray[np.int64]  # inventories, in the config's `inventory_step`

MAX_EXACT_WORK = 2e6  # rows times the square of the largest size's steps, as in a banded solve
OUTER_SLACK = 5  # times the usual error is allowed beyond half the limit, which is seldom reached
# A size is stray if the next is over this many times it, and it has under this share of the larger
# sizes' volume. More volume can move the position by lots.
_STRAY_RATIOS_AND_SHARES = ((20, 0.1), (9, 0.03))
_SAMPLED_ROWS = 80
_FIRST_GROWTH = 0.25  # an interval's width, as a share of its distance from zero
_FIRST_INTERVALS = 16  # at least
_OTHERS = np.array([[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]])  # of the four nodes of a cubic
_MAX_RATIO = 2.5  # between neighbouring widths; a cubic overshoots on less even nodes


class Stencil(NamedTuple):
    """How to read a function at some inventories: rows and their weights, by (point, ...)."""

    rows: NDArray[np.intp]
    weights: Floats  # with a last axis of 1, for the score

    def read(self, values: Floats) -> Floats:
        """From `values` by (row, score)."""
        if len(self.rows) == 1:
            return np.asarray(values.take(self.rows[0], axis=0))
        return np.asarray(np.einsum("i...,i...->...", self.weights, values.take(self.rows, axis=0)))


@dataclass(frozen=True, eq=False)
class InventoryGrid:
    steps: Steps  # rising from 0
    lot: int = 1  # in steps

    @staticmethod
    def first(config: Config) -> "InventoryGrid":
        """The exact grid if it is cheap to solve on, and otherwise a coarse one to refine."""
        lot = _lot_steps(config)
        end = config.inventory_steps // lot
        reach = min(config.size_steps[-1] // lot, end)
        if (config.has_even_axis or lot > 1) and end * reach**2 <= MAX_EXACT_WORK:
            return InventoryGrid._in_lots(config, np.arange(end + 1))
        return InventoryGrid.coarse(config)

    @staticmethod
    def coarse(config: Config) -> "InventoryGrid":
        """A few nodes, closest near zero. A short axis keeps every lot."""
        lot = _lot_steps(config)
        if (end := config.inventory_steps // lot) <= 4 * _FIRST_INTERVALS:
            return InventoryGrid._in_lots(config, np.arange(end + 1))
        typical = np.average(config.size_steps, weights=_volume(config)) / lot
        steps = [0.0]
        while (at := steps[-1]) < end:
            steps.append(at + max(2, min(_FIRST_GROWTH * max(at, typical), end / _FIRST_INTERVALS)))
        lots = np.unique(np.rint(np.array(steps) * end / at).astype(np.int64))
        return InventoryGrid._in_lots(config, lots)

    @staticmethod
    def _in_lots(config: Config, lots: Steps) -> "InventoryGrid":
        lot, end = _lot_steps(config), config.inventory_steps
        return InventoryGrid(np.append(lot * lots[lot * lots < end - lot / 2], end), lot)

    @staticmethod
    def for_sketch(config: Config, typical_inventory: float | None = None) -> "InventoryGrid":
        """The coarse grid, with twice as many nodes where the position usually is."""
        grid, usual_steps = InventoryGrid.coarse(config), config.inventory_steps / 4
        if typical_inventory:
            usual_steps = 2 * typical_inventory / config.inventory_step
        return grid.halved((grid.steps[:-1] < usual_steps) & (np.diff(grid.steps) >= 2 * grid.lot))

    @property
    def is_exact(self) -> bool:
        return bool(self.steps.size > self.steps[-1])

    @cached_property
    def sample(self) -> Steps:
        """Enough inventories to see how the controls bend in the score or the volatility."""
        stride = 1 if self.is_exact else -(-self.steps.size // _SAMPLED_ROWS)
        return np.union1d(self.steps[::stride], self.steps[-1])

    @kept(64)
    def at(self, steps: Steps) -> Stencil:
        distance = np.abs(steps)
        if self.is_exact:
            return Stencil(distance[None], np.ones((1, *steps.shape, 1)))
        nodes = np.append(-self.steps[1], self.steps)
        first = np.minimum(np.searchsorted(nodes, distance, "right") - 2, nodes.size - 4)
        places = np.add.outer(np.arange(4), first)
        gaps = (distance - nodes[places]).astype(np.float64)
        others = gaps[_OTHERS]  # Lagrange's formula
        weights = others.prod(axis=1) / (others - gaps[:, None]).prod(axis=1)
        return Stencil(np.abs(places - 1), weights[..., None])

    def error(self, values: Floats) -> Floats:
        """For each interval, about how far the cubics are from `values`, at the worst score."""
        nodes = np.append(-self.steps[2:0:-1], self.steps)
        differences = np.vstack([values[2:0:-1], values])
        for order in range(1, 5):
            differences = np.diff(differences, axis=0) / (nodes[order:] - nodes[:-order])[:, None]
        at_nodes = np.pad(np.abs(differences).max(axis=1), (0, 2), mode="edge")
        widths = np.diff(self.steps).astype(np.float64)
        return np.asarray(np.maximum(at_nodes[:-1], at_nodes[1:]) * widths**4 * 9 / 16)

    def halved(self, chosen: NDArray[np.bool_]) -> "InventoryGrid":
        """With the chosen intervals halved, and then any far wider than a neighbour."""
        steps = self.steps
        while chosen.any():
            unit = np.where(np.diff(steps) >= 2 * self.lot, self.lot, 1)
            steps = np.union1d(steps, ((steps[:-1] + steps[1:]) // (2 * unit) * unit)[chosen])
            widths = np.pad(np.diff(steps), 1, mode="edge")
            chosen = widths[1:-1] > _MAX_RATIO * np.minimum(widths[:-2], widths[2:])
        return InventoryGrid(steps, self.lot)


def _lot_steps(config: Config) -> int:
    """The step of the sizes above a stray one, or 1 if there is none."""
    sizes, volume, lot = config.size_steps, _volume(config), 1
    for rung, (stray, size) in enumerate(pairwise(sizes), 1):
        share = volume[:rung].sum() / volume[rung:].sum()
        if any(size > ratio * stray and share < most for ratio, most in _STRAY_RATIOS_AND_SHARES):
            lot = max(math.gcd(*sizes[rung:]), size // 4)
    return max(min(lot, config.inventory_steps // 4), 1)  # a cubic needs four nodes


def _volume(config: Config) -> Floats:
    """The millions a day that are asked for in each size, at the tightest prices."""
    flow = np.sum([tier.ladder.requests_per_day for tier in config.by_tier.values()], axis=0)
    return np.asarray(flow * config.sizes)


def narrowest_steps(config: Config) -> int:
    """The narrowest interval that refining an inventory axis may make."""
    return max(1, config.size_steps[0] // 8)
