"""A log's sheets as one set of arrays in order of time, with a record of how they were read."""

import logging
from bisect import bisect_right
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PurePath
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.config import model_key
from lastlook.tiers import MAX_TIERS
from lastlook_precompute.logs import cells
from lastlook_precompute.logs.columns import names
from lastlook_precompute.logs.columns.choice import count_names
from lastlook_precompute.logs.columns.times import DateOrderNeededError
from lastlook_precompute.logs.columns.values import CellError, ValueParser
from lastlook_precompute.logs.options import Flags, Log, LogError
from lastlook_precompute.logs.pairs import instrument_of, pair_of
from lastlook_precompute.logs.sheets import name_of, open_sheets
from lastlook_precompute.logs.sheets.sheet import MAX_ROWS, Sheet
from lastlook_precompute.logs.silences import SECOND_NS

Lines = NDArray[np.uint32]  # counted on through all of a log's sheets

log = logging.getLogger(__name__)


@dataclass
class Rows:
    name: str
    flags: Flags
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)  # with `line`; NaN if empty
    falls_back_at: int | None = None  # the first line whose time is a minute before the last's
    instrument: str | None = None  # by a column or the flag
    pair_in_name: str | None = None  # of the file
    tiers: list[str] = field(default_factory=list)  # by the codes in `arrays["tier"]`
    size_unit: str | None = None  # by the header
    label: str | None = None  # an unread column that sorts the rows into a few groups
    left_out: Counter[str] = field(default_factory=Counter)
    sheets: list[tuple[int, str, str]] = field(default_factory=list)  # first line, name, row word
    layouts: dict[str, None] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)

    def where(self, line: int) -> str:
        first, name, word = self.sheets[bisect_right(self.sheets, line, key=lambda s: s[0]) - 1]
        return f"{word} {line - first}" + (f" of {name}" if self.sheets[1:] else "")

    def error(self, line: int, problem: str) -> LogError:
        return LogError(f"{self.name}, {self.where(line)}: {problem}")

    def warn(self, problem: str) -> None:
        log.warning("%s: %s", self.name, problem)

    def only(self, chosen: NDArray[np.bool_]) -> Self:
        return replace(self, arrays={name: array[chosen] for name, array in self.arrays.items()})

    def by_tier(self) -> dict[str, Self]:
        return {name: self.only(self.arrays["tier"] == n) for n, name in enumerate(self.tiers)}

    def describe(self, time_ns: NDArray[np.int64], kept: int) -> str:
        """The line that says how the log was read."""
        first, last = (str(np.datetime64(int(t), "ns"))[:19] for t in time_ns[[0, -1]])
        span = f"{first} to {last.removeprefix(first[:11])} UTC".replace("T", " ", 1)
        parts = [
            f"{kept:,} {self.flags.kind}"
            + (f" of {self.instrument}" if self.instrument else "")
            + (f" in {len(self.sheets):,} files" if self.sheets[1:] else ""),
            span.replace(f"{last[:10]}T", f"{last[:10]} "),
            " / ".join(list(self.layouts)[:3]),
            "left out " + (", ".join(f"{n:,} {k}" for k, n in (+self.left_out).items()) or "none"),
        ]
        if self.tiers:
            parts.insert(1, f"tiers {', '.join(self.tiers)}")
        if self.passed_over:
            parts.append(f"passed over {_some({PurePath(x).name for x in self.passed_over})}")
        return " ".join(f"{self.name}: {'; '.join(parts)}".split())


def read_rows(source: Log, flags: Flags) -> Rows:
    try:
        return _Reader(source, flags).read()
    except DateOrderNeededError as needed:
        example = str(needed)
    # The date that settles the order may be the log's last, so read it both ways.
    readings, errors = [], []
    for order in ("dmy", "mdy"):
        ordered = replace(flags, options=replace(flags.options, date_order=order))
        try:
            readings.append(_Reader(source, ordered).read())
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


def _some(texts: set[str]) -> str:
    return ", ".join(repr(text[:40]) for text in sorted(texts)[:10]) + ", …" * (len(texts) > 10)


