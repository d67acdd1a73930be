"""A mid to try a model at, for the explorer and the welcome text. A table holds none."""

import re

from lastlook.config.model import model_key
from lastlook.errors import RequestError
from lastlook.policy import Policy

# Rough levels. A currency that drifts fast, as the lira does, is left out: any would soon be wrong.
_DOLLARS_FOR_ONE = {"USD": 1, "EUR": 1.08345, "GBP": 1.3, "AUD": 0.66, "NZD": 0.6}
_FOR_ONE_DOLLAR = {
    **{"CAD": 1.37, "CHF": 0.85, "JPY": 150, "DKK": 6.88, "NOK": 10.5, "SEK": 10.2},
    **{"CZK": 22.5, "HUF": 350, "PLN": 3.9, "ILS": 3.5, "ZAR": 18, "AED": 3.6725, "SAR": 3.75},
    **{"CNH": 7.15, "CNY": 7.15, "HKD": 7.8, "INR": 86, "KRW": 1380, "SGD": 1.32, "THB": 34},
    **{"TWD": 31.5, "BRL": 5.5, "MXN": 18.5},
}
_DOLLARS = _DOLLARS_FOR_ONE | {code: 1 / level for code, level in _FOR_ONE_DOLLAR.items()}
_PAIR = re.compile(f"({'|'.join(_DOLLARS)})" * 2)


def example_mid(policy: Policy) -> float | None:
    """Near the level of the pair in the model's name, if that is known and suits its tick."""
    table = policy.table
    tick = table.config.tick
    if policy.shared_risk:
        return round(round(policy.shared_risk.rate / tick) * tick, 10)
    if not (pair := _PAIR.search(model_key(policy.name))):
        return None
    mid = round(round(_DOLLARS[pair[1]] / _DOLLARS[pair[2]] / tick) * tick, 10)
    try:
        policy.quote(mid, 0.0, 0.0, tier=next(iter(table.by_tier)), **table.config.usual_market)
    except RequestError:
        return None
    return mid
