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
from pydantic import ValidationError
from scipy.linalg import solve_continuous_lyapunov

from lastlook.config.model import MAX_LIMIT_IN_SIZES, SECONDS_PER_DAY, Config, model_key
from lastlook.config.portfolio import PortfolioConfig, currencies_of
from lastlook.errors import ConfigError, SolveError
from lastlook.exposure import SharedRisk
from lastlook.tables.group import PortfolioTable
from lastlook.tables.summary import PairSummary, PortfolioSummary
from lastlook.tables.table import Floats, Table
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.methods.tiers import earned, solve_capped, solve_free
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import convexity, volume_at
from lastlook_precompute.solver.pair import can_unwind, solve_desk
from lastlook_precompute.solver.processes import Processes
from lastlook_precompute.solver.threads import one_blas_thread

_NEGLIGIBLE = 1e-9  # a weight this far below the largest is rounding error
_MAX_EXACT_STEPS = 120
_FAR_VOLATILITY_RATIO = 4 / 3
# Past either of these, the policy keeps less than about 97% of the gain from sharing the risk.
_CROWDED_SHARE = 0.28  # a currency's typical exposure, as a share of its limit
_DETERRED_SHARE = 0.5  # the share of the volume that the cost of risk deters, to first order


class Apart(NamedTuple):
    """What is needed from a pair solved with no regard to the others."""

    value: float  # bp·M of its base currency a day
    convexity: float  # S
    convexity_by_size: float  # the same sum, with each term times its size
    volume: float  # millions a day on one side, if risk cost nothing


def solve_portfolio(config: PortfolioConfig) -> tuple[PortfolioTable, list[str]]:
    """The pairs' tables, and the warnings about them."""
    lone = [config_apart(config, pair) for pair in config.pairs]
    try:
        with one_blas_thread(), Processes(len(lone)) as processes:
            apart = processes.map(_solve_apart, lone)
            curvature = _riccati(config, [each.convexity for each in apart])
            shared = [
                _sharing(config, pair, curvature, each.convexity)
                for pair, each in zip(config.pairs, apart, strict=True)
            ]
            desks, risks = zip(*shared, strict=True)
            solved, warnings = zip(*processes.map(solve_desk, desks), strict=True)
    except SolveError as error:
        raise SolveError(_for_portfolio(str(error))) from None
    tables = tuple(
        replace(table, shared_risk=risk) for table, risk in zip(solved, risks, strict=True)
    )
    weights = np.array([[*risk.weights.values()] for risk in risks])  # by (pair, currency)
    advice = [*_advice(config, warnings), *_crowded(config, tables, weights)]
    advice += _too_thin(config, apart, curvature, weights)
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
    tiers = solve_capped(solve_free(desk))
    by_size, volume = np.zeros(len(alone.ladder.sizes)), 0.0
    for tier in tiers:
        scores = np.array([tier.stationary_score])
        rejected = tier.desk.score_if_rejected(scores).item()
        jump = tier.by_inventory(rejected)[0] - tier.by_inventory(tier.stationary_score)[0]
        jump = np.minimum(jump, 0.0)
        by_size += convexity(tier.desk, jump, scores)[:, 0]
        volume += float(volume_at(tier.desk, np.zeros((1, 1)), jump, scores).sum())
    return Apart(earned(tiers), float(by_size.sum()), float(by_size @ alone.ladder.sizes), volume)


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


def _advice(config: PortfolioConfig, warnings: Sequence[list[str]]) -> list[str]:
    """Each warning once, with all the pairs that it is about."""
    about: dict[str, list[str]] = {}
    for pair, own in zip(config.pairs, warnings, strict=True):
        for sentence in (*own, *_unlike_its_legs(config, pair)):
            about.setdefault(sentence, []).append(pair.name)
    return [f"in {', '.join(names)}, {_for_portfolio(text)}" for text, names in about.items()]


def _for_portfolio(advice: str) -> str:
    """A pair's own advice may name the two keys that a portfolio replaces."""
    if "inventory_limit" not in advice and "risk_aversion" not in advice:
        return advice
    return f"{advice} Here the portfolio's file sets the limits and risk_aversion."


