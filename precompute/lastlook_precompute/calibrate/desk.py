"""The steps from three logs to every value of a config: first the desk's, then each tier's."""

from dataclasses import dataclass

from lastlook.config.model import MAX_LIMIT_IN_SIZES
from lastlook_precompute.calibrate.assumptions import Brief, Keys
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.practice import PastPosition
from lastlook_precompute.calibrate.regroup import sort_into_tiers
from lastlook_precompute.calibrate.rivals import Rivals
from lastlook_precompute.calibrate.tier import TierFit, fit_tier
from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.pairs import instrument_of
from lastlook_precompute.evidence.pricing.habits import Habits
from lastlook_precompute.evidence.streams import join_quotes, quoted_mids
from lastlook_precompute.logs import LogError, QuoteLog, Requests, Ticks

_USUAL_RISK_AVERSION = 0.001
_USUAL_LIMIT = 5  # times the largest size


@dataclass(frozen=True)
class DeskFit:
    name: str
    brief: Brief
    market: MarketFit
    rivals: Rivals
    sizes: list[float]
    hours: OpenHours
    risk_aversion: Estimate
    inventory_limit: Estimate
    skew_bp: float | None  # the desk's own, for each million, if the risk aversion is to match it
    tiers: dict[str | None, TierFit]  # a desk without tiers has one, named None
    headroom: float = 1.0  # the share of the room for news in the range of volatility that solves

    @property
    def market_keys(self) -> Keys | None:
        return self.rivals.section(self.brief.like.keys.get("market", {}))

    @property
    def marks_rows_bp(self) -> list[float]:
        """The volatilities at which the tiers' marks have a row of weights."""
        fitted = (tier.law.marks for tier in self.tiers.values() if tier.law.marks)
        return [row for marks in fitted for row in marks.volatility_bp or ()]

    @property
    def highest_volatility_bp(self) -> float:
        """The highest trailing volatility at a request."""
        seen_bp = (tier.sample.volatility_bp.max(initial=0) for tier in self.tiers.values())
        return float(max(self.market.volatility_bp.written, *seen_bp))


def fit_desk(quotes: QuoteLog, requests: Requests, ticks: Ticks | None, brief: Brief) -> DeskFit:
    """Fit what the logs can tell, and take the rest from `like` or from defaults."""
    like, rows = brief.like, sort_into_tiers(quotes, requests, brief)
    grid = min(filter(None, (own.tick for own in quotes.by_tier.values())), default=None)
    market = MarketFit(quoted_mids(quotes), ticks, grid, like)
    flow = join_quotes(requests, quotes, market.mids)
    flow.check_answered()
    rivals = Rivals(Habits(flow, market.trailing, market.volatility_bp.written))
    flow, position = rivals.in_usual_market(flow), PastPosition(rivals.habits)

    tiers, is_lone = dict[str | None, TierFit](), len(rows) == 1
    for name, own in rows.items():
        assumptions = like.of_tier(name or brief.only_tier, is_lone)
        tiers[name] = fit_tier(flow, own, name, market, rivals, brief, assumptions)
    # A lone tier loses its name, unless the like config has tiers and none was chosen.
    if is_lone and (brief.only_tier or not any(like.tiers)):
        tiers = {None: tiers[name]}

    skew_bp = None if "risk_aversion" in like.keys else position.skew_bp()
    risk_aversion = Estimate(_USUAL_RISK_AVERSION, "logs" if skew_bp else "default")
    if "risk_aversion" in like.keys:
        risk_aversion = Estimate(like.keys["risk_aversion"], "like")
    limit = _limit(like.keys.get("inventory_limit"), position, flow.sizes)
    name = instrument_of(quotes.mids, requests, ticks) or like.keys.get("name", brief.default_name)
    return DeskFit(
        name, brief, market, rivals, flow.sizes, flow.hours, risk_aversion, limit, skew_bp, tiers
    )


def _limit(given: float | None, position: PastPosition, sizes: list[float]) -> Estimate:
    largest = min(MAX_LIMIT_IN_SIZES * sizes[0], 1e6)
    if given is not None and not sizes[0] <= given <= largest:
        raise LogError(
            f"the --like config's inventory_limit = {given:g} does not suit the logs' sizes. "
            f"Give it one from {sizes[0]:g} to {largest:g}."
        )
    if given is not None:
        return Estimate(given, "like")
    if (shown := position.limit()) and shown >= sizes[-1]:
        return Estimate(min(shown, largest), "logs")
    return Estimate(min(max(_USUAL_LIMIT * sizes[-1], position.reach()), largest), "default")
