"""The ceiling: how high a score may be priced before being rejected starts to pay a client.

When the score is high, the optimum quotes a tight spread to win the flow back. With a score for
each client, a latency arbitrageur can earn that price on purpose, by being rejected.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lastlook.config.model import Config
from lastlook.config.tiers import restate
from lastlook.tables.table import Floats

_KEPT_SHARE = 0.9  # of the usual spread
_COLLAPSED_SHARE = 0.8
# A ceiling is one of these, so that it reads well in a config: 0, and two digits from 0.00001 up.
_ROUND_SCORES = np.append(0, np.arange(10, 100) / 10 ** np.arange(6, 1, -1)[:, None])


def default_ceiling(spread_bp: Callable[[Floats], Floats], rest: float) -> float:
    """The highest score up to which the spread keeps nine tenths of the usual one, or else 1.

    The usual spread is that at the stationary score, `rest`. But for a very small size the spread
    can have collapsed long before that score. The usual one is then that of a score of 0.
    """
    spreads_bp = spread_bp(np.append(_ROUND_SCORES, (1.0, rest)))
    usual_bp = spreads_bp[-1]
    if usual_bp < _COLLAPSED_SHARE * spreads_bp[0]:
        rest, usual_bp = 0.0, spreads_bp[0]
    is_tight = (spreads_bp[1:-1] < _KEPT_SHARE * usual_bp) & (
        np.append(_ROUND_SCORES[1:], 1) > rest
    )
    return float(_ROUND_SCORES[is_tight.argmax()]) if is_tight.any() and usual_bp > 1e-9 else 1.0


def with_ceilings(config: Config, ceilings: Sequence[float]) -> Config:
    """The config with each tier's ceiling stated. A tier that needs none is left as it is."""
    tiers = {
        name: tier.replace(max_priced_score=ceiling) if ceiling < 1 else tier
        for (name, tier), ceiling in zip(config.by_tier.items(), ceilings, strict=True)
    }
    if not config.tiers:
        return tiers[None]
    keys = restate({str(name): tier.as_keys() for name, tier in tiers.items()})
    return Config.model_validate(keys | {"clients": config.clients})
