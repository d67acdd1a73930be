"""The policies that a table is compared with, each with the best quotes that its rule allows."""

from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from lastlook.config import SECONDS_PER_DAY, Config
from lastlook.table import BID, Floats, Summary, Table
from lastlook_precompute.simulate.market import Requesters
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.solve import solve_desk, solve_fixed_tolerance

_GRID_POINTS = 10
_TIE = 1e-6  # of the value


def solve_rivals(config: Config, tolerance_bp: float, trailing_bp: Floats) -> tuple[Table, Table]:
    """Firm quotes and a fixed tolerance, over as much of the volatility axis as will be read."""
    if bounds := config.volatility_range_bp:
        read_bp = np.clip(trailing_bp, bounds[0], bounds[1])
        if read_bp.min() < read_bp.max():
            config = config.replace(volatility_range_bp=(read_bp.min(), read_bp.max()))
    firm, _ = solve_desk(Desk.of(config.replace(protocol="firm", max_reject_rate=None)))
    return firm, solve_fixed_tolerance(config, tolerance_bp)


def best_fixed_tolerance(table: Table, file_volatility_bp: float) -> float:
    """The one tolerance that earns most in the table's model, within any cap on the reject rate.

    Tuning it on the replay would give it a foresight that the table lacks. So it knows what the
    table knows: the model, and the file's volatility only if the table has an axis to follow it.
    """
    nodes_bp = table.volatility_bp
    volatility_bp = float(np.clip(file_volatility_bp, nodes_bp[0], nodes_bp[-1]))
    config = table.config.replace(volatility_bp=volatility_bp, volatility_range_bp=None)
    own_bp = _mean_tolerance_bp(table, int(np.abs(nodes_bp - volatility_bp).argmin()))

    @cache
    def solved(tolerance_bp: float) -> Summary:
        return solve_fixed_tolerance(config, tolerance_bp).summary

    mark_std_bp = volatility_bp * (max(config.ladder.latency_ms) / 1000 / SECONDS_PER_DAY) ** 0.5
    low, high = 0.0, max(2 * own_bp, 2 * max(config.ladder.toxicity_bp) + 8 * mark_std_bp)
    if (cap := config.max_reject_rate) is not None and solved(low).reject_rate > cap:
        while solved(high).reject_rate > cap:
            high *= 2
        low = brentq(lambda bp: solved(bp).reject_rate - cap, low, high, xtol=1e-5) + 1e-5

    # The value is flat once nothing is rejected, which would mislead a search without a grid.
    grid = (low + (high - low) * np.linspace(0, 1, _GRID_POINTS) ** 1.5).tolist()
    peak = int(np.argmax([solved(tolerance_bp).value for tolerance_bp in grid]))
    bounds = grid[max(peak - 1, 0)], grid[min(peak + 1, _GRID_POINTS - 1)]
    search = minimize_scalar(lambda bp: -solved(bp).value, bounds=bounds, options={"xatol": 2e-3})
    best_bp: float = max(grid[peak], float(search.x), key=lambda bp: solved(bp).value)
    # In a calm model every wide tolerance earns the same, and the table's mean is the fair pick.
    best = solved(best_bp).value
    tied = own_bp >= low and solved(own_bp).value >= best - _TIE * abs(best)
    return own_bp if tied else best_bp


def _mean_tolerance_bp(table: Table, node: int) -> float:
    """Over the sizes by volume, with no inventory and a score of 0."""
    config = table.config
    flat = np.s_[:, BID, config.inventory_steps, 0, node]
    demand = Requesters(config).intensity(np.arange(len(table.quoted)), table.offset_bp[flat], 0.0)
    volume = demand * config.ladder.sizes * table.quoted[:, BID, config.inventory_steps]
    return float(np.average(table.tolerance_bp[flat], weights=volume + 1e-200))
