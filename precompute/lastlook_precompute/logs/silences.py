"""Telling a weekend or an outage from the ordinary wait between two rows."""

import numpy as np
from numpy.typing import NDArray

from lastlook.volatility import CLOSURE_S

SECOND_NS = 10**9
HOUR_NS = 3600 * SECOND_NS
DAY_NS = 24 * HOUR_NS
ZONE_STEP_NS = 900 * SECOND_NS  # time zones differ by whole quarters of an hour
_MIN_CUT_S = 600


def longest_wait_ns(waits_ns: NDArray[np.int64], at_least_s: float) -> float:
    """The longest silence that is not a closure: 20 times the wait that one in ten exceeds.

    Rows that arrive at random at a steady rate would stay silent for that long once in 10²⁰.
    """
    waits_ns = waits_ns[waits_ns > 0]
    if not len(waits_ns):
        return np.inf
    usual = float(np.quantile(waits_ns[:: len(waits_ns) // 200_000 + 1], 0.9, method="lower"))
    return max(20 * usual, at_least_s * SECOND_NS)


def market_closures(waits_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which of the waits between ticks are closures."""
    return waits_ns > longest_wait_ns(waits_ns, CLOSURE_S)


def sudden_silences(time_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which waits between requests show that the log was cut short, and not that trade was quiet.

    The first and last of `time_ns` are the start and end of the quotes. Quiet hours come on
    gradually, so a silence is a cut only if it dwarfs the waits on both sides of it. At a steady
    rate, about one wait in a million is so long.
    """
    waits = np.diff(time_ns)
    sudden = np.zeros(len(waits), dtype=bool)
    if len(waits) < 30:
        return sudden
    # Exports are usually cut at an end, so a shorter silence is suspect there.
    ends, longest = np.array([0, len(waits) - 1]), longest_wait_ns(waits, _MIN_CUT_S)
    long = np.union1d(np.flatnonzero(waits > longest), ends[waits[ends] > longest / 4])
    sudden[long] = True
    for neighbours in (8, 30):
        before = time_ns[long] - time_ns[np.maximum(long - neighbours, 0)]
        after = time_ns[np.minimum(long + 1 + neighbours, len(waits))] - time_ns[long + 1]
        sudden[long] &= waits[long] > 18 * np.maximum(before, after) / neighbours
    return sudden


def time_step_ns(time_ns: NDArray[np.int64]) -> int:
    """The resolution of a log's times: a minute, a second, or a smaller power of ten."""
    some = time_ns[:: len(time_ns) // 5000 + 1]
    steps = (60 * SECOND_NS, *(10**power for power in range(9, 0, -1)))
    return next(
        (step for step in steps if not (some % step).any() and not (time_ns % step).any()), 1
    )
