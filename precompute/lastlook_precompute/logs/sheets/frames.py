"""A polars or pandas frame, or a Parquet or Arrow file, as a sheet."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.sheets.sheet import MAX_ROWS, SAMPLE_ROWS, Sheet
from lastlook_precompute.logs.timing import DAY_NS

_BLOCK_ROWS = 500_000
_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Names a damaged file. Lets polars open a zone such as +05:30, which needs this variable."""
    was_set = _ANY_ZONE in os.environ
    os.environ.setdefault(_ANY_ZONE, "1")
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise LogError(f"{name}: is damaged ({cause}). Write it again.") from None
    finally:
        if not was_set:
            os.environ.pop(_ANY_ZONE, None)


class FrameSheet(Sheet):
    row_word = "row"

    def __init__(self, name: str, frame: Any, is_one_of_many: bool = False) -> None:
        self.name, self.is_one_of_many = name, is_one_of_many
        self._frame = frame = _with_index(frame) if hasattr(frame, "iloc") else frame
        if isinstance(frame, pl.DataFrame | pl.LazyFrame):
            with _reading(name):
                self._height = frame.lazy().select(pl.len()).collect().item()
                labels = frame.collect_schema().names()
        elif hasattr(frame, "iloc"):
            self._height, labels = len(frame), [str(label) for label in frame.columns]
        else:
            raise LogError(f"{name}: is a {type(frame).__name__}. Give a polars or pandas frame.")
        if self._height > MAX_ROWS:
            raise LogError(f"{name}: has over {MAX_ROWS:,} rows. Use a shorter period.")
        # Both libraries number the columns of a file that has no header.
        is_numbered = all(re.fullmatch(r"(column_)?\d", label) for label in labels)
        first = self._slice({str(place): place for place in range(len(labels))}, 0, SAMPLE_ROWS)
        self.header, self.first_rows = () if is_numbered else tuple(labels), first.cast(pl.String)

    def blocks(self, places: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        for start in range(0, self._height, _BLOCK_ROWS):
            yield self._slice(places, start, _BLOCK_ROWS).with_row_index("line", start)

    def _slice(self, places: Mapping[str, int], start: int, rows: int) -> pl.DataFrame:
        if hasattr(self._frame, "iloc"):
            part = self._frame.iloc[start : start + rows]
            cells = pl.DataFrame({n: _from_pandas(part.iloc[:, p]) for n, p in places.items()})
        else:
            wanted = {name: pl.nth(place) for name, place in places.items()}
            with _reading(self.name):
                cells = self._frame.lazy().select(**wanted).slice(start, rows).collect()
                cells = pl.DataFrame([_in_utc(column) for column in cells])
        return pl.DataFrame({column.name: _plain(column) for column in cells})


def _in_utc(column: pl.Series) -> pl.Series:
    has_zone = isinstance(column.dtype, pl.Datetime) and column.dtype.time_zone
    return column.dt.convert_time_zone("UTC") if has_zone else column


def _plain(column: pl.Series) -> pl.Series:
    """Keep numbers and datetimes, and turn any other type into the text that a CSV would hold."""
    dtype = column.dtype
    if dtype.is_float():
        return column.fill_nan(None)
    if dtype.is_integer() or dtype == pl.Datetime:
        return column
    if dtype == pl.Time:
        return column.dt.to_string("%H:%M:%S%.f")
    if dtype == pl.Duration:
        ns = column.dt.total_nanoseconds()
        return (ns // DAY_NS).cast(pl.String) + "D" + _plain((ns % DAY_NS).cast(pl.Time))
    try:
        return column.cast(pl.String)
    except pl.exceptions.PolarsError:  # lists and objects
        return pl.Series([None if cell is None else str(cell) for cell in column], dtype=pl.String)


def _with_index(frame: Any) -> Any:
    """Make a pandas index a column, since it often holds the times or the pair."""
    index = frame.index
    counts_rows = index.names == [None] and index.dtype.kind in "iu" and not index.max() > 1e8
    repeats = all(name in frame.columns for name in index.names)
    return frame if counts_rows or repeats else frame.reset_index(allow_duplicates=True)


def _from_pandas(column: Any) -> pl.Series:
    """Through NumPy or Python, since `pl.from_pandas` needs pyarrow for all but plain numbers."""
    if getattr(column.dtype, "tz", None) is not None:
        return _from_pandas(column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        array = column.to_numpy()
        return pl.Series(array.astype(array.dtype.str.replace("[s]", "[ms]"), copy=False))
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if missing else str(cell) for cell, missing in cells], dtype=pl.String)
