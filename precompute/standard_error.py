"""Standard errors that stay honest when neighbouring observations are alike."""

import numpy as np
from numpy.typing import NDArray

BATCHES = 40


def standard_error(influence: NDArray[np.float64]) -> float:
    """The error of an estimate from each observation's pull on it, given in order of time.

    It is the larger of two: with observations independent, and with only BATCHES consecutive
    runs of them independent, which allows for bursts and busy days.
    """
    batches = min(BATCHES, len(influence))
    if batches < 2:
        return np.inf
    sums = np.add.reduceat(influence, np.arange(batches) * len(influence) // batches)
    return float(np.sqrt(max(influence @ influence, sums @ sums * batches / (batches - 1))))
