"""Which currency pair a symbol, a model's name or a file's name speaks of."""

from collections.abc import Collection

from lastlook.config.model import model_key
from lastlook_precompute.logs.layout.declared import pattern

# By convention a pair starts with the currency that is earlier here, and the yen comes last.
_PRECEDENCE = ("XAU", "XAG", "EUR", "GBP", "AUD", "NZD", "USD", "CAD", "CHF", "NOK", "SEK")
_QUOTED_IN_DOLLARS = ("AUD", "EUR", "GBP", "NZD", "XAG", "XAU", "XPD", "XPT")


def pair_of(text: str) -> str | None:
    """EURUSD for `eur/usd`, `EURUSD.m`, `C:EUR-USD`, Refinitiv's `EUR=` or `EUR Curncy`."""
    if both := pattern(r"(?<![a-z])(<currency>)[-/_. ]?(<currency>)").search(text.lower()):
        return (both[1] + both[2]).upper()
    if one := pattern(r"(<currency>)(=\w*|( [a-z]+)? ?curncy)").fullmatch(text.lower()):
        return f"{code}USD" if (code := one[1].upper()) in _QUOTED_IN_DOLLARS else f"USD{code}"
    return None


def conventional_pair(currencies: Collection[str]) -> str:
    """The currencies joined as the market quotes them: EURUSD for USD and EUR."""
    rank = {code: place for place, code in enumerate(_PRECEDENCE)} | {"JPY": 99}
    return "".join(sorted(map(str.upper, currencies), key=lambda code: (rank.get(code, 50), code)))


def instrument_of(symbol: str) -> str:
    return pair_of(symbol) or model_key(symbol)
