"""Lengths of time, and how finely and how often a log keeps it."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

SECOND_NS = 10**9
MINUTE_NS = 60 * SECOND_NS
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
ZONE_STEP_NS = 900 * SECOND_NS  # time zones differ by whole quarters of an hour

Mask = NDArray[np.bool_]
Places = NDArray[np.intp]  # of rows, in an array
Times = NDArray[np.int64]


def longest_wait_ns(waits_ns: Times, at_least_s: float) -> float:
    """The longest silence that is not a closure: 20 times the wait that one in ten exceeds.

    Rows that arrive at random at a steady rate would stay silent for that long once in 10²⁰.
    """
    waits_ns = waits_ns[waits_ns > 0]
    if not len(waits_ns):
        return np.inf
    usual = float(np.quantile(waits_ns[:: len(waits_ns) // 200_000 + 1], 0.9, method="lower"))
    return max(20 * usual, at_least_s * SECOND_NS)


def time_step_ns(time_ns: Times) -> int:
    """The resolution of a log's times: a minute, a second, or a smaller power of ten."""
    some = time_ns[:: len(time_ns) // 5000 + 1]
    steps = (MINUTE_NS, *(10**power for power in range(9, 0, -1)))
    return next(
        (step for step in steps if not (some % step).any() and not (time_ns % step).any()), 1
    )


def utc(time_ns: int | np.integer, unit: Literal["D", "m", "s"]) -> str:
    """Such as `2026-01-05 09:00`, to the day, minute or second."""
    return str(np.datetime_as_string(np.datetime64(int(time_ns), "ns"), unit)).replace("T", " ")
