"""A matrix over the states (inventory, score node). Ordered by inventory, it is banded."""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy.linalg import lapack

from lastlook.table import Floats


class BlockBanded:
    """Square blocks, at most `reach` rows of blocks from the diagonal, in LAPACK's band storage."""

    def __init__(self, rows: int, block: int, reach: int) -> None:
        self.bandwidth = band_width(rows, block, reach)
        height = 3 * self.bandwidth + 1  # the top third is room for pivoting
        self.storage = np.zeros((height, rows * block), order="F")
        # Entry (i, j) is stored at 2·bandwidth + i + j·(height − 1): a dense view, within the band.
        origin = self.storage.ravel(order="F")[2 * self.bandwidth :]
        strides = origin.itemsize * np.array([block, block * (height - 1), 1, height - 1])
        self._blocks = as_strided(origin, (rows, rows, block, block), tuple(strides))

    def add(self, rows: NDArray[np.intp], columns: NDArray[np.intp], blocks: Floats) -> None:
        """Add one block at each (row, column). No place may come twice."""
        self._blocks[rows, columns] += blocks

    def solve(self, right: Floats) -> Floats:
        """The solution for each column of `right`; NaN if singular. This uses the matrix up."""
        width = self.bandwidth
        factors, pivots, singular = lapack.dgbtrf(self.storage, width, width, overwrite_ab=True)
        if singular:
            return np.full_like(right, np.nan)
        return np.asarray(lapack.dgbtrs(factors, width, width, right, pivots)[0])


def band_width(rows: int, block: int, reach: int) -> int:
    return min(reach + 1, rows) * block - 1
