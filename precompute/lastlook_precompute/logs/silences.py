"""Telling a weekend or an outage from the ordinary wait between two rows."""

import numpy as np
from numpy.typing import NDArray

from lastlook.volatility import CLOSURE_S
from lastlook_precompute.logs import longest_wait_ns

_MIN_CUT_S = 600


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
