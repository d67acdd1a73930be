"""Scanning a log's sheets, block by block, into one set of rows."""

import re
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook_precompute.logs.layout import cells, times
from lastlook_precompute.logs.layout.columns import count_names
from lastlook_precompute.logs.layout.declared import COLUMNS, LOGS
from lastlook_precompute.logs.layout.filters import symbol_key
from lastlook_precompute.logs.layout.layout import Layout, find_layout
from lastlook_precompute.logs.layout.pairs import instrument_of, pair_of
from lastlook_precompute.logs.options import Flags, Log
from lastlook_precompute.logs.parse import parse_block
from lastlook_precompute.logs.rows import Rows, count_resumptions, some_of
from lastlook_precompute.logs.shapes.series import keep_spot
from lastlook_precompute.logs.shapes.trade_dates import undo_trade_dates
from lastlook_precompute.logs.sheets import open_sheets
from lastlook_precompute.logs.sheets.files import name_of
from lastlook_precompute.logs.sheets.sheet import MAX_ROWS, Sheet
from lastlook_precompute.logs.timing import SECOND_NS

_LINES_FOR_GROUPS = 1_000_000  # groups are checked on this many lines, to keep long logs fast


class NoSuchInstrumentError(LogError):
    """The log has rows, and none is of `--instrument`."""


class _MonthFirstError(Exception):
    """A date shows that the month comes first."""


def read_rows(source: Log, flags: Flags) -> Rows:
    """The wanted rows of spot, in order of time."""
    try:
        rows = _Scan(source, flags).read()
    except _MonthFirstError:
        month_first = replace(flags.options, date_order="mdy")
        rows = _Scan(source, replace(flags, options=month_first)).read()
    return _scale_prices(keep_spot(_in_order(undo_trade_dates(rows)))) if rows.arrays else rows


class _Labels:
    """Numbers one column's texts in the order in which they appear, block after block."""

    def __init__(self) -> None:
        self.code_of_name: dict[str, int] = {}
        self._known: dict[str | None, tuple[pl.Enum, list[int]]] = {}  # cells and codes, by dialect

    def encode(self, column: pl.Series, dialect: str | None = None) -> NDArray[np.integer]:
        known, codes = self._known.get(dialect) or (pl.Enum([]), [])
        places = (column := column.fill_null("")).cast(known, strict=False)
        if places.has_nulls():
            new = column.filter(places.is_null()).unique(maintain_order=True)
            names = (cells.translate(cells.as_name(cell), dialect) for cell in new)
            codes += [self.code_of_name.setdefault(x, len(self.code_of_name)) for x in names]
            self._known[dialect] = known, _ = pl.Enum(pl.concat([known.categories, new])), codes
            places = column.cast(known)
        dtype = np.min_scalar_type(-1 - len(self.code_of_name))  # signed, and as small as can be
        return np.array(codes, dtype).take(places.to_physical().to_numpy())


