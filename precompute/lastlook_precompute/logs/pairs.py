"""Which currency pair a symbol, a model's name or a file's name speaks of."""

import re
from collections.abc import Collection

from lastlook.config.model import model_key

_CURRENCY = (
    "AED|ARS|AUD|BRL|CAD|CHF|CLP|CNH|CNY|COP|CZK|DKK|EUR|GBP|HKD|HUF|IDR|ILS|INR|JPY|KRW|KWD|MXN|"
    "MYR|NOK|NZD|PEN|PHP|PLN|QAR|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|USD|XAG|XAU|XPD|XPT|ZAR"
)
CURRENCIES = set(_CURRENCY.lower().split("|"))
# By convention a pair starts with the currency that is earlier here, and the yen comes last.
_PRECEDENCE = ("XAU", "XAG", "EUR", "GBP", "AUD", "NZD", "USD", "CAD", "CHF", "NOK", "SEK")
_QUOTED_IN_DOLLARS = ("AUD", "EUR", "GBP", "NZD", "XAG", "XAU", "XPD", "XPT")


def pair_of(text: str) -> str | None:
    """EURUSD for `eur/usd`, `EURUSD.m`, `C:EUR-USD`, Refinitiv's `EUR=` or `EUR Curncy`."""
    text = text.upper()
    if both := re.search(rf"(?<![A-Z])({_CURRENCY})[-/_. ]?({_CURRENCY})", text):
        return both[1] + both[2]
    if one := re.fullmatch(rf"({_CURRENCY})(=\w*|( [A-Z]+)? ?CURNCY)", text):
        return f"{one[1]}USD" if one[1] in _QUOTED_IN_DOLLARS else f"USD{one[1]}"
    return None


def conventional_pair(currencies: Collection[str]) -> str:
    """The currencies joined as the market quotes them: EURUSD for USD and EUR."""
    rank = {code: place for place, code in enumerate(_PRECEDENCE)} | {"JPY": 99}
    return "".join(sorted(map(str.upper, currencies), key=lambda code: (rank.get(code, 50), code)))


def instrument_of(symbol: str) -> str:
    return pair_of(symbol) or model_key(symbol)
