"""What logs cannot tell: from the flags, from the `--like` config, or from defaults."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.special import expit

from lastlook.config.model import MAX_LIMIT_IN_SIZES, Config
from lastlook.config.sections import Reputation
from lastlook.config.tiers import SECTIONS, TIER_KEYS
from lastlook_precompute.calibrate.estimate import Estimate, Source
from lastlook_precompute.clients.tier_file import ClientTiers
from lastlook_precompute.evidence.flow import MARKOUT_S
from lastlook_precompute.logs import LogError, is_plausible_tick

_NOT_SHARED_SETTINGS = {"name", "tick", "volatility_bp", "hedging", "tier_keys"}
_CHOICES = {*TIER_KEYS} - {*SECTIONS}

Choice = Literal["auto", "normal", "fitted"]  # of the law of marks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Brief:
    """What the user asks of a calibration, apart from the logs."""

    like: Config | None = None
    default_name: str = "model"
    marks: Choice = "auto"
    markout_s: float = MARKOUT_S
    clients: ClientTiers | None = None
    only_tier: str | None = None


@dataclass(frozen=True)
class Assumptions:
    like: Config | None
    describes_tier: bool = False  # whether the ladder of `like` is about the clients being fitted
    peer_sensitivity: dict[float, Estimate] = field(default_factory=dict)  # the busiest tier's

    @property
    def source(self) -> Source:
        return "like" if self.like else "default"

    @property
    def reputation(self) -> Reputation:
        return self.like.reputation if self.like else Reputation()

    @property
    def flow_decay(self) -> Estimate:
        return Estimate(self.reputation.flow_decay, self.source)

    @property
    def volatility_bp(self) -> Estimate:
        return Estimate(self.like.volatility_bp if self.like else 100.0, self.source)

    def of_tier(self, name: str | None, is_only_tier: bool) -> "Assumptions":
        """A tier that the like config lacks gets only the choices that all its tiers share."""
        if self.like is None:
            return self
        tiers = self.like.by_tier
        if name in tiers or None in tiers:
            own = tiers.get(name, self.like)
            return Assumptions(own, describes_tier=name in tiers or is_only_tier)
        log.warning(
            "%s, so it gets the choices that the tiers of --like (%s) share, and else defaults.",
            f"--like has no tier {name}" if name else "the requests have no `tier` column",
            ", ".join(filter(None, tiers)),
        )
        first, *others = (tier.as_keys() for tier in tiers.values())
        keys = {"protocol": "symmetric", "ladder": first["ladder"], **_agreed(first, others)}
        scores = [tier.reputation.model_dump() for tier in tiers.values()]
        keys["reputation"] = _agreed(scores[0], scores[1:])
        return Assumptions(Config.model_validate(keys))

    def for_size(self, key: str, size: float, default: float) -> Estimate:
        """A ladder key's value, interpolated between the sizes of the like config."""
        if self.like is None or (values := getattr(self.like.ladder, key)) is None:
            return Estimate(default, "default")
        return Estimate(float(np.interp(size, self.like.ladder.sizes, values)), "like")

    def price_sensitivity(self, size: float, usual_bp: float, default: float) -> Estimate:
        """How fast log demand falls at the usual offset.

        Another tier's fit is a better guess than a like config that is about other clients.
        """
        if size in self.peer_sensitivity and not self.describes_tier:
            peer = self.peer_sensitivity[size]
            return Estimate(peer.written, peer.source, borrowed="the busiest tier's")
        # Sensitivity falls with size, so the ladder's last would price larger sizes too tightly.
        if self.like is None or size > self.like.ladder.sizes[-1]:
            return Estimate(default, "default")
        slope = self.for_size("price_sensitivity", size, default).value
        if self.like.ladder.demand == "logistic":
            half_bp = self.for_size("half_demand_bp", size, usual_bp).value
            slope *= expit(slope * (usual_bp - half_bp))
            # Where the curve is still flat, its slope would ask for an absurdly wide quote.
            slope = float(f"{max(slope, default / 2):.3g}")
        return Estimate(slope, "like")

    def tick(self, mid: float, grid: float | None) -> Estimate:
        """The like config's, if it suits the prices; else the grid that they lie on."""
        if self.like and is_plausible_tick(self.like.tick, mid):
            return Estimate(self.like.tick, "like")
        if grid:
            return Estimate(grid, "logs")
        decimals = min(10, 5 - math.floor(math.log10(mid * 2)))  # five for 0.5 to 5
        return Estimate(round(10.0**-decimals, 10), "default")

    def settings(self, sizes: list[float], volatility_bp: float) -> dict[str, Any]:
        """The choices that all tiers share, adjusted to suit the fitted sizes and volatility."""
        keys: dict[str, Any] = {"risk_aversion": 0.001, "inventory_limit": round(5 * sizes[-1], 6)}
        if self.like:
            keys = self.like.model_dump(exclude=_NOT_SHARED_SETTINGS, exclude_defaults=True)
        keys["above_volatility_range"] = "halt"
        if self.like and "above_volatility_range" in self.like.model_fields_set:
            keys["above_volatility_range"] = self.like.above_volatility_range
        if bounds := keys.get("volatility_range_bp"):
            low, high = (float(f"{volatility_bp * margin:.3g}") for margin in (0.99, 1.01))
            keys["volatility_range_bp"] = [min(bounds[0], low), max(bounds[1], high)]
        largest = min(MAX_LIMIT_IN_SIZES * sizes[0], 1e6)
        if not sizes[0] <= keys["inventory_limit"] <= largest:
            if self.like:
                raise LogError(
                    f"the --like config's inventory_limit = {keys['inventory_limit']:g} does not "
                    f"suit the logs' sizes. Give it one from {sizes[0]:g} to {largest:g}."
                )
            keys["inventory_limit"] = largest
        return keys

    def choices(self) -> dict[str, Any]:
        """The top-level keys that each tier may choose for itself."""
        if self.like is None:
            return {"protocol": "symmetric"}
        return self.like.tier_keys[""].model_dump(include=_CHOICES, exclude_defaults=True)

    def reputation_settings(self) -> dict[str, Any]:
        changed = self.reputation.model_dump(exclude={"flow_decay"}, exclude_defaults=True)
        return {"smoothing": self.reputation.smoothing, **changed}


def _agreed(first: dict[str, Any], others: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: value for key, value in first.items() if all(o.get(key) == value for o in others)}
