"""From a config to a table, for one pair or for a portfolio."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any, overload

from lastlook.config.file import load_any
from lastlook.config.model import Config
from lastlook.config.portfolio import PortfolioConfig
from lastlook.config.variant import check_variant_name
from lastlook.errors import ConfigError
from lastlook.tables.group import AnyTable, PortfolioTable, as_variant
from lastlook.tables.table import Table
from lastlook.text.files import StrPath
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import check_solvable, solve_desk
from lastlook_precompute.solver.portfolio import config_apart, solve_portfolio
from lastlook_precompute.solver.results.portfolio_advice import portfolio_advice
from lastlook_precompute.solver.results.summary import Method

log = logging.getLogger(__name__)


@overload
def solve(config: Config, method: Method = "exact", *, variant: str | None = None) -> Table: ...
@overload
def solve(
    config: PortfolioConfig, method: Method = "exact", *, variant: str | None = None
) -> PortfolioTable: ...
@overload
def solve(
    config: StrPath | Mapping[str, Any], method: Method = "exact", *, variant: str | None = None
) -> Any: ...
def solve(
    config: StrPath | Mapping[str, Any] | Config | PortfolioConfig,
    method: Method = "exact",
    *,
    variant: str | None = None,
) -> AnyTable:
    """Solve a model for its quotes and tolerances.

    Args:
        config: the path of a TOML file, a dict of the same keys, or a config object. It describes
            one pair, or a portfolio of pairs.
        method: "exact" solves the HJB equation. "adiabatic" is the paper's approximation, for
            one pair only.
        variant: a name, to make a second table that a trial can set against the one being served.

    Returns a `Table` for one pair, and a `PortfolioTable` for a portfolio. Warnings go to the
    `logging` module. Raises `ConfigError` for a wrong config, and `SolveError` rather than return
    a table that has not converged.

        table = lastlook.solve("examples/EURUSD.toml")
        table.summary.spread_bp
        table.save("tables/EURUSD.npz")
    """
    if method not in ("exact", "adiabatic"):
        raise ConfigError(f'method must be "exact" or "adiabatic", not {method!r}')
    if variant is not None:
        check_variant_name(variant)
    config = load_any(config)
    check(config, method, source=config.name)
    if isinstance(config, Config):
        table = _warned(*solve_desk(DeskModel.of(config), method))
    else:
        solved = solve_portfolio(config)
        table = _warned(solved.table, portfolio_advice(solved))
    return as_variant(table, variant) if variant else table


def _warned(table: AnyTable, advice: Iterable[str]) -> AnyTable:
    for sentence in advice:
        log.warning("%s: %s", table.config.name, sentence)
    return table


def check(config: Config | PortfolioConfig, method: str, source: str) -> None:
    """Raise `ConfigError`, naming the `source`, for what can be seen to fail without solving."""
    if isinstance(config, Config):
        check_solvable(config, method, source)
    elif method != "exact":
        raise ConfigError(f"{source}: a portfolio needs --method exact.")
    else:
        for pair in config.pairs:
            config_apart(config, pair)
