"""Warnings about a solved portfolio, and the refusal of one that loses. Each names what to do."""

from collections.abc import Iterator

import numpy as np

from lastlook.config.model import Config
from lastlook.config.portfolio import PortfolioConfig
from lastlook.errors import SolveError
from lastlook_precompute.solver.portfolio import (
    SolvedPortfolio,
    base_rate,
    for_portfolio,
    implied_volatility_bp,
)

_FAR_VOLATILITY_RATIO = 4 / 3
_LEAST_LOSS = 1e-3  # as a share of the value. A smaller one may be the estimate's error
_KEPT_SHARE, _WORTH_MENDING = 0.8, 0.005  # of the gain that the method foresees; of the value
# Within these, the policy keeps nearly all of that gain.
_CROWDED_SHARE = 0.25  # a currency's typical exposure, as a share of its limit
_DETERRED_SHARE = 0.4  # the share of the volume that the cost of risk deters, to first order


def portfolio_advice(solved: SolvedPortfolio) -> list[str]:
    """Raises `SolveError` if the pairs earn more apart. A warning of several pairs comes once."""
    table, about = solved.table, dict[str, list[str]]()
    for pair, own in zip(table.config.pairs, solved.advice_by_pair, strict=True):
        for sentence in (*own, *_unlike_its_legs(table.config, pair)):
            about.setdefault(sentence, []).append(pair.name)
    advice = [f"in {', '.join(names)}, {for_portfolio(text)}" for text, names in about.items()]
    value, apart = table.summary.value, table.summary.value_apart
    if value < apart - _LEAST_LOSS * abs(apart):
        raise SolveError(
            f"{table.config.name} would earn {value:.5g} bp·M a day, less than the {apart:.5g} of "
            f"its pairs apart. {_remedy(solved)}"
        )
    lost = solved.foreseen - value
    if lost > max((1 - _KEPT_SHARE) * (solved.foreseen - apart), _WORTH_MENDING * abs(value)):
        share = max(value - apart, 0) / max(solved.foreseen - apart, lost)
        advice.append(f"it keeps only {share:.0%} of the gain from sharing. {_remedy(solved)}")
    return advice


def _unlike_its_legs(config: PortfolioConfig, pair: Config) -> Iterator[str]:
    own_bp, implied_bp = pair.volatility_bp, implied_volatility_bp(config, pair)
    if max(own_bp / implied_bp, implied_bp / own_bp) > _FAR_VOLATILITY_RATIO:
        yield (
            f"volatility_bp = {own_bp:g} is far from the {implied_bp:.3g} that its currencies "
            "imply. The pair's own sets its marks, and the currencies' set its risk. Check both, "
            "and the correlations."
        )


def _remedy(solved: SolvedPortfolio) -> str:
    """The risk aversion and the limits at which the method's assumptions would hold."""
    config = solved.table.config
    # The curvature grows as the root of the risk aversion, and the exposure's variance falls so.
    softening = min(_DETERRED_SHARE / _deterred_share(solved), 1.0)
    needed = np.sqrt(np.diag(solved.spread) / softening) / config.rates / _CROWDED_SHARE
    changes = [
        f"{code} limit = {float(f'{least:.3g}'):.10g}"
        for (code, currency), least in zip(config.currencies.items(), needed, strict=True)
        if least > currency.limit
    ]
    cause = "A limit often stops a trade, and quotes do not skew further as one nears."
    if softening < 1:
        cause = "The flow is so thin that one trade is a great risk."
        changes.insert(0, f"risk_aversion = {config.risk_aversion * softening**2:.2g}")
    if not changes:
        return "Solve and serve each pair alone."
    return f"{cause} Set {', '.join(changes)}; or solve and serve each pair alone."


def _deterred_share(solved: SolvedPortfolio) -> float:
    """From a flat position, risk widens size z by a·z, which deters H″·a·z of its volume."""
    config, curvature = solved.table.config, np.array(solved.table.summary.curvature)
    deterred = volume = 0.0
    for pair, alone in zip(config.pairs, solved.apart, strict=True):
        legs, rate = config.legs(pair), base_rate(config, pair)
        deterred += rate**2 * float(legs @ curvature @ legs) * alone.convexity_by_size
        volume += rate * alone.volume
    return deterred / volume
