"""A sheet is one table of a log, before it is known which column is which."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import polars as pl

MAX_ROWS = 100_000_000
SAMPLE_ROWS = 300


class Sheet(Protocol):
    name: str
    header: tuple[str, ...]  # empty if it has none
    first_rows: pl.DataFrame  # as text
    is_one_of_many: bool  # in a folder, an archive or a list
    row_word: str  # a file has lines from 1, and a frame rows from 0
    cut_line: tuple[int, str] | None = None  # a last line that was left out, and its text

    def blocks(self, places: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        """The cells at these places, with each row's `line`. Only the first block can be reread."""
