"""Gathering a log's sheets, block by block, into one set of rows."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook_precompute.logs.columns.choose import count_names
from lastlook_precompute.logs.columns.choose_extras import find_groups
from lastlook_precompute.logs.columns.times import DateOrderNeededError
from lastlook_precompute.logs.columns.values import CellError, ValueParser
from lastlook_precompute.logs.labels import Labels
from lastlook_precompute.logs.options import GROUP, Flags, Log
from lastlook_precompute.logs.rows import Rows, some_of
from lastlook_precompute.logs.selection import Selection
from lastlook_precompute.logs.shapes.series import keep_spot
from lastlook_precompute.logs.sheets import name_of, open_sheets
from lastlook_precompute.logs.sheets.sheet import MAX_ROWS, PRICES, Sheet
from lastlook_precompute.logs.timing import SECOND_NS

_IN_EVERY_FILE = {"quote_time", "side", "bid", "ask", "mid", "price", "tier"}
_LINES_FOR_GROUPS = 1_000_000  # groups are checked on this many lines, to keep long logs fast


def read_rows(source: Log, flags: Flags) -> Rows:
    try:
        return _Gatherer(source, flags).read()
    except DateOrderNeededError as needed:
        example = str(needed)
    # Only a day above 12 shows which comes first, and it may be the log's last. So try both orders.
    readings, errors = [], []
    for order in ("dmy", "mdy"):
        ordered = replace(flags, options=replace(flags.options, date_order=order))
        try:
            readings.append(_Gatherer(source, ordered).read())
        except CellError as error:
            errors.append(error)
        if readings and "." in example[:3]:  # with dots, the day is first unless it cannot be
            break
    if not readings:
        raise max(errors, key=lambda error: error.progress)
    if not np.array_equal(readings[0].arrays["time"], readings[-1].arrays["time"]):
        raise LogError(
            f"{readings[0].name}: its dates, such as {example!r}, could have the day or the month "
            "first. Give --date-order dmy or --date-order mdy."
        )
    return readings[0]


class _Gatherer:
    def __init__(self, source: Log, flags: Flags) -> None:
        self._source = source
        self._rows = Rows(name_of(source, flags.kind), flags)
        self._selection = Selection(self._rows)
        self._labels = defaultdict[str, Labels](Labels)
        self._blocks: list[dict[str, NDArray[Any]]] = []
        self._next_line = 0
        self._names_by_content: dict[tuple[object, ...], str] = {}

    def read(self) -> Rows:
        rows, flags = self._rows, self._rows.flags
        counter = partial(count_names, flags)
        for sheet in open_sheets(self._source, flags.kind, counter, rows.passed_over):
            parser = ValueParser(sheet, flags, self._next_line)
            if "instrument" in parser.places or self._selection.admits_file(sheet):
                self._read_sheet(sheet, parser)
            else:
                rows.passed_over.append(sheet.name)
        if not self._blocks:
            self._selection.refuse_if_unmet()
            if not rows.sheets:
                raise LogError(f"{rows.name}: holds no file of {flags.kind}. Name a CSV file.")
            raise LogError(f"{rows.name}: has a header and no rows. Export it again.")
        lines = [block["line"] for block in self._blocks]
        for name in {name: None for block in self._blocks for name in block}:
            pieces = [block.pop(name, None) for block in self._blocks]
            rows.arrays[name] = np.concatenate(
                [
                    self._empty(name, n) if p is None else p
                    for p, n in zip(pieces, lines, strict=True)
                ]
            )
        rows.names = {name: labels.names for name, labels in self._labels.items()}
        return _scale_prices(keep_spot(_in_order(self._selection.settle_instrument())))

    def _read_sheet(self, sheet: Sheet, parser: ValueParser) -> None:
        rows, first_line = self._rows, self._next_line
        rows.sheets.append((first_line, sheet.name, sheet.row_word))
        content: list[object] = []  # each block's length and ends, to notice a file given twice
        choice, select = parser.choice, self._selection.select
        places = parser.places | self._selection.open(choice)
        groups = {GROUP + choice.title(place): place for place in find_groups(choice)}
        for block in sheet.blocks(places | (groups if rows.flags.kind != "ticks" else {})):
            text = block(False)
            self._next_line = first_line + int(text["line"][-1]) + 2
            if self._next_line > MAX_ROWS:
                raise LogError(f"{rows.name}: has over {MAX_ROWS:,} rows. Use a shorter period.")
            kept = select(text)
            rows.left_out["by --where, --instrument or --tier"] += text.height - kept.height
            if (values := parser.parse(kept)) is None:
                values = parser.parse_tidy(select(block(True)))
            if values.height:
                content += [values.height, *values.drop("line")[[0, -1]].rows()]
                self._keep(values, sheet)
        if sheet.cut_line:
            rows.left_out["cut short"] += 1
            rows.flags.warn(
                f"{sheet.name}: left out line {sheet.cut_line[0]}, the last, which has no line "
                f"end and looks cut short: {sheet.cut_line[1][:80]!r}."
            )
        if not content:
            return
        if twin := self._names_by_content.get(tuple(content)):
            raise LogError(f"{twin} and {sheet.name} hold the same rows. Give one of them.")
        self._names_by_content[tuple(content)] = sheet.name
        rows.layouts[parser.describe()] = None
        rows.headers |= {name: choice.title(place) for name, place in parser.places.items()}
        rows.first_choice = rows.first_choice or choice
        rows.group_header = rows.group_header or next(map(choice.title, groups.values()), None)

    def _keep(self, values: pl.DataFrame, sheet: Sheet) -> None:
        if self._rows.flags.options.tier:
            values = values.drop("tier", strict=False)
        if values["line"][0] > _LINES_FOR_GROUPS:
            values = values.select(name for name in values.columns if GROUP not in name)
        others = self._blocks[0].keys() ^ values.columns if self._blocks else set()
        if others := others & _IN_EVERY_FILE:
            raise LogError(
                f"{sheet.name}: differs from the files before it in the columns "
                f"{some_of(others)}. Give files of one kind."
            )
        self._blocks.append({column.name: self._as_array(column) for column in values})

    def _as_array(self, column: pl.Series) -> NDArray[Any]:
        is_text = column.dtype == pl.String
        return self._labels[column.name].encode(column) if is_text else column.to_numpy()

    def _empty(self, name: str, lines: NDArray[Any]) -> NDArray[Any]:
        """An optional column's values for the lines of a file that lacks it."""
        if name in self._labels:
            return self._labels[name].encode(pl.Series([""])).repeat(len(lines))
        return lines.astype(np.uint64) if name == "id" else np.full(len(lines), np.nan)


def _scale_prices(rows: Rows) -> Rows:
    """Apply `--price-unit` to a log whose prices are whole numbers. A mid may end in a half."""
    prices = {name: rows.arrays[name] for name in PRICES if name in rows.arrays}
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
