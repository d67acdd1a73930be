"""A matrix over the states (inventory, score node). Ordered by inventory, it is banded."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dgbsv

from lastlook.tables.table import Floats

MAX_MATRIX_BYTES = 4e9


class BlockBanded:
    """Square blocks, at most `reach` rows of blocks from the diagonal, in LAPACK's band storage."""

    def __init__(self, rows: int, block: int, reach: int) -> None:
        self.bandwidth = band_width(rows, block, reach)
        height = 3 * self.bandwidth + 1  # the top third is room for pivoting
        self.storage = np.zeros((height, rows * block), order="F")
        # Entry (i, j) is stored at 2·bandwidth + i + j·(height − 1).
        self._entries = self.storage.ravel(order="F")[2 * self.bandwidth :]
        self._strides = block, block * (height - 1)
        self._within = np.add.outer(np.arange(block), np.arange(block) * (height - 1))

    def add(self, rows: NDArray[np.intp], columns: NDArray[np.intp], blocks: Floats) -> None:
        """Add one block at each (row, column)."""
        corners = rows * self._strides[0] + columns * self._strides[1]
        places = corners[..., None, None] + self._within
        np.add.at(self._entries, places.ravel(), np.broadcast_to(blocks, places.shape).ravel())

    def solve(self, right: Floats) -> Floats:
        """The solution for each column of `right`; NaN if singular. This overwrites the matrix."""
        width = self.bandwidth
        _, _, solution, singular = dgbsv(width, width, self.storage, right, overwrite_ab=True)
        return np.full_like(right, np.nan) if singular else np.asarray(solution)


def band_width(rows: int, block: int, reach: int) -> int:
    return min(reach + 1, rows) * block - 1


def fits(rows: int, block: int, reach: int) -> bool:
    return 8 * 3 * band_width(rows, block, reach) * rows * block <= MAX_MATRIX_BYTES
