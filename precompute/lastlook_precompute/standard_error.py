"""Standard errors that stay honest when neighbouring observations are alike."""

import numpy as np
from numpy.typing import NDArray

BATCHES = 40
_CHANCE_RATIO = 1.25  # independent observations exceed this one time in seven


def choose_variance(independent: float, batched: float) -> float:
    """The variance for independent observations, unless whole batches scatter clearly more.

    Real flow comes in bursts and busy days, and then only the second is right. But it is noisy,
    so always taking the larger would make every interval too wide.
    """
    return batched if batched > _CHANCE_RATIO * independent else independent


def standard_error(influence: NDArray[np.float64]) -> float:
    """The error of an estimate from each observation's pull on it, given in order of time."""
    batches = min(BATCHES, len(influence))
    if batches < 2:
        return np.inf
    sums = np.add.reduceat(influence, np.arange(batches) * len(influence) // batches)
    batched = float(sums @ sums) * batches / (batches - 1)
    return float(np.sqrt(choose_variance(float(influence @ influence), batched)))
