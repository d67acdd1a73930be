"""Checks of the numbers that a caller gives `Policy`, one at a time or as arrays."""

import math
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import RequestError

MAX_LIMITS = 1000  # a position past this many times its limit was surely sent in units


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
