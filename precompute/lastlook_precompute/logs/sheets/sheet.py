"""A sheet is one table of a log: a file, or a frame."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol

import polars as pl

MAX_ROWS = 100_000_000
SAMPLE_ROWS = 300
PRICES = ("mid", "bid", "ask", "price", "fill_price")
NUMBERS = (*PRICES, "size")

# A function that returns some rows' cells by column, with their `line`. Its argument says whether
# to tidy the cells. Tidying costs more than parsing, so it is done only after a cell has failed.
Block = Callable[[bool], pl.DataFrame]


class Sheet(Protocol):
    """The cells of one table, before it is known which column is which."""

    name: str
    header: tuple[str, ...]  # empty if it has none
    sample: list[pl.Series]  # each column's first cells, as tidy text
    row_word: str  # a file has lines from 1, and a frame rows from 0
    is_one_of_many: bool  # in a folder, an archive or a list
    cut_line: tuple[int, str] | None = None  # a last line that was left out, and its text

    def blocks(self, places: Mapping[str, int]) -> Iterator[Block]: ...
