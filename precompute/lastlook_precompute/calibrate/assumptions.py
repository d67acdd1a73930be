"""What logs cannot tell: from the flags, from the `--like` config, or from defaults."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from lastlook.config.file import parse_config, read_toml
from lastlook.config.model import Config
from lastlook.config.sections import Marks, Reputation
from lastlook.config.tiers import SECTIONS, TIER_KEYS
from lastlook.text.files import StrPath
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.clients.tier_file import ClientTiers
from lastlook_precompute.evidence.flow import MARKOUT_S
from lastlook_precompute.logs import is_plausible_tick

MAX_STEP = 0.25
_FITTED = {"name", "tick", "volatility_bp", "market", *TIER_KEYS}
_IN_PARTS = ("ladder", "reputation", "market")  # the sections of which only some keys may be given

Choice = Literal["auto", "normal", "fitted"]  # of the law of marks
Keys = dict[str, Any]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assumptions:
    """The keys that `--like` gives, for the desk or for one tier."""

    keys: Keys = field(default_factory=dict)
    tiers: dict[str | None, Keys] = field(default_factory=dict)  # each with all that it inherits
    describes_tier: bool = False  # whether the ladder is about the clients being fitted

    @classmethod
    def read(cls, like: StrPath | Mapping[str, Any] | Config | None) -> Self:
        """Any keys may be missing. Those that are there are checked as in a whole config."""
        if like is None:
            return cls()
        if isinstance(like, Config):
            stated = like.model_dump(include={"above_volatility_range"}, exclude_unset=True)
            given, config = like.as_keys() | stated, like
        else:
            given = dict(like) if isinstance(like, Mapping) else read_toml(Path(like))
            source = "like" if isinstance(like, Mapping) else str(like)
            config = parse_config(_made_whole(given), source)
        own = given.get("tiers") or {}
        tiers = {
            name: _only(tier, given, own.get(name, {})) for name, tier in config.by_tier.items()
        }
        return cls(_agreed(list(tiers.values())), tiers)

    def of_tier(self, name: str | None, is_only_tier: bool) -> "Assumptions":
        """A tier that the like config lacks gets only the keys that all its tiers share."""
        if name in self.tiers or None in self.tiers or not self.tiers:
            own = self.tiers.get(name, self.keys)
            return Assumptions(
                own, describes_tier="ladder" in own and (name in self.tiers or is_only_tier)
            )
        log.warning(
            "%s, so it gets the choices that the tiers of --like (%s) share, and else defaults.",
            f"--like has no tier {name}" if name else "the requests have no `tier` column",
            ", ".join(filter(None, self.tiers)),
        )
        return Assumptions(self.keys)

    @property
    def reputation(self) -> Reputation:
        return Reputation(**self.keys.get("reputation", {}))

    @property
    def marks(self) -> Marks | None:
        return Marks(**self.keys["marks"]) if "marks" in self.keys else None

    @property
    def flow_decay(self) -> Estimate:
        return _estimate(self.keys.get("reputation", {}).get("flow_decay"), 0.0)

    @property
    def volatility_bp(self) -> Estimate:
        return _estimate(self.keys.get("volatility_bp"), 100.0)

    def for_size(self, key: str, size: float, default: float) -> Estimate:
        """A ladder key's value, interpolated between the sizes of the like config."""
        ladder = self.keys.get("ladder", {})
        if key not in ladder:
            return Estimate(default, "default")
        return Estimate(float(np.interp(size, ladder.get("sizes", [1]), ladder[key])), "like")

    def tick(self, mid: float, grid: float | None) -> Estimate:
        """The like config's, if it suits the prices; else the grid that they lie on."""
        if is_plausible_tick(self.keys.get("tick", 0), mid):
            return Estimate(self.keys["tick"], "like")
        if grid:
            return Estimate(grid, "logs")
        decimals = min(10, 5 - math.floor(math.log10(mid * 2)))  # five for 0.5 to 5
        return Estimate(round(10.0**-decimals, 10), "default")

    @property
    def settings(self) -> Keys:
        """The choices that all tiers share."""
        return {key: value for key, value in self.keys.items() if key not in _FITTED}

    @property
    def choices(self) -> Keys:
        """The top-level keys that each tier may choose for itself."""
        return {key: value for key, value in self.keys.items() if key in {*TIER_KEYS} - {*SECTIONS}}


@dataclass(frozen=True)
class Brief:
    """What the user asks of a calibration, apart from the logs."""

    like: Assumptions = field(default_factory=Assumptions)
    default_name: str = "model"
    marks: Choice = "auto"
    markout_s: float = MARKOUT_S
    clients: ClientTiers | None = None
    only_tier: str | None = None
    max_step: float = MAX_STEP
    clients_file: str | None = None  # as the config names it


def _estimate(given: float | None, default: float) -> Estimate:
    return Estimate(default, "default") if given is None else Estimate(given, "like")


def _made_whole(given: Keys) -> Keys:
    """With stand-ins for the required keys. The clients file may have changed, so it goes."""
    limit, bounds = given.get("inventory_limit"), given.get("volatility_range_bp")
    whole: Keys = {"name": "like", "tick": 1e-5, "protocol": "symmetric", "risk_aversion": 0.001}
    whole["volatility_bp"] = bounds[-1] if isinstance(bounds, list | tuple) and bounds else 50
    whole |= {"inventory_limit": 100} | given | {"clients": None}
    size = min(limit, 1) if isinstance(limit, float) and limit > 0 else 1
    ladder = {"sizes": [size], "requests_per_day": 1000, "price_sensitivity": 2, "latency_ms": 100}
    if isinstance(given.get("ladder", {}), Mapping):
        whole["ladder"] = ladder | dict(given.get("ladder", {}))
    if isinstance(given.get("market"), Mapping):
        whole["market"] = {"spread_bp": 1, "follow": 1, **given["market"], "volatility_power": 0}
    return whole


def _only(tier: Config, *sources: Mapping[str, Any]) -> Keys:
    """A tier's checked values, for the keys that are in any of the sources."""
    values = tier.model_dump(exclude={"tier_keys", "clients"}) | tier.tier_keys[""].model_dump()
    keys = {key: v for key, v in values.items() if v is not None and any(key in s for s in sources)}
    for name in keys.keys() & _IN_PARTS:
        given = {key for source in sources for key in source.get(name, ())}
        keys[name] = {key: v for key, v in keys[name].items() if key in given and v is not None}
    return keys


def _agreed(tiers: list[Keys]) -> Keys:
    first = tiers[0]
    keys = {key: value for key, value in first.items() if all(t.get(key) == value for t in tiers)}
    if "reputation" in first.keys() - keys.keys():
        keys["reputation"] = _agreed([tier.get("reputation", {}) for tier in tiers])
    return keys
