"""Small desks to draw, and a whole desk's report, drawn once."""

from functools import cache

import lastlook
from lastlook.config.file import parse_config

HEDGING = {"cost_bp": 0.1, "temporary_impact_bp": 0.0144, "permanent_impact_bp": 0.005}
MARKS = {"mean_bp": [0, -0.05, -0.6], "sd_bp": [0, 0.2, 0.7], "weight": [0.75, 0.19, 0.06]}
MARKET = {"spread_bp": 0.6, "follow": 0.8}
LADDER = {"sizes": [1, 3], "requests_per_day": [900, 300], "price_sensitivity": [3, 2]}
# Names that Matplotlib, a browser or a narrow screen could get wrong.
NAMES = ("_$a^$ <b>b</b>", "銀行" + "W" * 58)


def small(ladder=(), **keys):
    top = {"name": "SMALL", "tick": 1e-5, "protocol": "symmetric", "volatility_bp": 100}
    top |= {"risk_aversion": 0.002, "inventory_limit": 15}
    return parse_config({**top, "ladder": LADDER | {"latency_ms": 1000} | dict(ladder), **keys})


def whole_desk():
    firm, fast = NAMES
    tiers = {
        firm: {"protocol": "firm", "ladder": {"latency_ms": 10}},
        fast: {
            "marks": MARKS,
            "ladder": {"markout_bp": [0.2, 0.1]},
            "reputation": {"flow_decay": 0.1},
        },
    }
    return small(name="W" * 100, tiers=tiers, hedging=HEDGING, market=MARKET)


@cache
def whole_report():
    return lastlook.report(whole_desk())


@cache
def gold_report():
    """In millions of ounces, with no tiers and no hedging, so that it has the other figures."""
    ladder = {"sizes": [1e-5, 3e-5], "toxicity_bp": 0.1}
    keys = {"risk_aversion": 200, "inventory_limit": 15e-5, "reputation": {"flow_decay": 0.1}}
    keys |= {"volatility_range_bp": [90, 110], "market": MARKET | {"volatility_power": 0.5}}
    return lastlook.report(small(ladder, **keys))
