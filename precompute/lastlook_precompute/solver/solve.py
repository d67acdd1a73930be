"""From a config to a table."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any, Literal

import msgspec
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from threadpoolctl import ThreadpoolController

from lastlook.config import Config
from lastlook.config_file import load_config, parse_config
from lastlook.errors import ConfigError
from lastlook.files import StrPath
from lastlook.policy import Policy
from lastlook.table import BID, Summary, Table
from lastlook_precompute.solver.adiabatic import not_covered, solve_adiabatic
from lastlook_precompute.solver.cap import earned_value, meet_cap
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.exact import ExactSolution, solve_exact
from lastlook_precompute.solver.guard import describe_guard, guard
from lastlook_precompute.solver.hamiltonian import outcome_under
from lastlook_precompute.solver.protocols import FixedTolerance
from lastlook_precompute.solver.tabulation import volatility_axis
from lastlook_precompute.solver.tabulation.cells import SMOOTH_ERROR_BP, Solution, tabulate

Method = Literal["exact", "adiabatic"]

log = logging.getLogger(__name__)


def solve(config: StrPath | Mapping[str, Any] | Config, method: Method = "exact") -> Table:
    """Solve a model, given as a TOML file's path or as a dict of the same keys.

    Raises `ConfigError` for a wrong config, and `SolveError` rather than return a table that has
    not converged. Warnings go to the `logging` module.
    """
    if method not in ("exact", "adiabatic"):
        raise ConfigError(f'method must be "exact" or "adiabatic", not {method!r}')
    if isinstance(config, Mapping):
        config = parse_config({"name": "model", **config})
    elif not isinstance(config, Config):
        config = load_config(config)
    table, advice = solve_desk(Desk.of(config), method)
    for sentence in advice:
        log.warning("%s: %s", config.name, sentence)
    return table


def solve_fixed_tolerance(config: Config, tolerance_bp: float) -> Table:
    """The best quotes for a desk that uses one tolerance everywhere, whatever its cap."""
    desk = Desk.of(config.replace(max_reject_rate=None))
    return solve_desk(replace(desk, protocol=FixedTolerance(desk.protocol, tolerance_bp)))[0]


def solve_desk(desk: Desk, method: Method = "exact") -> tuple[Table, list[str]]:
    """The table, and what its user should know about it."""
    check_solvable(desk.config, method, source=desk.config.name)

    def solve_at(volatility_bp: float) -> tuple[Solution, Summary]:
        return solve_one(replace(desk, volatility_bp=volatility_bp), method)

    with one_blas_thread():
        if desk.config.volatility_range_bp:
            solved = volatility_axis.span(desk.config, solve_at)
        else:
            solved = [solve_at(desk.volatility_bp)]
        solutions, summaries = map(list, zip(*solved, strict=True))
        exact_in_score = method == "exact" and len(solved) == 1
        error_bp = SMOOTH_ERROR_BP if exact_in_score else volatility_axis.SCORE_ERROR_BP
        table, guarded = tabulate(solutions, summaries, method, error_bp)
    return table, [*describe_guard(desk, table.score, guarded), *_doubts(table)]


def solve_one(desk: Desk, method: Method = "exact") -> tuple[Solution, Summary]:
    """Solve at the desk's own volatility, within its cap."""
    if method == "adiabatic":
        approximate = solve_adiabatic(desk)
        return approximate, _summarise(approximate)
    free = solve_exact(desk)
    capped = _capped(free)
    value = earned_value(capped)
    return capped, msgspec.structs.replace(
        _summarise(capped),
        value=value,
        cap_cost=free.value_at(capped.stationary_score) - value,
        guard_cost=capped.guard_cost,
    )


def _capped(free: ExactSolution) -> ExactSolution:
    config = free.desk.config
    if config.max_reject_rate is None:
        return free
    margin = volatility_axis.CAP_MARGIN if config.volatility_range_bp else 0.0
    return meet_cap(free, config.max_reject_rate * (1 - margin))


def _summarise(solution: Solution) -> Summary:
    desk, headline = solution.desk, (0, BID, 0, 0)
    controls, _ = guard(desk, solution.controls(np.array([solution.stationary_score])))
    return Summary(
        volatility_bp=desk.volatility_bp,
        spread_bp=2 * float(controls.offset_bp[headline]),
        tolerance_bp=float(controls.tolerance_bp[headline]) if desk.rejects else None,
        reject_probability=1 - float(outcome_under(desk, controls).accept_probability[headline]),
        stationary_score=solution.stationary_score,
        value=solution.value,
        reject_rate=solution.reject_rate,
        shadow_price=desk.shadow_price,
    )


def check_solvable(config: Config, method: str, source: str) -> None:
    """Refuse what can be seen to fail without solving."""
    if method == "adiabatic" and (reason := not_covered(config)):
        raise ConfigError(f"{source}: {reason}")
    if config.ladder.sizes[-1] <= config.inventory_limit:
        return
    count = 2 * config.inventory_steps + 1
    trades = [(row, row + size) for size in config.size_steps for row in range(count - size)]
    graph = coo_array((np.ones(len(trades)), tuple(np.transpose(trades))), shape=(count, count))
    if connected_components(graph, directed=False)[0] > 1:
        raise ConfigError(
            f"{source}: inventory_limit = {config.inventory_limit:g} leaves inventories that the "
            "sizes cannot trade back to zero. Raise it to the largest size."
        )


def _doubts(table: Table) -> Iterator[str]:
    config, summary = table.config, table.summary
    ladder = Policy(table).quote(1e5 * config.tick, 0, summary.stationary_score).levels
    bids = [(level.size, level.bid.offset_bp) for level in ladder if level.bid]
    for (smaller, its_bp), (larger, tighter_bp) in pairwise(bids):
        if tighter_bp < its_bp - 1e-6:
            yield (
                f"size {larger:g} is priced better than size {smaller:g} ({tighter_bp:.3f} bp "
                f"from the mid against {its_bp:.3f}). Check that price_sensitivity falls, and "
                "toxicity_bp rises, with size."
            )
    if (widest := max(table.offset_bp.max(), -table.offset_bp.min())) > config.max_slippage_bp:
        yield (
            f"some quotes are {widest:.0f} bp from the mid, so a request that hits them is "
            "rejected as off_market. Raise max_slippage_bp, or lower inventory_limit."
        )


def one_blas_thread() -> AbstractContextManager[object]:
    """The matrices are too narrow for BLAS threads, which only get in each other's way."""
    limiter: AbstractContextManager[object] = _thread_pools().limit(limits=1, user_api="blas")
    return limiter


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