class _Scan:
    def __init__(self, source: Log, flags: Flags) -> None:
        self._source, self._flags = source, flags
        self._rows = Rows(name_of(source, flags.kind), flags)
        self._labels = defaultdict[str, _Labels](_Labels)
        self._next_line = 0
        self._names_by_content: dict[tuple[object, ...], str] = {}
        self._seen = defaultdict[str, set[str]](set)  # by flag: some values of its column
        self._met: set[str] = set()  # the flags that some row has passed
        self._order_is_known = flags.options.date_order is not None
        self._unclear_date: str | None = None

    def read(self) -> Rows:
        rows, flags = self._rows, self._flags
        sheets = open_sheets(self._source, flags, partial(count_names, flags), rows.passed_over)
        with closing(sheets):
            for sheet in sheets:
                layout = find_layout(sheet, flags)
                if "instrument" in layout.columns or self._admits_by_name(sheet):
                    self._read_sheet(sheet, layout)
                else:
                    rows.passed_over.append(sheet.name)
        if not rows.arrays and not (self._names_by_content and LOGS[flags.kind].may_have_no_rows):
            raise self._explain_no_rows()
        if self._unclear_date and not self._order_is_known:
            raise rows.error(
                f"its dates, such as {self._unclear_date!r}, could have the day or "
                "the month first. Give --date-order dmy or --date-order mdy."
            )
        rows.names = {name: list(labels.code_of_name) for name, labels in self._labels.items()}
        return self._of_one_instrument()

    def _read_sheet(self, sheet: Sheet, layout: Layout) -> None:
        rows, first_line = self._rows, self._next_line
        content: list[object] = []  # each block's length and ends, to notice a file given twice
        wanted = layout.columns | {each.flag: each.sample for each in layout.filters}
        groups = layout.groups if self._flags.kind != "ticks" else {}
        constants = {n: x.constant for n, x in (wanted | groups).items() if x.constant is not None}
        places = {n: x.place for n, x in (wanted | groups).items() if n not in constants}
        for text in sheet.blocks(places):
            self._next_line = first_line + int(text["line"][-1]) + 2
            if self._next_line > MAX_ROWS:
                raise LogError(f"{rows.name}: has over {MAX_ROWS:,} rows. Use a shorter period.")
            text = text.with_columns(**constants)
            if first_line + text["line"][0] > _LINES_FOR_GROUPS:
                text = text.drop(groups)
            text = self._wanted(text, layout)
            self._check_date_order(text, layout)
            if (values := parse_block(text, layout)).height:
                content += [values.height, *values.drop("line")[[0, -1]].rows()]
                self._keep(values.with_columns(values["line"] + first_line), layout)
        if sheet.cut_line:
            rows.left_out["cut short"] += 1
            self._flags.warn(
                f"{sheet.name}: left out line {sheet.cut_line[0]}, the last, which has no line "
                f"end and looks cut short: {sheet.cut_line[1][:80]!r}."
            )
        if content and (twin := self._names_by_content.get(tuple(content))):
            raise LogError(f"{twin} and {sheet.name} hold the same rows. Give one of them.")
        self._names_by_content[tuple(content)] = sheet.name
        if content:
            rows.layouts[first_line] = layout

    def _wanted(self, text: pl.DataFrame, layout: Layout) -> pl.DataFrame:
        """Drops rows before they are parsed, since unwanted ones need not even hold prices."""
        rows = self._rows
        for each in layout.filters:
            column = text[each.flag].cast(pl.String).fill_null("")
            passed = (distinct := column.unique()).filter(each.keeps(distinct))
            self._seen[each.flag].update(distinct.head(100))
            if (passed != "").any():
                self._met.add(each.flag)
            keeps = column.is_in(passed.implode())
            if each.sample is layout.columns.get("tradeable"):  # it says which quotes were on offer
                marks = pl.when(keeps).then(pl.lit("tradeable")).otherwise(pl.lit("indicative"))
                text = text.with_columns(tradeable=marks)
            elif len(passed) < len(distinct):
                if self._flags.kind == "quotes" and each.sample in layout.columns.free():
                    rows.resumptions[each.sample.title] += count_resumptions(keeps, text["size"])
                rows.left_out["by --where, --instrument or --tier"] += int((~keeps).sum())
                text = text.filter(keeps)
        return text

    def _check_date_order(self, text: pl.DataFrame, layout: Layout) -> None:
        """Dates are read day first, until a number above 12 shows which comes first."""
        if self._order_is_known or not layout.times["time"].date_order:
            return
        is_month_first = False
        moments = [name for name, own in layout.times.items() if own.kind == "moment"]
        for name in moments + ["date"] * ("date" in text):
            starts = text[name].drop_nulls().cast(pl.String).str.strip_chars(' "').str.head(11)
            dates = times.as_dates(starts.unique())
            for found in filter(None, (re.match(times.DAY_AND_MONTH, date) for date in dates)):
                first, mark, second = int(found[1]), found[2], int(found[3])
                self._order_is_known |= first > 12
                is_month_first |= second > 12
                if first != second and mark != ".":  # with dots, the day is first by default
                    self._unclear_date = found.string.strip()
        if is_month_first and not self._order_is_known:
            raise _MonthFirstError

    def _keep(self, values: pl.DataFrame, layout: Layout) -> None:
        """Append a block. An optional column is blank in the files that lack it."""
        arrays = self._rows.arrays
        if self._flags.options.tier:
            values = values.drop("tier", strict=False)
        needed = {*layout.columns.form, *self._flags.spare}
        if arrays and (others := (arrays.keys() ^ set(values.columns)) & needed):
            raise layout.columns.error(
                f"differs from the files before it in the columns {some_of(others)}. Give files "
                "of one kind."
            )
        start = len(arrays.get("line", ()))
        for name in dict.fromkeys([*arrays, *values.columns]):
            new = self._as_array(values[name], layout) if name in values else self._blank(name)
            if name not in arrays:
                arrays[name] = (self._blank(name) if start else new[:1]).repeat(start)
            # Growing one array in place needs half the memory of joining the blocks at the end.
            arrays[name] = arrays[name].astype(np.result_type(arrays[name], new), copy=False)
            arrays[name].resize(start + values.height, refcheck=False)
            arrays[name][start:] = new

    def _as_array(self, column: pl.Series, layout: Layout) -> NDArray[Any]:
        if column.dtype != pl.String:
            return column.to_numpy()
        sample = layout.columns.get(column.name)
        dialect = COLUMNS[column.name].dialect(sample.label) if sample else None
        return self._labels[column.name].encode(column, dialect)

    def _blank(self, name: str) -> NDArray[Any]:
        if name in self._labels:
            return self._labels[name].encode(pl.Series([COLUMNS[name].if_absent]))
        return np.zeros(1, np.uint64) if COLUMNS[name].type == "id" else np.full(1, np.nan)

    def _admits_by_name(self, sheet: Sheet) -> bool:
        """Whether to read a file with no instrument column, going by the pair in its path."""
        path, rows = PurePath(sheet.name).parts[::-1], self._rows
        parts = [*path[: 1 + sheet.is_one_of_many], *(part for part in path if "=" in part)]
        if not (pair := next(filter(None, map(pair_of, parts)), None)):
            return True
        if wanted := pair_of(self._flags.options.instrument or ""):
            self._flags.used.add("instrument")
            self._seen["--instrument"].add(pair)
            return pair == wanted
        self._refuse_several({pair, rows.pair_in_name or pair})
        rows.pair_in_name = pair
        return True

    def _of_one_instrument(self) -> Rows:
        """If several symbols fit `--instrument`, keep the one that is spelt exactly so."""
        rows, exact = self._rows, symbol_key(self._flags.options.instrument or "")
        keys = [symbol_key(name) for name in rows.names.get("instrument", ())]
        named, codes = set(keys) - {""}, rows.arrays.pop("instrument", None)
        if codes is not None and len(named) > 1:
            self._refuse_several({exact} if exact in named else named)
            others = np.array([key not in ("", exact) for key in keys])
            rows = rows.without(others[codes], "by --instrument")
        rows.instrument = instrument_of(exact or min(named, default="")) or None
        return rows

    def _refuse_several(self, symbols: set[str]) -> None:
        if len(symbols) > 1:
            raise self._rows.error(
                f"holds several instruments ({some_of(symbols)}). Choose one with --instrument."
            )

    def _explain_no_rows(self) -> LogError:
        rows = self._rows
        for flag, seen in self._seen.items():
            if flag in self._met or not (values := some_of(seen)):
                continue
            if flag.startswith("--where"):
                return rows.error(f"has no rows for {flag}. That column holds {values}.")
            kind = LogError if flag == "--tier" else NoSuchInstrumentError
            value = getattr(self._flags.options, flag[2:])
            return kind(f"{rows.name}: has no rows for {value!r}. Give {flag} one of {values}.")
        if not self._names_by_content:
            return rows.error(f"holds no file of {self._flags.kind}. Name a CSV file.")
        return rows.error("has a header and no rows. Export it again.")


def _scale_prices(rows: Rows) -> Rows:
    """Apply `--price-unit` to a log whose prices are whole numbers. A mid may end in a half."""
    prices = {n: x for n, x in rows.arrays.items() if n in COLUMNS and COLUMNS[n].type == "price"}
    unit = rows.flags.options.price_unit
    if unit and not any((array % 0.5 > 0).any() for array in prices.values()):
        rows.flags.used.add("price_unit")
        rows.arrays |= {name: array * unit for name, array in prices.items()}
    return rows


def _in_order(rows: Rows) -> Rows:
    """Sort by time, and note where time first went back by over a minute."""
    time = rows.arrays["time"]
    if not len(falls := np.flatnonzero(time[1:] < time[:-1])):
        return rows
    if len(far := falls[time[falls] - time[falls + 1] > 60 * SECOND_NS]):
        rows.falls_back_at = int(rows.arrays["line"][far[0] + 1])
    # A file that runs from newest to oldest is reversed first, to order rows that share a time.
    backward = len(falls) > 9 * np.count_nonzero(time[1:] > time[:-1])
    order = np.argsort(time[::-1] if backward else time, kind="stable")
    for name, array in rows.arrays.items():
        rows.arrays[name] = (array[::-1] if backward else array)[order]
    return rows
