"""Columns of names, such as tiers and clients, stored as one small integer for each row."""

import re
import unicodedata

import numpy as np
import polars as pl
from numpy.typing import NDArray

# The apostrophes that `lastlook.text.tabular.as_text` adds so that a spreadsheet runs no formula.
_GUARD = re.compile(r"(?:^|(?<=[;\t\r\n]))'(?=[\s\"]*[-=+@－＝＋＠])|^'(?=[\t\r'])")
_TEXT_FORMULA = re.compile(r'="(.*)"')  # how some exports keep the zeros of 007


def as_name(cell: str) -> str:
    """A name as it was before a CSV file guarded it from spreadsheets. Case and zeros stay."""
    cell = unicodedata.normalize("NFC", cell.strip())  # macOS stores accents as separate letters
    if formula := _TEXT_FORMULA.fullmatch(cell):
        return formula[1]
    return _GUARD.sub("", cell) if "'" in cell else cell


class Labels:
    """Numbers one column's names in the order in which they appear, block after block."""

    def __init__(self) -> None:
        self._code_of_name: dict[str, int] = {}
        self._cells = pl.Enum([])  # every distinct cell so far
        self._code_of_cell: list[int] = []

    @property
    def names(self) -> list[str]:
        return list(self._code_of_name)

    def encode(self, cells: pl.Series) -> NDArray[np.integer]:
        """Each cell's place in `names`. An empty cell has the name ""."""
        cells = cells.cast(pl.String).fill_null("")
        known = cells.cast(self._cells, strict=False)
        if known.has_nulls():
            new = cells.filter(known.is_null()).unique(maintain_order=True)
            codes = self._code_of_name
            self._code_of_cell += [codes.setdefault(as_name(cell), len(codes)) for cell in new]
            self._cells = pl.Enum(pl.concat([self._cells.categories, new]))
            known = cells.cast(self._cells)
        dtype = np.min_scalar_type(-1 - len(self._code_of_name))  # signed, and as small as can be
        return np.array(self._code_of_cell, dtype).take(known.to_physical().to_numpy())
