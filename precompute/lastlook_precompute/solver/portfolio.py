"""Pairs that share one risk, after Barzykin, Bergault and Guéant, arXiv 2207.04100.

Let y be the exposures in millions of the home currency, and Σ their covariance. One million of
pair i adds wᵢ·uᵢ to y, where wᵢ is the base currency's rate and uᵢ the pair's legs. With V ≈ −y′Ay,

    A·M·A = γΣ/8,    M = Σᵢ wᵢ·Sᵢ·uᵢuᵢ′,    Sᵢ = the sum of H″(0) over pair i's sizes and tiers

Along pair i, V then has the curvature aᵢ = wᵢ·uᵢ′Auᵢ about the priced inventory uᵢ′Ay/aᵢ. A lone
pair has that curvature at the risk aversion 8·Sᵢ·aᵢ²/σᵢ², so its ordinary table serves.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lastlook.config import MAX_LIMIT_IN_SIZES, Config, model_key
from lastlook.errors import ConfigError
from lastlook.exposure import SharedRisk
from lastlook.portfolio_config import PortfolioConfig, currencies_of
from lastlook.portfolio_table import PairSummary, PortfolioSummary, PortfolioTable
from lastlook.table import Floats, Table
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.methods.tiers import earned, solve_capped, solve_free
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import convexity
from lastlook_precompute.solver.pair import can_unwind, solve_desk
from lastlook_precompute.solver.processes import Processes
from lastlook_precompute.solver.threads import one_blas_thread

_NEGLIGIBLE = 1e-9  # a weight this far below the largest is rounding error
_MAX_EXACT_STEPS = 120
_FAR_VOLATILITY_RATIO = 4 / 3
_CROWDED_SHARE = 0.4  # of a limit; a typical position above this meets the limit often


class Apart(NamedTuple):
    """What is needed from a pair solved with no regard to the others."""

    value: float  # bp·M of its base currency a day
    convexity: float  # S


def solve_portfolio(config: PortfolioConfig) -> tuple[PortfolioTable, list[str]]:
    """The pairs' tables, and the warnings about them."""
    lone = [config_apart(config, pair) for pair in config.pairs]
    with one_blas_thread(), Processes(len(lone)) as processes:
        apart = processes.map(_solve_apart, lone)
        curvature = _riccati(config, [each.convexity for each in apart])
        shared = [
            _sharing(config, pair, curvature, each.convexity)
            for pair, each in zip(config.pairs, apart, strict=True)
        ]
        desks, risks = zip(*shared, strict=True)
        solved, warnings = zip(*processes.map(solve_desk, desks), strict=True)
    tables = tuple(
        replace(table, shared_risk=risk) for table, risk in zip(solved, risks, strict=True)
    )
    advice = [
        f"in {table.config.name}, {sentence}"
        for table, alone, own in zip(tables, lone, warnings, strict=True)
        for sentence in (*own, *_doubts(config, table, alone))
    ]
    return PortfolioTable(config, tables, _summary(config, tables, lone, apart, curvature)), advice


def config_apart(config: PortfolioConfig, pair: Config) -> Config:
    """The pair alone, with the risk and the limit that its two currencies give it.

    Raises `ConfigError` if a currency's limit leaves the pair no room to trade.
    """
    rate, sizes = _base_rate(config, pair), pair.ladder.sizes
    limit, code = min(
        (round(currency.limit * currency.rate / rate, 6), code)
        for code, currency in config.currencies.items()
        if code in currencies_of(pair.name)
    )
    risk_ratio = (_implied_volatility_bp(config, pair) / pair.volatility_bp) ** 2
    if limit >= sizes[0]:
        alone = _with_risk(config, pair, config.risk_aversion * rate * risk_ratio, limit)
        if can_unwind(alone):
            return alone
    raise ConfigError(
        f"{config.name}: the limit of {code} allows a position of only {limit:g} million in "
        f"{pair.name}, whose largest size is {sizes[-1]:g}. Raise that limit, which is in millions "
        f"of {code}."
    )


def _solve_apart(alone: Config) -> Apart:
    alone = alone.replace(volatility_range_bp=None)
    desk = DeskModel(alone, alone.volatility_bp, is_sketch=True, start_grid=_coarse_grid(alone))
    tiers, total = solve_capped(solve_free(desk)), 0.0
    for tier in tiers:
        scores = np.array([tier.stationary_score])
        rejected = tier.desk.score_if_rejected(scores).item()
        jump = tier.by_inventory(rejected)[0] - tier.by_inventory(tier.stationary_score)[0]
        total += convexity(tier.desk, np.minimum(jump, 0.0), scores).sum()
    return Apart(earned(tiers), float(total))


def _coarse_grid(config: Config) -> InventoryGrid:
    """Few inventories, and twice as many near zero, where the position usually is."""
    grid = InventoryGrid.coarse(config)
    return grid.halved((4 * grid.steps[:-1] < grid.steps[-1]) & (np.diff(grid.steps) > 1))


