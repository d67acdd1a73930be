"""The config that a fit stands for."""

import math
from typing import Any

from pydantic import ValidationError

from lastlook.config.file import parse_config
from lastlook.config.model import Config
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.tier import TierFit

# On a news day, EURUSD's trailing volatility reached eleven times the average of quiet days.
_NEWS_OVER_USUAL = 12
_NEWS_OVER_SEEN = 2  # times the highest volatility in the logs
_LEAST_OVER_SEEN = 1.1  # the top is never lowered past this

Keys = dict[str, Any]


def as_config(desk: DeskFit) -> Config:
    """Skips the warnings about units that a typed config gets, since these values were measured."""
    keys = as_keys(desk)
    try:
        return Config.model_validate(keys)
    except ValidationError:
        return parse_config(keys, source="the fitted config")  # raises the same error, reworded


def as_keys(desk: DeskFit) -> Keys:
    """The config's keys, laid out and ordered as in its TOML file."""
    keys: Keys = {"name": desk.name, "tick": desk.market.tick.value}
    keys |= {"volatility_bp": desk.market.volatility_bp.written, **desk.settings}
    if bounds := _volatility_range_bp(desk):
        keys["volatility_range_bp"] = bounds
    keys["ladder"] = {"sizes": desk.sizes}
    tiers = {name: _tier_keys(tier) for name, tier in desk.tiers.items()}
    if only := tiers.get(None):
        keys |= only | {"ladder": keys["ladder"] | only["ladder"]}
    else:
        keys["tiers"] = tiers
    if (like := desk.assumptions.like) and like.hedging:
        keys["hedging"] = like.hedging.model_dump()
    return keys


def _tier_keys(tier: TierFit) -> Keys:
    keys = tier.assumptions.choices()
    keys["ladder"] = {"demand": tier.demand.form} | {
        key: [estimate.written for estimate in estimates]
        for key, estimates in tier.written_ladder.items()
    }
    if marks := tier.law.marks:
        keys["marks"] = marks.model_dump(exclude_none=True)
        keys["marks"]["weight"] = marks.weight if marks.volatility_bp else marks.weight[0]
    keys["reputation"] = reputation = tier.assumptions.reputation_settings()
    if tier.max_priced_score is not None:
        reputation["max_priced_score"] = tier.max_priced_score
    reputation["flow_decay"] = tier.demand.feedback.flow_decay.written
    return keys


def _volatility_range_bp(desk: DeskFit) -> list[float] | None:
    """The range of --like, or else one of our own if the marks change with volatility."""
    if bounds := desk.settings.get("volatility_range_bp"):
        # Below the range, calm hours would be priced with a busier hour's marks.
        return [min([bounds[0], *desk.marks_rows_bp]), bounds[1]]
    return own_volatility_range_bp(desk) if desk.marks_rows_bp else None


def own_volatility_range_bp(desk: DeskFit) -> list[float]:
    """From the calmest hour seen to far above the busiest, since a week may have had no news."""
    usual_bp, hourly_bp = desk.market.volatility_bp.written, desk.market.hourly_range_bp or ()
    seen_bp = [usual_bp, desk.highest_volatility_bp, *hourly_bp]
    low = min(desk.marks_rows_bp or [math.floor(min(seen_bp)) or 1])
    news_bp = max(_NEWS_OVER_USUAL * usual_bp, _NEWS_OVER_SEEN * max(seen_bp))
    high = max(desk.headroom * news_bp, _LEAST_OVER_SEEN * max(seen_bp))
    return [min(low, usual_bp), float(f"{high:.2g}")]
