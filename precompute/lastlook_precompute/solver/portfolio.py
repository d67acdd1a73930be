"""Pairs that share one risk, after Barzykin, Bergault and Guéant, arXiv 2207.04100.

Let y be the exposures in millions of the home currency, and Σ their covariance. One million of
pair i adds wᵢ·uᵢ to y, where wᵢ is the base currency's rate and uᵢ the pair's legs. With V ≈ −y′Ay,

    A·M·A = γΣ/8,    M = Σᵢ wᵢ·Sᵢ·uᵢuᵢ′,    Sᵢ = the sum of H″(0) over pair i's sizes and tiers

Along pair i, V then has the curvature aᵢ = wᵢ·uᵢ′Auᵢ about the priced inventory uᵢ′Ay/aᵢ. A lone
pair has that curvature at the risk aversion 8·Sᵢ·aᵢ²/σᵢ², so its ordinary table serves.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from pydantic import ValidationError
from scipy.linalg import solve_continuous_lyapunov

from lastlook.config.model import MAX_LIMIT_IN_SIZES, Config, model_key
from lastlook.config.portfolio import PortfolioConfig, currencies_of
from lastlook.errors import ConfigError, SolveError
from lastlook.exposure import SharedRisk
from lastlook.tables.group import PortfolioTable
from lastlook.tables.summary import PairSummary, PortfolioSummary
from lastlook.tables.table import Floats, Table
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.methods.tiers import Tiers, earned
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import convexity, volume_at
from lastlook_precompute.solver.pair import can_unwind, solve_desk
from lastlook_precompute.solver.processes import in_processes
from lastlook_precompute.solver.results.portfolio_value import estimate_value
from lastlook_precompute.solver.results.summary import solve_one
from lastlook_precompute.solver.threads import one_blas_thread

_NEGLIGIBLE = 1e-9  # a weight this far below the largest is rounding error
_MAX_EXACT_STEPS = 120
_MAX_PROCESSES = 8  # each takes over 100 MB
# Roughly, in solves of one plain pair.
_WORK_OF_A_CAP, _WORK_OF_AN_AXIS, _WORK_OF_STARTING = 3, 20, 30


class Apart(NamedTuple):
    """What is needed from a pair solved with no regard to the others."""

    value: float  # bp·M of its base currency a day, as served
    convexity: float  # S
    convexity_by_size: float  # the same sum, with each term times its size
    volume: float  # millions a day on one side, if risk cost nothing
    volume_by_size: float  # likewise


class SolvedPortfolio(NamedTuple):
    table: PortfolioTable
    apart: Sequence[Apart]
    advice_by_pair: Sequence[list[str]]
    spread: Floats  # the covariance of y, if no limit stopped a trade and nobody hedged
    foreseen: float  # the value, were V quadratic


def solve_portfolio(config: PortfolioConfig) -> SolvedPortfolio:
    lone, processes = [config_apart(config, pair) for pair in config.pairs], _processes(config)
    try:
        apart = in_processes(_solve_apart, lone, processes)
        curvature = _riccati(config, [each.convexity for each in apart])
        shared = [
            _sharing(config, pair, curvature, each.convexity)
            for pair, each in zip(config.pairs, apart, strict=True)
        ]
        desks, risks = zip(*shared, strict=True)
        solved, advice = zip(*in_processes(solve_desk, desks, processes), strict=True)
    except SolveError as error:
        raise SolveError(for_portfolio(str(error))) from None
    tables = tuple(replace(own, shared_risk=risk) for own, risk in zip(solved, risks, strict=True))
    spread = _spread(config, curvature, apart)
    # At zero exposure the equation's gain is the sum of the pairs' terms, so their values add.
    values = np.array([base_rate(config, t.config) * _served_value(t) for t in tables])
    foreseen = float(values.sum())
    if not all(map(_has_the_risk_of, (table.config for table in tables), lone)):
        with one_blas_thread():
            value = estimate_value(config, tables, curvature, spread)
        values += (value - foreseen) * np.abs(values) / np.abs(values).sum()
    table = PortfolioTable(config, tables, _summary(config, tables, values, lone, apart, curvature))
    return SolvedPortfolio(table, apart, advice, spread, foreseen)


def _processes(config: PortfolioConfig) -> int:
    """Just this one, unless more would save longer than they take to start."""
    work = [
        len(pair.by_tier) ** 2
        * (_WORK_OF_AN_AXIS if pair.volatility_range_bp else 1)
        * (_WORK_OF_A_CAP if any(tier.max_reject_rate for tier in pair.by_tier.values()) else 1)
        for pair in config.pairs
    ]
    return _MAX_PROCESSES if sum(work) - max(work) >= _WORK_OF_STARTING else 1


def config_apart(config: PortfolioConfig, pair: Config) -> Config:
    """The pair alone, with the risk and the limit that its two currencies give it.

    Raises `ConfigError` if a currency's limit leaves the pair no room to trade.
    """
    rate, sizes = base_rate(config, pair), pair.ladder.sizes
    limit, code = min(
        (round(currency.limit * currency.rate / rate, 6), code)
        for code, currency in config.currencies.items()
        if code in currencies_of(pair.name)
    )
    risk_ratio = (implied_volatility_bp(config, pair) / pair.volatility_bp) ** 2
    if limit >= sizes[0]:
        alone = _with_risk(config, pair, config.risk_aversion * rate * risk_ratio, limit)
        if can_unwind(alone):
            return alone
    raise ConfigError(
        f"{config.name}: the limit of {code} allows a position of only {limit:g} million in "
        f"{pair.name}, whose largest size is {sizes[-1]:g}. Raise that limit, which is in millions "
        f"of {code}."
    )


@one_blas_thread()
def _solve_apart(alone: Config) -> Apart:
    alone = alone.replace(volatility_range_bp=None)
    grid = InventoryGrid.for_sketch(alone)
    desk = DeskModel(alone, alone.volatility_bp, is_sketch=True, start_grid=grid)
    tiers = cast(Tiers, solve_one(desk).tiers)
    by_size, volume = np.zeros((2, len(sizes := alone.ladder.sizes)))
    for tier in tiers:
        scores = np.array([tier.stationary_score])
        rejected = tier.desk.score_if_rejected(scores).item()
        jump = tier.by_inventory(rejected)[0] - tier.by_inventory(tier.stationary_score)[0]
        jump = np.minimum(jump, 0.0)
        by_size += convexity(tier.desk, jump, scores)[:, 0]
        volume += volume_at(tier.desk, np.zeros((1, 1)), jump, scores).ravel()
    value = earned(tiers) - sum(tier.guard_cost for tier in tiers)
    sums = (by_size.sum(), by_size @ sizes, volume.sum(), volume @ sizes)
    return Apart(value, *map(float, sums))


def _by_currency(config: PortfolioConfig, amounts: Sequence[float]) -> Floats:
    """Σᵢ wᵢ·amountᵢ·uᵢuᵢ′"""
    legs = np.array([config.legs(pair) for pair in config.pairs])
    rates = np.array([base_rate(config, pair) for pair in config.pairs])
    return np.asarray(legs.T * (rates * amounts) @ legs)


def _spread(config: PortfolioConfig, curvature: Floats, apart: Sequence[Apart]) -> Floats:
    """Skews pull y back at the rate 4·M·A, and trades scatter it. This is where they balance."""
    pull = 4 * _by_currency(config, [each.convexity for each in apart]) @ curvature
    pairs = zip(config.pairs, apart, strict=True)
    scatter = [2 * base_rate(config, pair) * each.volume_by_size for pair, each in pairs]
    return np.asarray(solve_continuous_lyapunov(pull, _by_currency(config, scatter)))


def _riccati(config: PortfolioConfig, convexities: Sequence[float]) -> Floats:
    """A = M^(−½)·(M^½·γΣ/8·M^½)^½·M^(−½), the one positive solution."""

    def power(matrix: Floats, exponent: float) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        return np.asarray(vectors * np.maximum(values, 1e-15 * values[-1]) ** exponent @ vectors.T)

    liquidity = _by_currency(config, convexities)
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
    own_curvature = base_rate(config, pair) * float(pull @ legs)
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
    is_long = is_linked and pair.inventory_steps > _MAX_EXACT_STEPS
    grid = InventoryGrid.for_sketch(pair) if is_long else None
    risk = config.shared_risk(pair, dict(zip(config.currencies, weights, strict=True)))
    return DeskModel(pair, pair.volatility_bp, start_grid=grid), risk


def _with_risk(config: PortfolioConfig, pair: Config, risk_aversion: float, limit: float) -> Config:
    if limit > MAX_LIMIT_IN_SIZES * min(pair.ladder.sizes[0], 1):
        raise ConfigError(
            f"{config.name}: the currencies' limits allow a position of {limit:g} million in "
            f"{pair.name}, which is too many times its smallest size. Check that each limit is in "
            "millions; then lower them, or drop that size."
        )
    try:
        # Rounding error would otherwise make an independent pair differ from the same pair alone.
        return pair.replace(risk_aversion=float(f"{risk_aversion:.10g}"), inventory_limit=limit)
    except ValidationError:
        raise ConfigError(
            f"{config.name}: {pair.name} would have a risk aversion of {risk_aversion:.3g}. Check "
            "the units of risk_aversion, and of each rate and volatility_bp."
        ) from None


def _summary(
    config: PortfolioConfig,
    tables: Sequence[Table],
    values: Floats,
    lone: Sequence[Config],
    apart: Sequence[Apart],
    curvature: Floats,
) -> PortfolioSummary:
    pairs = {}
    for table, value, alone, solved in zip(tables, values.tolist(), lone, apart, strict=True):
        own = table.config
        value_apart = _served_value(table) if _has_the_risk_of(own, alone) else solved.value
        pairs[model_key(own.name)] = PairSummary(
            value, base_rate(config, own) * value_apart, own.risk_aversion, own.inventory_limit
        )
    return PortfolioSummary(
        sum(pair.value for pair in pairs.values()),
        sum(pair.value_apart for pair in pairs.values()),
        pairs,
        tuple(map(tuple, curvature.tolist())),
    )


def _served_value(table: Table) -> float:
    return table.summary.value - (table.summary.guard_cost or 0.0)


def _has_the_risk_of(own: Config, alone: Config) -> bool:
    return (own.risk_aversion, own.inventory_limit) == (alone.risk_aversion, alone.inventory_limit)


def for_portfolio(advice: str) -> str:
    """A pair's own advice may name the two keys that a portfolio replaces."""
    if "inventory_limit" not in advice and "risk_aversion" not in advice:
        return advice
    return f"{advice} Here the portfolio's file sets the limits and risk_aversion."


def base_rate(config: PortfolioConfig, pair: Config) -> float:
    return config.rate(currencies_of(pair.name)[0])


def implied_volatility_bp(config: PortfolioConfig, pair: Config) -> float:
    legs = config.legs(pair)
    return math.sqrt(legs @ config.covariance @ legs)
