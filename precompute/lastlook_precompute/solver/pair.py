"""From one pair's config to its table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lastlook.config.model import Config
from lastlook.errors import ConfigError
from lastlook.tables.table import Table
from lastlook_precompute.solver.methods.adiabatic import not_covered
from lastlook_precompute.solver.methods.exact import shortfalls
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.results.advice import costly_order, doubts
from lastlook_precompute.solver.results.summary import Method, Solved, solve_one
from lastlook_precompute.solver.tabulation import volatility_axis
from lastlook_precompute.solver.tabulation.cells import tabulate
from lastlook_precompute.solver.threads import one_blas_thread

_MAX_CHECKED_STEPS = 100_000


def solve_fixed_tolerance(config: Config, tolerance_bp: float) -> Table:
    """The best quotes for a desk that uses one tolerance everywhere, whatever its cap."""
    desk = DeskModel.of(config.replace(max_reject_rate=None))
    return solve_desk(replace(desk, tolerance_bp=tolerance_bp))[0]


def solve_desk(desk: DeskModel, method: Method = "exact") -> tuple[Table, list[str]]:
    """The table, and the warnings about it."""
    check_solvable(desk.config, method, source=desk.config.name)
    with one_blas_thread():
        if desk.config.volatility_range_bp:
            solved = volatility_axis.span(desk, method)
        else:
            solved = [solve_one(desk, method)]
        return tabulate_and_advise(desk.config, solved, method)


def tabulate_and_advise(
    config: Config, solved: Sequence[Solved], method: Method
) -> tuple[Table, list[str]]:
    table, guarding = tabulate(config, solved, method)
    advice = []
    for place, (name, tier) in enumerate(table.by_tier.items()):
        exact = [s for each in solved if isinstance(s := each.tiers[place], ExactSolution)]
        sentences = (*guarding[place], *shortfalls(exact), *costly_order(exact), *doubts(tier))
        advice += [line if name is None else f"in the tier {name}, {line}" for line in sentences]
    return table, advice


def check_solvable(config: Config, method: str, source: str) -> None:
    """Refuse what can be seen to fail without solving."""
    if method == "adiabatic" and (reason := not_covered(config)):
        raise ConfigError(f"{source}: {reason}")
    if not can_unwind(config):
        raise ConfigError(
            f"{source}: inventory_limit = {config.inventory_limit:g} leaves inventories that the "
            "sizes cannot trade back to zero. Raise it to the largest size."
        )


def can_unwind(config: Config) -> bool:
    """Whether trades within the limit lead from every inventory back to zero."""
    fits = config.ladder.sizes[-1] <= config.inventory_limit
    if fits or config.inventory_steps > _MAX_CHECKED_STEPS:
        return True
    count = 2 * config.inventory_steps + 1
    rows = [np.arange(count - size) for size in config.size_steps]
    before = np.concatenate(rows)
    after = before + np.repeat(config.size_steps, [len(each) for each in rows])
    graph = coo_array((np.ones(before.size), (before, after)), shape=(count, count))
    return bool(connected_components(graph, directed=False)[0] == 1)
