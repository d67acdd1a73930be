"""The paper's base case, and variations on it."""

from dataclasses import replace
from functools import cache

import lastlook
from lastlook.config.file import EXAMPLES, load_config
from lastlook.config.model import Config
from lastlook.config.tiers import restate


def base_config(**changes):
    """Symmetric, a second of latency, flow decay 0.1, limit 100, no ceiling; any may change."""
    paper = {"latency_ms": 1000, "max_priced_score": 1, "max_slippage_bp": 50}
    return load_config(EXAMPLES / "EURUSD.toml").replace(**paper | changes)


@cache
def base_table(method="exact", **changes):
    """The solved table of `base_config(**changes)`. Give lists as tuples."""
    return lastlook.solve(base_config(**changes), method=method)


def with_cells(table, **arrays):
    """A table without tiers, with its `offset_bp` or `tolerance_bp` replaced."""
    return replace(table, cells=(table.cells[0]._replace(**arrays),))


MARKS = {"mean_bp": (0, -0.05, -0.6), "sd_bp": (0, 0.2, 0.7), "weight": (0.75, 0.19, 0.06)}
MARKET = {"spread_bp": 0.6, "follow": 0.8}
HEDGING = {"cost_bp": 0.1, "temporary_impact_bp": 0.0144, "permanent_impact_bp": 0.005}


def with_tiers(config, **tiers):
    """The config with tiers, each given as a share of the flow and any keys of its own."""
    flow = config.ladder.requests_per_day
    own = {
        name: config.replace(requests_per_day=[share * n for n in flow], **keys).as_keys()
        for name, (share, keys) in tiers.items()
    }
    return Config.model_validate(restate(own))


@cache
def small_portfolio():
    """A solved triangle with a yen: EURUSD, USDJPY, which hedges, and EURJPY, which has tiers."""
    small = {
        "sizes": (1, 2, 5),
        "requests_per_day": (2000, 800, 600),
        "price_sensitivity": (3, 2.5, 2),
        "latency_ms": 1000,
        "toxicity_bp": 0.1,
        "toxicity_decay": 0,
        "markout_bp": 0,
        "max_priced_score": 0.2,
    }
    cross = base_config(**small, name="EURJPY", tick=0.001)
    pairs = [
        base_config(**small),
        base_config(**small, name="USDJPY", tick=0.001, hedging=HEDGING),
        with_tiers(cross, firm=(0.1, {"protocol": "firm", "flow_decay": 0}), fast=(0.1, {})),
    ]
    portfolio = {
        "name": "Triangle",
        "pairs": pairs,
        "home": "USD",
        "risk_aversion": 0.002,
        "currencies": {
            "EUR": {"rate": 1.1, "volatility_bp": 100, "limit": 30},
            "JPY": {"rate": 1 / 150, "volatility_bp": 100, "limit": 4500},
        },
        "correlation": {"EUR": {"JPY": 0.5}},
    }
    return lastlook.solve({"portfolio": portfolio})