class _Reader:
    def __init__(self, source: Log, flags: Flags) -> None:
        self._source = source
        self._flags = flags
        self._rows = Rows(name_of(source, flags.kind), flags)
        self._pieces: dict[str, list[NDArray[Any]]] = {}
        self._next_line = 0
        self._symbols: set[str] = set()  # all that were met, and below, those that were kept
        self._kept_symbols: set[str] = set()
        self._tiers: dict[str, None] = {}
        self._contents: dict[tuple[object, ...], str] = {}

    def read(self) -> Rows:
        rows, flags = self._rows, self._flags
        counter = partial(count_names, flags)
        for sheet in open_sheets(self._source, flags.kind, counter, rows.passed_over):
            self._read_sheet(sheet)
        for name in list(self._pieces):
            rows.arrays[name] = np.concatenate(self._pieces.pop(name))
        self._refuse_if_empty()
        if (exact := rows.arrays.pop("exact", None)) is not None and len(self._kept_symbols) > 1:
            if not exact.any():
                raise self._several_instruments()
            rows.left_out["of other instruments"] += int(np.count_nonzero(~exact))
            rows = rows.only(exact)
        named = flags.options.instrument or min(self._kept_symbols, default=None)
        rows.instrument = instrument_of(named) if named else None
        _sort(rows)
        return rows

    def _read_sheet(self, sheet: Sheet) -> None:
        rows = self._rows
        parser = ValueParser(sheet, self._flags, self._next_line)
        if "instrument" not in parser.places and not self._admits_by_name(sheet):
            rows.passed_over.append(sheet.name)
            return
        rows.sheets.append((self._next_line, sheet.name, sheet.row_word))
        content: list[object] = []
        for block in sheet.blocks(parser.places):
            text = block(False)
            self._next_line = rows.sheets[-1][0] + int(text["line"][-1]) + 2
            if self._next_line > MAX_ROWS:
                raise LogError(f"{rows.name}: has over {MAX_ROWS:,} rows. Use a shorter period.")
            # Other instruments' rows go first, since they need not even be prices.
            values = parser.parse(kept := self._one_instrument(text, parser))
            rows.left_out["of other instruments"] += text.height - kept.height
            if values is None:
                values = parser.parse_tidy(self._one_instrument(block(True), parser))
            if values.height:
                content += [
                    values.height,
                    *values.drop("line").row(0),
                    *values.drop("line").row(-1),
                ]
                self._keep(self._one_tier(values), sheet)
        rows.left_out["cut short"] += sheet.cut_lines
        if not content:
            return
        if (twin := self._contents.setdefault(tuple(content), sheet.name)) is not sheet.name:
            raise LogError(f"{rows.name}: {twin} and {sheet.name} hold the same rows. Give one.")
        rows.layouts[parser.describe()] = None
        rows.size_unit = names.size_unit_in(parser.label("size"))
        rows.label = rows.label or _find_label(sheet, parser.places)

    def _keep(self, values: pl.DataFrame, sheet: Sheet) -> None:
        if wanted := self._flags.options.instrument:
            symbols = values.get_column("instrument", default=None)
            keys = {} if symbols is None else _keys(symbols)
            others = [symbol for symbol, key in keys.items() if key != model_key(wanted)]
            values = values.with_columns(
                exact=~pl.col("instrument").is_in(others).fill_null(False) if others else True
            )
        values = values.drop("instrument", strict=False)
        if self._pieces and self._pieces.keys() != set(values.columns):
            raise LogError(
                f"{self._rows.name}: {sheet.name} has other columns than the files before it: "
                f"{_some(self._pieces.keys() ^ set(values.columns))}. Give files of one kind."
            )
        for column in values:
            self._pieces.setdefault(column.name, []).append(column.to_numpy(writable=True))

    def _admits_by_name(self, sheet: Sheet) -> bool:
        """In a folder, a file's name stands for the column that names its pair."""
        parts = PurePath(sheet.name).parts[::-1][: 1 + sheet.is_one_of_many]
        if not (pair := next(filter(None, map(pair_of, parts)), None)):
            return True
        if wanted := pair_of(self._flags.options.instrument or ""):
            self._flags.used.add("instrument")
            self._symbols.add(pair)
            return pair == wanted
        if (other := self._rows.pair_in_name or pair) != pair:
            self._kept_symbols = {pair, other}
            raise self._several_instruments()
        self._rows.pair_in_name = pair
        return True

    def _one_instrument(self, text: pl.DataFrame, parser: ValueParser) -> pl.DataFrame:
        if "instrument" not in text.columns:
            return text
        symbols = text["instrument"].cast(pl.String)
        keys = _keys(symbols)
        keys = {s: key for s, key in keys.items() if key != model_key(parser.label("instrument"))}
        self._symbols.update(keys.values())
        if (wanted := self._flags.take("instrument")) is None:
            self._kept_symbols.update(keys.values())
            if len(self._kept_symbols) > 1:
                raise self._several_instruments()
            return text
        others = {s for s, key in keys.items() if instrument_of(key) != instrument_of(wanted)}
        self._kept_symbols.update(key for symbol, key in keys.items() if symbol not in others)
        return text.filter(~symbols.is_in(list(others)).fill_null(False))

    def _several_instruments(self) -> LogError:
        return LogError(
            f"{self._rows.name}: holds several instruments ({_some(self._kept_symbols)}). "
            "Choose one with --instrument."
        )

    def _one_tier(self, values: pl.DataFrame) -> pl.DataFrame:
        """With the tiers as codes, or with only that of `--tier`."""
        if "tier" not in values.columns:
            return values
        spelt = values["tier"].unique(maintain_order=True)
        tiers = dict(zip(spelt, cells.tidy(spelt).fill_null(""), strict=True))
        self._tiers |= dict.fromkeys(tiers.values())
        if wanted := self._flags.take("tier"):
            kept = values.filter(pl.col("tier").is_in([s for s in tiers if tiers[s] == wanted]))
            self._rows.left_out["of other tiers"] += values.height - kept.height
            return kept.drop("tier")
        self._rows.tiers = list(self._tiers)
        if len(self._tiers) > MAX_TIERS:
            raise LogError(
                f"{self._rows.name}: has over {MAX_TIERS} tiers. Choose one with --tier, or give "
                f"{self._flags.columns('tier=')} if the column is no tier of clients."
            )
        codes = {spelling: self._rows.tiers.index(tier) for spelling, tier in tiers.items()}
        return values.with_columns(pl.col("tier").replace_strict(codes, return_dtype=pl.Int8))

    def _refuse_if_empty(self) -> None:
        name, options = self._rows.name, self._flags.options
        if len(self._rows.arrays.get("time", ())):
            return
        for flag, wanted, met in (
            ("--tier", options.tier, set(self._tiers)),
            ("--instrument", options.instrument, self._symbols),
        ):
            if wanted and met:
                raise LogError(
                    f"{name}: has no rows for {wanted!r}. Give {flag} one of {_some(met)}."
                )
        if not self._rows.sheets:
            raise LogError(f"{name}: holds no file of {self._flags.kind}. Name a CSV file.")
        raise LogError(f"{name}: has a header and no rows. Export it again.")


def _keys(symbols: pl.Series) -> dict[str, str]:
    spelt = symbols.drop_nulls().unique()
    pairs = zip(spelt, cells.tidy(spelt), strict=True)
    return {symbol: model_key(name) for symbol, name in pairs if name}


def _find_label(sheet: Sheet, places: dict[str, int]) -> str | None:
    for place, column in enumerate(sheet.sample):
        if place not in places.values() and 2 <= column.n_unique() <= min(10, len(column) / 5):
            return sheet.header[place] if sheet.header else str(place + 1)
    return None


def _sort(rows: Rows) -> None:
    time = rows.arrays["time"]
    if not len(falls := np.flatnonzero(time[1:] < time[:-1])):
        return
    if len(far := falls[time[falls] - time[falls + 1] > 60 * SECOND_NS]):
        rows.falls_back_at = int(rows.arrays["line"][far[0] + 1])
    # In a file that runs from newest to oldest, so do the rows that share a time.
    backward = len(falls) > 9 * np.count_nonzero(time[1:] > time[:-1])
    order = np.argsort(time[::-1] if backward else time, kind="stable")
    for name, array in rows.arrays.items():
        rows.arrays[name] = (array[::-1] if backward else array)[order]
