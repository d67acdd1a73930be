"""Hive's folders, such as `tier=fast/date=2026-01-05/`, as columns of the files inside them."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from urllib.parse import unquote

import polars as pl

from lastlook_precompute.logs.sheets.sheet import Block, Sheet


def add_partitions(sheet: Sheet) -> Sheet:
    """Add a column for each `key=value` folder in the sheet's path, unless it has that column."""
    folders = (part.partition("=") for part in PurePath(sheet.name).parts[:-1])
    own = {label.lower() for label in sheet.header}
    values = {
        unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, _, value in folders
        if key and value and key.lower() not in own
    }
    return _PartitionedSheet(sheet, values) if values and sheet.header else sheet


class _PartitionedSheet(Sheet):
    def __init__(self, sheet: Sheet, values: dict[str, str | None]) -> None:
        self._sheet = sheet
        self._values = dict(enumerate(values.values(), start=len(sheet.header)))  # by place
        self.name, self.row_word = sheet.name, sheet.row_word
        self.is_one_of_many = sheet.is_one_of_many
        self.header = (*sheet.header, *values)
        rows = len(sheet.sample[0])
        added = [pl.Series([value] * rows, dtype=pl.String) for value in values.values()]
        self.sample = sheet.sample + added

    def blocks(self, places: Mapping[str, int]) -> Iterator[Block]:
        stored = {name: place for name, place in places.items() if place not in self._values}
        added = {
            n: pl.lit(self._values[p], pl.String) for n, p in places.items() if n not in stored
        }
        for block in self._sheet.blocks(stored):
            yield partial(_with_columns, block, added)
        self.cut_line = self._sheet.cut_line


def _with_columns(block: Block, added: dict[str, pl.Expr], is_tidied: bool) -> pl.DataFrame:
    return block(is_tidied).with_columns(**added)
