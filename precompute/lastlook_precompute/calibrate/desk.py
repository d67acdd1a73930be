"""The steps from three logs to every value of a config: first the desk's, then each tier's."""

from dataclasses import dataclass, replace
from typing import Any

from lastlook_precompute.calibrate.assumptions import Assumptions, Brief
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.regroup import sort_into_tiers
from lastlook_precompute.calibrate.tier import TierFit, fit_tier
from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.pairs import instrument_of
from lastlook_precompute.evidence.streams import QuotedFlow, join_quotes, quoted_mids
from lastlook_precompute.logs import LogError, Mask, QuoteLog, Requests, Ticks


@dataclass(frozen=True)
class DeskFit:
    name: str
    market: MarketFit
    sizes: list[float]
    assumptions: Assumptions
    settings: dict[str, Any]  # top-level keys that logs cannot tell, and all tiers share
    tiers: dict[str | None, TierFit]  # a desk without tiers has one, named None
    headroom: float = 1.0  # how much of the room for news in the volatility range could be solved

    @property
    def hours(self) -> OpenHours:
        return OpenHours.of_several([tier.hours for tier in self.tiers.values()])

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
    assumptions, rows = Assumptions(brief.like), sort_into_tiers(quotes, requests, brief)
    grid = min(filter(None, (own.tick for own in quotes.by_tier.values())), default=None)
    market = MarketFit(quoted_mids(quotes), ticks, grid, assumptions)
    flow = join_quotes(requests, quotes, market.mids)
    settings = assumptions.settings(flow.sizes, market.volatility_bp.value)
    tiers = _fit_tiers(flow, rows, market, brief)
    name = instrument_of(quotes.mids, requests, ticks)
    name = name or (brief.like.name if brief.like else brief.default_name)
    return DeskFit(name, market, flow.sizes, assumptions, settings, tiers)


def _fit_tiers(
    flow: QuotedFlow, rows: dict[str | None, Mask], market: MarketFit, brief: Brief
) -> dict[str | None, TierFit]:
    """A lone tier loses its name, unless the like config has tiers and none was chosen."""
    is_lone, fits = len(rows) == 1, dict[str | None, TierFit]()
    peer_sensitivity: dict[float, Estimate] = {}
    for name in sorted(rows, key=lambda name: -rows[name].sum()):
        assumptions = Assumptions(brief.like).of_tier(name or brief.only_tier, is_lone)
        assumptions = replace(assumptions, peer_sensitivity=peer_sensitivity)
        try:
            fit = fit_tier(flow.only(rows[name]), market, assumptions, brief)
        except LogError as error:
            raise error if is_lone else LogError(f"tier {name}: {error}") from None
        if not fits and fit.demand.form == "exponential":
            peer_sensitivity = dict(zip(flow.sizes, fit.ladder["price_sensitivity"], strict=True))
        fits[name] = fit
    if is_lone and (brief.only_tier or brief.like is None or None in brief.like.by_tier):
        return {None: fit}
    return {name: fits[name] for name in rows}
