"""Sizes in millions, whichever unit a log counts them in."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.logs.options import LogError, ReadOptions, RowError

_PER_MILLION = {"millions": 1, "thousands": 1e3, "units": 1e6}


def in_millions(
    path: Path, size: NDArray[np.float64], line: NDArray[np.uint32], options: ReadOptions
) -> NDArray[np.float64]:
    smallest, largest = size.min(), size.max()
    unit = options.size_unit
    if unit is None and smallest > 0:
        if smallest < 100 and largest < 1000:
            unit = "millions"
        elif smallest >= 1000 and largest >= 100_000:
            unit = "units"
        else:
            raise LogError(
                f"{path}: its sizes run from {smallest:.15g} (line {line[size.argmin()]}) to "
                f"{largest:.15g} (line {line[size.argmax()]}), which does not show their unit. "
                "Give --size-unit millions, thousands or units."
            )
    millions = (size / _PER_MILLION[unit or "millions"]).round(6)
    if not millions.all():
        problem = "size is zero, or less than one unit. Correct or remove the row."
        raise RowError(path, line[millions == 0].min(), problem)
    return millions
