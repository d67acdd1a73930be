"""What logs cannot tell: from the `--like` config, or from defaults."""

import math
from typing import Any

import numpy as np

from lastlook.config import MAX_LIMIT_IN_SIZES, Config
from lastlook.sections import Reputation
from lastlook_precompute.calibrate.estimate import Assumption, Source
from lastlook_precompute.logs import LogError
from lastlook_precompute.logs.quotes import Quotes, is_plausible_tick

_FITTED = {"name", "tick", "volatility_bp", "ladder", "reputation", "flow_decay"}


class Assumptions:
    def __init__(self, like: Config | None) -> None:
        self.like = like
        self.source: Source = "like" if like else "default"
        self.reputation = like.reputation if like else Reputation()
        self.flow_decay = Assumption(self.reputation.flow_decay, self.source)
        self.volatility_bp = Assumption(like.volatility_bp if like else 100.0, self.source)

    def for_size(self, key: str, size: float, default: float) -> Assumption:
        """A ladder key's value, interpolated between the sizes of the like config."""
        if self.like is None or (values := getattr(self.like.ladder, key)) is None:
            return Assumption(default, "default")
        return Assumption(float(np.interp(size, self.like.ladder.sizes, values)), "like")

    def tick(self, quotes: Quotes) -> Assumption:
        """The like config's, if it suits these prices; else the grid that they lie on."""
        mid = float(quotes.mids.mid[0])
        if self.like and is_plausible_tick(self.like.tick, mid):
            return Assumption(self.like.tick, "like")
        if quotes.tick:
            return Assumption(quotes.tick, "logs")
        decimals = min(10, 5 - math.floor(math.log10(mid * 2)))  # five for 0.5 to 5
        return Assumption(round(10.0**-decimals, 10), "default")

    def settings(self, sizes: list[float], volatility_bp: float) -> dict[str, Any]:
        """The top-level keys that are the desk's choice, made to fit the ladder and volatility."""
        keys: dict[str, Any] = {"protocol": "symmetric", "risk_aversion": 0.001}
        keys["inventory_limit"] = 5 * sizes[-1]
        if self.like:
            keys = self.like.model_dump(exclude=_FITTED, exclude_defaults=True)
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

    def reputation_settings(self) -> dict[str, Any]:
        changed = self.reputation.model_dump(exclude=_FITTED, exclude_defaults=True)
        return {"smoothing": self.reputation.smoothing, **changed}
