"""Which currency pair a symbol, a model's name or a file's name speaks of."""

from collections.abc import Collection

from lastlook.config.model import model_key
from lastlook_precompute.logs.layout.declared import pattern

_METALS = ("XAU", "XAG", "XPT", "XPD")
# By convention a pair starts with the currency that is earlier here. Others have no settled order.
_PRECEDENCE = (*_METALS, "BTC", "ETH", "EUR", "GBP", "AUD", "NZD", "USD", "CAD", "CHF")
_BEFORE_THE_YEN = ("NOK", "SEK", "DKK", "SGD", "HKD", "CNH", "ZAR", "MXN", "TRY", "PLN")
_NEXT_DAY_PAIRS = ("USDCAD", "USDTRY", "USDPHP", "USDRUB", "USDKZT", "USDPKR")
_QUOTED_IN_DOLLARS = (*_METALS, "EUR", "GBP", "AUD", "NZD")


def pair_of(text: str) -> str | None:
    """EURUSD for `eur/usd`, `EURUSD.m`, `C:EUR-USD`, Refinitiv's `EUR=` or `EUR Curncy`."""
    if both := pattern(r"(?<![a-z])(<currency>)[-/_. ]?(<currency>)").search(text.lower()):
        return (both[1] + both[2]).upper()
    if one := pattern(r"(<currency>)(=\w*|( [a-z]+)? ?curncy)").fullmatch(text.lower()):
        return f"{code}USD" if (code := one[1].upper()) in _QUOTED_IN_DOLLARS else f"USD{code}"
    return None


def conventional_pair(currencies: Collection[str]) -> str | None:
    """Two currencies as the market quotes them, such as EURUSD, or None if that is not settled."""
    codes = set(map(str.upper, currencies))
    firsts = (*_PRECEDENCE, *(_BEFORE_THE_YEN if "JPY" in codes else ["NOK"] * ("SEK" in codes)))
    return next((code + min(codes - {code}) for code in firsts if code in codes), None)


def settles_next_day(pair: str) -> bool:
    """Whether spot is T+1, and not T+2."""
    return pair in _NEXT_DAY_PAIRS or pair[3:] + pair[:3] in _NEXT_DAY_PAIRS


def instrument_of(symbol: str) -> str:
    return pair_of(symbol) or model_key(symbol)
