"""Quotes and decisions for pairs that share one risk. Each pair's `Policy` does the pricing."""

from typing import Any

import numpy as np
from msgspec.structs import astuple

from lastlook.config.model import model_key
from lastlook.errors import RequestError, TableError
from lastlook.exposure import Exposure, Held, SharedRisk, checked_exposure
from lastlook.inputs import as_number
from lastlook.policy import Policy
from lastlook.results import Decision, Hedge, PortfolioDecision, Quote, Side
from lastlook.tables.group import PortfolioTable, load_any_table
from lastlook.text.files import StrPath


class Portfolio:
    """Several pairs, priced from one exposure. It keeps no state, so threads may share it.

    Each method is that of `Policy`, with two changes. It first takes the name of the `pair`. And
    in place of an inventory it takes the `exposure`: the millions held of each currency, where one
    that is left out is 0.

        portfolio = lastlook.Portfolio(lastlook.solve("examples/portfolio/Tasman.toml"))
        portfolio.quote("AUDNZD", 1.1, {"AUD": 3.4, "NZD": -2}, 0.07).levels[0].bid
    """

    def __init__(self, table: PortfolioTable) -> None:
        self.table = table
        config = table.config
        self.name, self._home = config.name, config.home
        self.version = table.version
        self.policies = {model_key(each.config.name): Policy(each) for each in table.tables}
        self._limits = {code: currency.limit for code, currency in config.currencies.items()}
        self._covariance = config.covariance * np.outer(config.rates, config.rates)

    @staticmethod
    def load(path: StrPath) -> "Portfolio":
        """The portfolio in a file that `lastlook solve` wrote. Raises `TableError` if it is bad."""
        if isinstance(table := load_any_table(path), PortfolioTable):
            return Portfolio(table)
        raise TableError(f"{path}: holds the one pair {table.config.name}. Use `Policy.load`.")

    def __repr__(self) -> str:
        return f"<Portfolio {self.name} {self.version}>"

    def quote(
        self,
        pair: str,
        mid: float,
        exposure: Exposure,
        score: float,
        volatility_bp: float | None = None,
        **keywords: Any,
    ) -> Quote:
        """The pair's ladder. A side is null if it would take either currency past its limit."""
        policy = self._policy(pair)
        return policy.quote(mid, held_by(policy, exposure), score, volatility_bp, **keywords)

    def validate(
        self,
        pair: str,
        side: Side,
        size: float,
        price: float,
        mid: float,
        exposure: Exposure,
        score: float,
        quote_age_ms: float | None = None,
        volatility_bp: float | None = None,
        **keywords: Any,
    ) -> PortfolioDecision:
        """Accept or reject a request in one pair. The decision has the `exposure` afterwards."""
        policy = self._policy(pair)
        request = (side, size, price, mid, held_by(policy, exposure), score, quote_age_ms)
        decision = policy.validate(*request, volatility_bp, **keywords)
        return with_exposure(decision, policy, exposure, side, as_number("size", size))

    def hedge(self, pair: str, exposure: Exposure, volatility_bp: float | None = None) -> Hedge:
        """How fast to hedge in one pair, if it has `[hedging]`. A positive rate buys its base."""
        policy = self._policy(pair)
        return policy.hedge(held_by(policy, exposure), volatility_bp)

    def daily_sd(self, exposure: Exposure) -> float:
        """The standard deviation of a day's gain on the exposure, in millions of home currency."""
        held = np.array([*checked_exposure(exposure, self._limits, self._home).values()])
        return 1e-4 * float(np.sqrt(held @ self._covariance @ held))

    def _policy(self, pair: str) -> Policy:
        if isinstance(pair, str) and (
            policy := self.policies.get(pair) or self.policies.get(model_key(pair))
        ):
            return policy
        problem = f"{pair!r:.40} is not in {self.name}. Its pairs are: {', '.join(self.policies)}"
        raise RequestError("pair", problem)


def held_by(policy: Policy, exposure: Exposure) -> Held:
    """An exposure as the policy takes it. The policy itself checks a dict, which is quickest."""
    risk = _shared_risk(policy)
    return exposure if type(exposure) is dict else risk.position(exposure)


def with_exposure(
    decision: Decision, policy: Policy, exposure: Exposure, side: Side, size: float
) -> PortfolioDecision:
    """A pair's decision, with the exposure that it leaves."""
    bought = (size if side == "bid" else -size) if decision.accepted else 0.0
    after = _shared_risk(policy).after(exposure, bought, decision.fill_price)
    return PortfolioDecision(*astuple(decision), after)  # type: ignore[call-arg]


def _shared_risk(policy: Policy) -> SharedRisk:
    if policy.shared_risk is None:
        problem = f"{policy.name} is not in a portfolio. Give `inventory` in place of this"
        raise RequestError("exposure", problem)
    return policy.shared_risk
