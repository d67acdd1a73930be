"""A log's columns as arrays in order of time, or an error that names the first bad line."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.config import model_key
from lastlook_precompute.logs import cells
from lastlook_precompute.logs.layout import PRICES, Layout, find_layout
from lastlook_precompute.logs.options import LogError, ReadOptions, RowError
from lastlook_precompute.logs.source import read_blocks
from lastlook_precompute.logs.times import DateOrderNeededError, TimeParser

MAX_ROWS = 100_000_000
_MAY_BE_EMPTY = ("bid", "ask", "mid")
_WORDS = {"side": cells.SIDES, "accepted": cells.ACCEPTED}
_A_TIME = "is not a time. Write one such as 2026-01-05T14:30:00.250Z, or an epoch number"
_PROBLEMS = {
    "time": _A_TIME,
    "quote_time": _A_TIME,
    "side": "is not a side. Write bid or ask",
    "accepted": "is not a decision. Write true or false",
    "size": "is not a size. Write a plain number, such as 2.5",
    **dict.fromkeys(PRICES, "is not a price. Write a plain positive number, such as 1.08345"),
}


@dataclass(frozen=True)
class Columns:
    arrays: dict[str, NDArray[Any]]  # by column, with `line`; an empty price is NaN
    instrument: str | None


def read_columns(
    path: Path, forms: Sequence[Sequence[str]], options: ReadOptions, header_optional: bool = False
) -> Columns:
    """Read the first of `forms`, each a list of column names, that the file holds."""
    try:
        return _read(path, forms, options, header_optional)
    except DateOrderNeededError as needed:
        example = str(needed)
    # The date that settles the order may be the file's last, so read it both ways.
    readings, errors = [], []
    for ordered in (replace(options, date_order="dmy"), replace(options, date_order="mdy")):
        try:
            readings.append(_read(path, forms, ordered, header_optional))
        except RowError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.line)
    if not np.array_equal(readings[0].arrays["time"], readings[-1].arrays["time"]):
        raise LogError(
            f"{path}: its dates, such as {example!r}, could have the day or the month first. "
            "Give --date-order dmy or --date-order mdy."
        )
    return readings[0]


def _read(
    path: Path, forms: Sequence[Sequence[str]], options: ReadOptions, header_optional: bool
) -> Columns:
    blocks = read_blocks(path)
    head = next(blocks, b"")
    layout = find_layout(path, head, forms, header_optional)
    parser = _BlockParser(path, layout, options)
    pieces: dict[str, list[NDArray[Any]]] = {}
    for block in chain([head.split(b"\n", layout.lines_above)[-1]], blocks):
        for column in parser.parse(block):
            pieces.setdefault(column.name, []).append(column.to_numpy(writable=True))
    arrays = {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}
    if not len(time := arrays["time"]):
        if parser.instruments:
            raise LogError(
                f"{path}: has no rows for {options.instrument!r}. "
                f"Give --instrument one of {_some(parser.instruments)}."
            )
        raise LogError(f"{path}: has a header and no rows. Export it again.")
    if (falls := np.count_nonzero(time[1:] < time[:-1])) > 0:
        # In a file that runs from newest to oldest, so do the rows that share a time.
        backward = falls > 9 * np.count_nonzero(time[1:] > time[:-1])
        order = np.argsort(time[::-1] if backward else time, kind="stable")
        for name, array in arrays.items():
            arrays[name] = (array[::-1] if backward else array)[order]
    named = options.instrument or min(parser.instruments, default=None)
    return Columns(arrays, model_key(named) if named else None)


def _some(names: set[str]) -> str:
    return ", ".join(repr(name[:20]) for name in sorted(names)[:10])


class _BlockParser:
    def __init__(self, path: Path, layout: Layout, options: ReadOptions) -> None:
        self._path = path
        self._layout = layout
        self._options = options
        self._parse_times = TimeParser(path, options)
        self._next_line = layout.lines_above + 1
        self.instruments: set[str] = set()

    def parse(self, block: bytes) -> pl.DataFrame:
        text = self._split(block)
        if self._next_line > MAX_ROWS:
            raise LogError(f"{self._path}: has over {MAX_ROWS:,} rows. Use a shorter period.")
        # Tidying costs more than parsing, so it is done only for a block that needs it.
        values = self._convert(text := self._one_instrument(text))
        if self._faults(text, values):
            text = self._without_filler(text)
            values = self._convert(text)
            if faults := self._faults(text, values):
                raise min(faults, key=lambda fault: fault.line)
        return values

    def _split(self, block: bytes) -> pl.DataFrame:
        """The wanted cells as text, with each row's line and any cell past the header's last."""
        layout = self._layout
        names = [f"column {place}" for place in range(layout.width)] + ["overflow"]
        for name, place in layout.positions.items():
            names[place] = name
        source = layout.separator.join(names).encode() + b"\n" + block
        lines = block.count(b"\n")

        def read(quote: str | None) -> pl.DataFrame:
            return pl.read_csv(
                source,
                separator=layout.separator,
                quote_char=quote,
                infer_schema=False,
                truncate_ragged_lines=True,
                encoding="utf8-lossy",
            )

        try:
            text = read('"')
        except pl.exceptions.PolarsError:  # a stray quote
            text = read(None)
        line = pl.int_range(pl.len()) + self._next_line
        if text.height != lines:  # a quoted cell holds a line break
            breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))
            line += breaks.cum_sum() - breaks
        self._next_line += lines
        return text.select(*layout.positions, "overflow", line=line.cast(pl.UInt32))

    def _one_instrument(self, text: pl.DataFrame) -> pl.DataFrame:
        if "instrument" not in text.columns:
            return text
        spellings = text["instrument"].drop_nulls().unique()
        keys = {
            raw: model_key(name)
            for raw, name in zip(spellings, cells.tidy(spellings), strict=True)
            if name and name not in self._layout.header
        }
        self.instruments.update(keys.values())
        if self._options.instrument is None:
            if len(self.instruments) > 1:
                raise LogError(
                    f"{self._path}: holds several instruments ({_some(self.instruments)}). "
                    "Choose one with --instrument."
                )
            return text
        others = [raw for raw, key in keys.items() if key != model_key(self._options.instrument)]
        return text.filter(~pl.col("instrument").is_in(others).fill_null(False))

    def _without_filler(self, text: pl.DataFrame) -> pl.DataFrame:
        """Tidy cells, without blank rows or the repeated header of files that were joined."""
        layout = self._layout
        text = text.with_columns(cells.tidy(text[name]) for name in (*layout.positions, "overflow"))
        filler = pl.all_horizontal(pl.col(*layout.positions).is_null())
        if layout.header:
            filler |= pl.col("time").eq_missing(layout.header[layout.positions["time"]])
        return text.filter(~filler)

    def _convert(self, text: pl.DataFrame) -> pl.DataFrame:
        values = {"line": text["line"]}
        for name in (name for name in _PROBLEMS if name in text.columns):
            column = text[name]
            if name in _WORDS:
                values[name] = cells.parse_words(column, _WORDS[name])
            elif name.endswith("time"):
                if "date" in text.columns:
                    clock_only = column.str.contains(r"^\d\d?:\d\d").fill_null(False)
                    column = (text["date"] + " " + column).zip_with(clock_only, column)
                values[name] = self._parse_times(column)
            else:
                values[name] = cells.parse_numbers(
                    column, decimal_comma=self._layout.decimal_comma, is_price=name in PRICES
                )
        if "tier" in text.columns:
            values["tier"] = text["tier"].fill_null("")
        return pl.DataFrame(values)

    def _faults(self, text: pl.DataFrame, values: pl.DataFrame) -> list[RowError]:
        """The first bad cell of each column."""
        faults = []
        if len(long := text["line"].filter(text["overflow"].is_not_null())):
            problem = (
                f"has more than {self._layout.width} cells. Put quotes around a cell that "
                f"holds {self._layout.separator!r}, or remove the row."
            )
            faults.append(RowError(self._path, long[0], problem))
        for column in values:
            if not column.has_nulls():
                continue
            bad = text.select("line", column.name).filter(column.is_null())
            if column.name in _MAY_BE_EMPTY:
                bad = bad.filter(~cells.is_empty(bad[column.name]))
            if bad.height:
                line, cell = bad.row(0)
                problem = f"{(cell or '')[:60]!r} {_PROBLEMS[column.name]}, or remove the row."
                if column.name.endswith("time") and self._options.timezone:
                    problem += " A time in the hour when the clocks change needs its offset."
                faults.append(RowError(self._path, line, f"{column.name} {problem}"))
        return faults
