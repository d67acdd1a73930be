"""The config that a fit stands for."""

import math

from pydantic import ValidationError

from lastlook.config.file import parse_config
from lastlook.config.model import Config
from lastlook_precompute.calibrate.assumptions import Keys
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.tier import TierFit

# On a news day, EURUSD's trailing volatility reached eleven times the average of quiet days.
_NEWS_OVER_USUAL = 12
_NEWS_OVER_SEEN = 2  # times the highest volatility in the logs


def as_config(desk: DeskFit) -> Config:
    """Skips the warnings about units that a typed config gets, since these values were measured."""
    keys = as_keys(desk)
    if "clients" in keys and desk.brief.clients:
        keys["clients"] = desk.brief.clients.tiers
    try:
        return Config.model_validate(keys)
    except ValidationError:
        return parse_config(keys, source="the fitted config")  # raises the same error, reworded


def as_keys(desk: DeskFit) -> Keys:
    """The config's keys, laid out and ordered as in its TOML file."""
    keys: Keys = {"name": desk.name, "tick": desk.market.tick.value}
    keys["volatility_bp"] = desk.market.volatility_bp.written
    keys |= {key: getattr(desk, key).written for key in ("risk_aversion", "inventory_limit")}
    keys |= {"above_volatility_range": "halt"} | desk.brief.like.settings
    if bounds := _volatility_range_bp(desk):
        keys["volatility_range_bp"] = bounds
    if market := desk.market_keys:
        keys["market"] = market
    keys["ladder"] = {"sizes": desk.sizes}
    tiers = {name: _tier_keys(tier) for name, tier in desk.tiers.items()}
    if only := tiers.get(None):
        return keys | only | {"ladder": keys["ladder"] | only["ladder"]}
    keys["tiers"] = tiers
    if desk.brief.clients:
        keys["clients"] = desk.brief.clients_file or desk.brief.clients.tiers
    return keys


def _tier_keys(tier: TierFit) -> Keys:
    keys: Keys = {"protocol": tier.own_protocol or "symmetric"} | tier.assumptions.choices
    keys["ladder"] = {"demand": tier.demand.form} | {
        key: [estimate.written for estimate in estimates]
        for key, estimates in tier.written_ladder.items()
    }
    if marks := tier.law.marks:
        keys["marks"] = marks.model_dump(exclude_none=True)
        keys["marks"]["weight"] = marks.weight if marks.volatility_bp else marks.weight[0]
    flow_decay = tier.demand.feedback.flow_decay.written
    keys["reputation"] = tier.assumptions.keys.get("reputation", {}) | {"flow_decay": flow_decay}
    return keys


def _volatility_range_bp(desk: DeskFit) -> list[float] | None:
    """The range of --like, or else one of our own if marks or margins change with volatility."""
    if bounds := desk.brief.like.keys.get("volatility_range_bp"):
        usual_bp = desk.market.volatility_bp.value
        low, high = (float(f"{usual_bp * margin:.3g}") for margin in (0.99, 1.01))
        # Below the range, calm hours would be priced with a busier hour's marks.
        return [min([bounds[0], low, *desk.marks_rows_bp]), max(bounds[1], high)]
    is_needed = desk.marks_rows_bp or desk.rivals.width.volatility_power
    return own_volatility_range_bp(desk) if is_needed else None


def own_volatility_range_bp(desk: DeskFit) -> list[float]:
    """From the calmest hour seen to far above the busiest, since a week may have had no news."""
    usual_bp, hourly_bp = desk.market.volatility_bp.written, desk.market.hourly_range_bp or ()
    seen_bp = [usual_bp, desk.highest_volatility_bp, *hourly_bp]
    low = min(desk.marks_rows_bp or [math.floor(min(seen_bp)) or 1])
    news_bp = max(_NEWS_OVER_USUAL * usual_bp, _NEWS_OVER_SEEN * max(seen_bp))
    return [min(low, usual_bp), float(f"{max(desk.headroom * news_bp, 2 * usual_bp):.2g}")]
