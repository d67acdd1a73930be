"""The models that the browser's tests share."""

from functools import cache

from lastlook import solve
from tests.models import MARKET, base_config

TAG = "<img src=x onerror=alert(1)>"
HEDGING = {"cost_bp": 0.1, "temporary_impact_bp": 0.0144}
MODELS = {
    "EURUSD": {"volatility_range_bp": (80, 120)},
    "EURUSD-firm": {"protocol": "firm", "max_quote_age_ms": 2000},
    "USDJPY": {"protocol": "unconstrained", "tick": 0.001},
    "GBPUSD-halts": {
        "protocol": "firm",
        "volatility_range_bp": (70, 100),
        "hedging": HEDGING,
        "above_volatility_range": "halt",
    },
    "USDCHF": {"market": MARKET},
    TAG: {"protocol": "firm"},
}
FIRM_TIER, ODD_TIER = "corporate", f'"fast"  {TAG} ' + "é" * 10
DESK_SIZES = [0.01, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10]


@cache
def table(name, **changes):
    return solve(base_config(name=name, inventory_limit=30, **MODELS[name], **changes))


@cache
def desk_table():
    """Two tiers that hedge, one with marks, on a fine ladder of many sizes."""
    marks = {"mean_bp": [0, -0.05, -0.6], "sd_bp": [0, 0.2, 0.7], "weight": [0.75, 0.19, 0.06]}
    odd = {"marks": marks, "max_quote_age_ms": 2000, "reputation": {"max_priced_score": 0.5}}
    desk = {
        "name": "DESK",
        "inventory_limit": 200,
        "ladder": {
            "sizes": DESK_SIZES,
            "requests_per_day": 200,
            "price_sensitivity": 3,
            "latency_ms": 500,
        },
        "tiers": {FIRM_TIER: {"protocol": "firm"}, ODD_TIER: odd},
        "hedging": HEDGING,
    }
    return solve(base_config().as_keys() | desk)


@cache
def gold_table():
    """Its sizes are hundreds of ounces."""
    ladder = {"sizes": [0.0001, 0.001], "requests_per_day": 500, "price_sensitivity": 2}
    gold = {"name": "XAUUSD", "tick": 0.01, "protocol": "firm", "volatility_bp": 100}
    gold |= {"risk_aversion": 2, "inventory_limit": 0.005, "ladder": ladder | {"latency_ms": 200}}
    return solve(gold | {"hedging": {"cost_bp": 0.3, "temporary_impact_bp": 2000}})


@cache
def portfolio_table():
    """The euro against the dollar and against the pound, of which only the cross hedges."""
    ladder = {"sizes": [1, 5], "requests_per_day": 500, "price_sensitivity": 3, "latency_ms": 500}
    pair = {"tick": 1e-6, "protocol": "firm", "volatility_bp": 50, "ladder": ladder}
    pair["max_slippage_bp"] = 50
    pair |= {"risk_aversion": 0.001, "inventory_limit": 20}
    portfolio = {
        "name": "MAJORS",
        "pairs": [pair | {"name": "GBPUSD"}, pair | {"name": "EURGBP", "hedging": HEDGING}],
        "home": "USD",
        "risk_aversion": 0.01,
        "currencies": {
            "EUR": {"rate": 1.08, "volatility_bp": 50, "limit": 20},
            "GBP": {"rate": 1.3, "volatility_bp": 50, "limit": 10},
        },
        "correlation": {"EUR": {"GBP": 0.5}},
    }
    return solve({"portfolio": portfolio})
