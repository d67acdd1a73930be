"""What a quote or a decision depends on, and checks of the numbers that a caller gives.

The routes' bodies and the journal's entries extend `Market` and `Order`, so a key that is declared
here reaches all of them. A description completes "Give …" in the error for a wrong value.
"""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from lastlook.errors import RequestError
from lastlook.results import Side

MAX_LIMITS = 1000  # a position past this many times its limit was surely sent in units


def described(description: str, **limits: Any) -> Meta:
    """The `limits` are only shown in OpenAPI, since the policy checks them with better errors."""
    return Meta(description=description, extra_json_schema=limits or None)


Volatility = Annotated[
    float | None,
    described("the volatility in bp a day, if the model has volatility_range_bp", minimum=0),
]
_SIDES = (
    'the dealer\'s side: "bid" (the dealer buys) or "ask" (the dealer sells). '
    '"buy" and "sell" are ambiguous, since one party buys when the other sells'
)


class Market(Struct, kw_only=True, forbid_unknown_fields=True, gc=False):
    """The market now."""

    mid: Annotated[float, described("the mid price now, such as 1.08345", exclusiveMinimum=0)]
    volatility_bp: Volatility = None
    market_spread_bp: Annotated[
        float | None,
        described("the market's ask less its bid in bp, if the model has [market]", minimum=0),
    ] = None


class Order(Market, kw_only=True):
    """A client's request to trade, and the market that it meets."""

    side: Annotated[Side, described(_SIDES)]
    size: Annotated[float, described("the size in millions, such as 1", exclusiveMinimum=0)]
    price: Annotated[
        float, described("the quote that the client hit, such as 1.08341", exclusiveMinimum=0)
    ]
    quote_age_ms: Annotated[
        float | None,
        described("the quote's age in milliseconds, if the model sets max_quote_age_ms", minimum=0),
    ] = None


class ClientTerms(Struct, frozen=True, gc=False):
    """How one client is to be priced."""

    tier: str | None
    score: float
    markup_bp: float = 0.0
    halted: bool = False
    margin_scale: float = 1.0  # a factor on the margins, in a price test


def as_number(field: str, value: Any) -> float:
    """A finite float from any kind of number, or from its text."""
    if isinstance(value, str):
        is_numeric = "_" not in value  # float() would read "1_0" as 10
    else:
        is_numeric = isinstance(value, int | Decimal | Real) and not isinstance(value, bool)
    if not is_numeric:
        raise RequestError(field, f"must be a number, not {value!r:.40}")
    try:
        number = float(value)
    except (ValueError, OverflowError):
        raise RequestError(field, "must be a number, such as 1.5") from None
    if not math.isfinite(number):
        raise RequestError(field, f"must be a finite number, not {number}")
    return number


def broadcast(given: Mapping[str, object]) -> list[NDArray[np.float64]]:
    """The arguments of `quote_many` as arrays of one length, copied only where they must be."""
    arrays = {field: _floats(field, values) for field, values in given.items()}
    first, count = next(((f, a.size) for f, a in arrays.items() if a.size != 1), ("", 1))
    for field, array in arrays.items():
        if array.size not in (1, count):
            raise RequestError(
                field,
                f"has {array.size} values, and {first} has {count}. Give one, or one per state",
            )
    return [np.broadcast_to(array, count) for array in arrays.values()]


def at_index(error: RequestError, index: int) -> RequestError:
    return RequestError(error.field, f"at index {index}: {error.problem}")


def _floats(field: str, values: object) -> NDArray[np.float64]:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(np.ma.asarray(values, dtype=object), np.nan)
    # NumPy would read a True in a list of floats as 1.0.
    is_mixed = isinstance(values, list | tuple) and not {*map(type, values)} <= {float, int}
    array = np.atleast_1d(np.asarray(values, dtype=object if is_mixed else None))
    if array.ndim != 1:
        raise RequestError(field, f"must be a number or a 1-D array, not of shape {array.shape}")
    if array.dtype.kind in "fiu":
        return np.require(array, np.float64, "A")
    if array.dtype.kind in "mM":
        raise RequestError(field, "must hold numbers, not times")
    numbers = np.empty(array.size)
    for index, value in enumerate(array.tolist()):
        try:
            numbers[index] = as_number(field, value)
        except RequestError as error:
            raise at_index(error, index) from None
    return numbers
