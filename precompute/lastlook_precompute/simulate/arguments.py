"""Checks of the numbers that size a random run."""

from numbers import Integral, Real
from typing import Any

from lastlook.errors import LastlookError

MAX_SEED = 2**64 - 1


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    _check(name, value, low, high, Integral, "a whole number")
    return int(value)


def real_number(name: str, value: Any, low: float, high: float) -> float:
    _check(name, value, low, high, Real, "a number")
    return float(value)


def _check(name: str, value: Any, low: float, high: float, kind: Any, noun: str) -> None:
    if isinstance(value, bool) or not (isinstance(value, kind) and low <= value <= high):
        raise LastlookError(f"{name} must be {noun} from {low:,} to {high:,}, not {value!r:.40}.")