def _riccati(config: PortfolioConfig, convexities: Sequence[float]) -> Floats:
    """A = M^(−½)·(M^½·γΣ/8·M^½)^½·M^(−½), the one positive solution."""

    def power(matrix: Floats, exponent: float) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        return np.asarray(vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T)

    legs = np.array([config.legs(pair) for pair in config.pairs])
    rates = np.array([_base_rate(config, pair) for pair in config.pairs])
    liquidity = legs.T * (rates * convexities) @ legs
    root, inverse_root = power(liquidity, 0.5), power(liquidity, -0.5)
    risk = config.risk_aversion * config.covariance / 8
    return inverse_root @ power(root @ risk @ root, 0.5) @ inverse_root


def _sharing(
    config: PortfolioConfig, pair: Config, curvature: Floats, convexity: float
) -> tuple[DeskModel, SharedRisk]:
    """The problem that gives a pair's table, and where in that table to read an exposure."""
    legs = config.legs(pair)
    pull = legs @ curvature
    pull[np.abs(pull) < _NEGLIGIBLE * np.abs(pull).max()] = 0.0
    own_curvature = _base_rate(config, pair) * float(pull @ legs)
    weights = pull * config.rates / own_curvature
    # The axis reaches the largest priced inventory that the limits allow. With one currency that
    # is the limit itself, which may fall between two nodes as it does for a lone pair.
    limits = [currency.limit for currency in config.currencies.values()]
    reach = round(float(np.abs(weights) @ limits), 6)
    if is_linked := np.count_nonzero(weights) > 1:
        reach = round(math.ceil(reach / pair.inventory_step) * pair.inventory_step, 6)
    risk_aversion = 8 * convexity * (own_curvature / pair.volatility_bp) ** 2
    pair = _with_risk(config, pair, risk_aversion, reach)
    # Most of a long axis is reached only with every currency near its limit, and needs few nodes.
    grid = _coarse_grid(pair) if is_linked and pair.inventory_steps > _MAX_EXACT_STEPS else None
    risk = config.shared_risk(pair, dict(zip(config.currencies, weights, strict=True)))
    return DeskModel(pair, pair.volatility_bp, start_grid=grid), risk


def _with_risk(config: PortfolioConfig, pair: Config, risk_aversion: float, limit: float) -> Config:
    if limit > MAX_LIMIT_IN_SIZES * min(pair.ladder.sizes[0], 1):
        raise ConfigError(
            f"{config.name}: the currencies' limits allow a position of {limit:g} million in "
            f"{pair.name}, which is too many times its smallest size. Give each limit in millions."
        )
    # Rounding error would otherwise make an independent pair differ from the same pair alone.
    return pair.replace(risk_aversion=float(f"{risk_aversion:.10g}"), inventory_limit=limit)


def _summary(
    config: PortfolioConfig,
    tables: Sequence[Table],
    lone: Sequence[Config],
    apart: Sequence[Apart],
    curvature: Floats,
) -> PortfolioSummary:
    """At zero exposure the equation's gain is the sum of the pairs' terms, so their values add."""
    pairs = {}
    for table, alone, solved in zip(tables, lone, apart, strict=True):
        own, rate, value = table.config, _base_rate(config, alone), table.summary.value
        value_apart = value if own == alone else solved.value
        pairs[model_key(own.name)] = PairSummary(
            rate * value, rate * value_apart, own.risk_aversion, own.inventory_limit
        )
    return PortfolioSummary(
        sum(pair.value for pair in pairs.values()),
        sum(pair.value_apart for pair in pairs.values()),
        pairs,
        tuple(map(tuple, curvature.tolist())),
    )


def _doubts(config: PortfolioConfig, table: Table, alone: Config) -> Iterator[str]:
    own_bp, implied_bp = alone.volatility_bp, _implied_volatility_bp(config, alone)
    if max(own_bp / implied_bp, implied_bp / own_bp) > _FAR_VOLATILITY_RATIO:
        yield (
            f"volatility_bp = {own_bp:g} is far from the {implied_bp:.3g} that its currencies "
            "imply. The pair's own sets its marks, and the currencies' set its risk. Check both, "
            "and the correlations."
        )
    typical, limit = table.summary.typical_inventory or 0.0, alone.inventory_limit
    if typical > _CROWDED_SHARE * limit and table.config.inventory_limit > limit:
        yield (
            f"the position is typically {typical:.3g} M, and a currency's limit allows {limit:g} "
            "M. Quotes do not skew further as a limit nears, so it will often stop them, and the "
            "value overstates what is earned. Raise the limits or risk_aversion."
        )


def _base_rate(config: PortfolioConfig, pair: Config) -> float:
    return config.rate(currencies_of(pair.name)[0])


def _implied_volatility_bp(config: PortfolioConfig, pair: Config) -> float:
    legs = config.legs(pair)
    return math.sqrt(legs @ config.covariance @ legs)
