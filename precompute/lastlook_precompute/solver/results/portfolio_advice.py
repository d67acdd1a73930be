"""Warnings about a solved portfolio. Each names its cause and what to do."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.config.portfolio import PortfolioConfig
from lastlook.tables.group import PortfolioTable
from lastlook.tables.table import Floats
from lastlook_precompute.solver.portfolio import (
    Apart,
    SolvedPortfolio,
    base_rate,
    for_portfolio,
    implied_volatility_bp,
)

_FAR_VOLATILITY_RATIO = 4 / 3
# Past either of these, the policy keeps less than about 97% of the gain from sharing the risk.
_CROWDED_SHARE = 0.28  # a currency's typical exposure, as a share of its limit
_DETERRED_SHARE = 0.5  # the share of the volume that the cost of risk deters, to first order


def portfolio_advice(solved: SolvedPortfolio) -> Iterator[str]:
    """A warning that holds for several pairs is given once, with all their names."""
    table, about = solved.table, dict[str, list[str]]()
    for pair, own in zip(table.config.pairs, solved.advice_by_pair, strict=True):
        for sentence in (*own, *_unlike_its_legs(table.config, pair)):
            about.setdefault(sentence, []).append(pair.name)
    yield from (f"in {', '.join(names)}, {for_portfolio(text)}" for text, names in about.items())
    risks = (own.shared_risk for own in table.tables if own.shared_risk)
    weights = np.array([[*risk.weights.values()] for risk in risks])  # by (pair, currency)
    yield from _crowded(table, weights)
    yield from _too_thin(table, solved.apart, weights)


def _unlike_its_legs(config: PortfolioConfig, pair: Config) -> Iterator[str]:
    own_bp, implied_bp = pair.volatility_bp, implied_volatility_bp(config, pair)
    if max(own_bp / implied_bp, implied_bp / own_bp) > _FAR_VOLATILITY_RATIO:
        yield (
            f"volatility_bp = {own_bp:g} is far from the {implied_bp:.3g} that its currencies "
            "imply. The pair's own sets its marks, and the currencies' set its risk. Check both, "
            "and the correlations."
        )


def _crowded(table: PortfolioTable, weights: Floats) -> Iterator[str]:
    """A warning of the limits that would often bind, and that no table foresees."""
    is_linked = weights[np.count_nonzero(weights, axis=1) > 1].any(axis=0)
    typical = _typical_exposure(table, weights) * is_linked
    crowded = [
        f"{code} {amount / currency.limit:.0%}"
        for (code, currency), amount in zip(table.config.currencies.items(), typical, strict=True)
        if amount > _CROWDED_SHARE * currency.limit
    ]
    if crowded:
        yield (
            f"the typical exposure would take much of a limit: {', '.join(crowded)}. Quotes do "
            "not skew further as a limit nears, so it will often stop them. The value then "
            "overstates what is earned, and the pairs may earn more apart, as `lastlook report` "
            f"shows. Raise those limits or risk_aversion, until this is under {_CROWDED_SHARE:.0%}."
        )


def _too_thin(table: PortfolioTable, apart: Sequence[Apart], weights: Floats) -> Iterator[str]:
    """A warning if one trade is so risky that V is far from quadratic, which the method assumes.

    From a flat position, risk widens size z by a·z, which deters H″·a·z of its volume.
    """
    config, curvature = table.config, np.array(table.summary.curvature)
    deterred = volume = 0.0
    for pair, alone, own in zip(config.pairs, apart, weights, strict=True):
        if np.count_nonzero(own) > 1:  # otherwise its own table is exact
            legs, rate = config.legs(pair), base_rate(config, pair)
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


def _typical_exposure(portfolio: PortfolioTable, weights: Floats) -> Floats:
    """Each currency's root mean square in its own millions, if no limit stopped a trade.

    Each pair's trades pull its priced inventory toward zero, and scatter it, as they do in its own
    table. The exposure's covariance is where all the pulls and scatters balance.
    """
    config, count = portfolio.config, len(portfolio.config.currencies)
    pull, scatter = 1e-9 * np.eye(count), np.zeros((count, count))  # never singular
    for table, own in zip(portfolio.tables, weights, strict=True):
        pair, summary = table.config, table.summary
        if summary.typical_inventory and summary.inventory_half_life_s:
            a_day = math.log(2) * SECONDS_PER_DAY / summary.inventory_half_life_s
            million = config.legs(pair) * base_rate(config, pair)  # in the home currency
            pull += a_day * np.outer(million, own / config.rates)
            scatter += 2 * a_day * summary.typical_inventory**2 * np.outer(million, million)
    variances = np.diag(solve_continuous_lyapunov(pull, scatter))
    return np.asarray(np.sqrt(np.abs(variances)) / config.rates)