def _unlike_its_legs(config: PortfolioConfig, pair: Config) -> Iterator[str]:
    own_bp, implied_bp = pair.volatility_bp, _implied_volatility_bp(config, pair)
    if max(own_bp / implied_bp, implied_bp / own_bp) > _FAR_VOLATILITY_RATIO:
        yield (
            f"volatility_bp = {own_bp:g} is far from the {implied_bp:.3g} that its currencies "
            "imply. The pair's own sets its marks, and the currencies' set its risk. Check both, "
            "and the correlations."
        )


def _crowded(config: PortfolioConfig, tables: Sequence[Table], weights: Floats) -> Iterator[str]:
    """A warning of the limits that would often bind, and that no table foresees."""
    is_linked = weights[np.count_nonzero(weights, axis=1) > 1].any(axis=0)
    typical = _typical_exposure(config, tables, weights)
    crowded = [
        f"{code} {amount / currency.limit:.0%}"
        for (code, currency), amount in zip(
            config.currencies.items(), typical * is_linked, strict=True
        )
        if amount > _CROWDED_SHARE * currency.limit
    ]
    if crowded:
        yield (
            f"the typical exposure would take much of a limit: {', '.join(crowded)}. Quotes do "
            "not skew further as a limit nears, so it will often stop them. The value then "
            "overstates what is earned, and the pairs may earn more apart, as `lastlook report` "
            f"shows. Raise those limits or risk_aversion, until this is under {_CROWDED_SHARE:.0%}."
        )


def _too_thin(
    config: PortfolioConfig, apart: Sequence[Apart], curvature: Floats, weights: Floats
) -> Iterator[str]:
    """A warning if one trade is so risky that V is far from quadratic, which the method assumes.

    From a flat position, risk widens size z by a·z, which deters H″·a·z of its volume.
    """
    deterred = volume = 0.0
    for pair, alone, own in zip(config.pairs, apart, weights, strict=True):
        if np.count_nonzero(own) > 1:  # otherwise its own table is exact
            legs, rate = config.legs(pair), _base_rate(config, pair)
            deterred += rate**2 * float(legs @ curvature @ legs) * alone.convexity_by_size
            volume += rate * alone.volume
    if deterred > _DETERRED_SHARE * volume:
        # The curvature grows as the root of the risk aversion. The margin allows for rounding.
        most = 0.9 * config.risk_aversion * (_DETERRED_SHARE * volume / deterred) ** 2
        yield (
            "the flow is so thin for this risk_aversion that even a flat desk quotes much wider "
            "for risk. The value then overstates what is earned, and the pairs may earn more "
            "apart, as `lastlook report` shows. Check the units of risk_aversion. Sharing works "
            f"well up to about {most:.2g}."
        )


def _typical_exposure(config: PortfolioConfig, tables: Sequence[Table], weights: Floats) -> Floats:
    """Each currency's root mean square in its own millions, if no limit stopped a trade.

    Each pair's trades pull its priced inventory toward zero, and scatter it, as they do in its own
    table. The exposure's covariance is where all the pulls and scatters balance.
    """
    count = len(config.currencies)
    pull, scatter = _NEGLIGIBLE * np.eye(count), np.zeros((count, count))  # never singular
    for table, own in zip(tables, weights, strict=True):
        pair, summary = table.config, table.summary
        if summary.typical_inventory and summary.inventory_half_life_s:
            a_day = math.log(2) * SECONDS_PER_DAY / summary.inventory_half_life_s
            million = config.legs(pair) * _base_rate(config, pair)  # in the home currency
            pull += a_day * np.outer(million, own / config.rates)
            scatter += 2 * a_day * summary.typical_inventory**2 * np.outer(million, million)
    variances = np.diag(solve_continuous_lyapunov(pull, scatter))
    return np.asarray(np.sqrt(np.abs(variances)) / config.rates)


def _base_rate(config: PortfolioConfig, pair: Config) -> float:
    return config.rate(currencies_of(pair.name)[0])


def _implied_volatility_bp(config: PortfolioConfig, pair: Config) -> float:
    legs = config.legs(pair)
    return math.sqrt(legs @ config.covariance @ legs)
