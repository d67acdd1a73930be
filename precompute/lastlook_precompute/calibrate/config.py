"""The config that a fit stands for."""

from typing import Any

from pydantic import ValidationError

from lastlook.config import Config
from lastlook.config_file import parse_config
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.tier import TierFit

_RANGE_MARGIN = 1.5  # above the highest trailing volatility at a request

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
    keys: Keys = {"name": desk.name, "tick": desk.tick.value, **desk.settings}
    if bounds := _volatility_range_bp(desk):
        keys["volatility_range_bp"] = bounds
    keys |= {"volatility_bp": desk.volatility_bp.written, "ladder": {"sizes": desk.sizes}}
    tiers = {name: _tier_keys(tier) for name, tier in desk.tiers.items()}
    if only := tiers.get(None):
        keys |= only | {"ladder": keys["ladder"] | only["ladder"]}
    else:
        keys["tiers"] = tiers
    return keys | ({"hedging": desk.hedging} if desk.hedging else {})


def _tier_keys(tier: TierFit) -> Keys:
    keys = tier.assumptions.choices()
    keys["ladder"] = {"demand": tier.demand.form} | {
        key: [estimate.written for estimate in estimates]
        for key, estimates in tier.written_ladder.items()
    }
    if marks := tier.law.marks:
        keys["marks"] = marks.model_dump(exclude_none=True)
    keys["reputation"] = reputation = tier.assumptions.reputation_settings()
    if tier.max_priced_score is not None:
        reputation["max_priced_score"] = tier.max_priced_score
    reputation["flow_decay"] = tier.demand.feedback.flow_decay.written
    return keys


def _volatility_range_bp(desk: DeskFit) -> list[float] | None:
    """The range of --like, or else one of our own if the marks change with volatility."""
    volatility_bp = desk.volatility_bp.written
    fitted = [tier.law.marks for tier in desk.tiers.values() if tier.law.marks]
    rows_bp = [row for marks in fitted for row in marks.volatility_bp or ()]
    if bounds := desk.settings.get("volatility_range_bp"):
        # Below the range, calm hours would be priced with a busier hour's marks.
        return [min([bounds[0], *rows_bp]), bounds[1]]
    if not rows_bp:
        return None
    seen_bp = max(tier.sample.volatility_bp.max(initial=0) for tier in desk.tiers.values())
    high = max(*rows_bp, _RANGE_MARGIN * seen_bp)
    return [min(*rows_bp, volatility_bp), max(float(f"{high:.2g}"), volatility_bp)]
