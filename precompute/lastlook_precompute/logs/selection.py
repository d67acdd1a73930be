"""Which of a log's rows are wanted: those of `--instrument`, `--where` and `--tier`."""

from pathlib import PurePath

import numpy as np
import polars as pl

from lastlook.config import model_key
from lastlook.errors import LogError
from lastlook_precompute.logs.cells import tidy
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.labels import as_name
from lastlook_precompute.logs.options import Condition
from lastlook_precompute.logs.pairs import instrument_of, pair_of
from lastlook_precompute.logs.rows import Rows, some_of
from lastlook_precompute.logs.sheets.sheet import Sheet


class Instruments:
    """`--instrument EURUSD` finds `EUR=` or `EURUSD.m`, unless the log also has `EURUSD` itself."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._wanted = rows.flags.options.instrument
        self.met: set[str] = set()
        self._kept: set[str] = set()

    def admits_file(self, sheet: Sheet) -> bool:
        """Whether to read a file with no instrument column, going by the pair in its path."""
        path = PurePath(sheet.name).parts[::-1]
        parts = [*path[: 1 + sheet.is_one_of_many], *(part for part in path if "=" in part)]
        if not (pair := next(filter(None, map(pair_of, parts)), None)):
            return True
        if wanted := pair_of(self._wanted or ""):
            self._rows.flags.used.add("instrument")
            self.met.add(pair)
            return pair == wanted
        if (other := self._rows.pair_in_name or pair) != pair:
            raise self._several({pair, other})
        self._rows.pair_in_name = pair
        return True

    def select(self, text: pl.DataFrame, header: str) -> pl.DataFrame:
        if "instrument" not in text.columns:
            return text
        self._rows.flags.used.add("instrument")
        keys = {s: key for s, key in _keys(text["instrument"]).items() if key != model_key(header)}
        wanted = self._wanted and instrument_of(self._wanted)
        others = [s for s, key in keys.items() if wanted and instrument_of(key) != wanted]
        self.met.update(keys.values())
        self._kept.update(key for symbol, key in keys.items() if symbol not in others)
        if not wanted and len(self._kept) > 1:
            raise self._several(self._kept)
        return text.filter(_is_not(others)) if others else text

    def mark(self, values: pl.DataFrame) -> pl.DataFrame:
        """Replace each row's symbol by whether it is spelt exactly as --instrument is."""
        if self._wanted:
            keys = _keys(values["instrument"]) if "instrument" in values.columns else {}
            others = [symbol for symbol, key in keys.items() if key != model_key(self._wanted)]
            values = values.with_columns(as_spelt=_is_not(others) if others else True)
        return values.drop("instrument", strict=False)

    def settle(self) -> Rows:
        """Once all is read: if several symbols fit --instrument, keep the one spelt exactly so."""
        rows, named = self._rows, self._wanted or min(self._kept, default=None)
        rows.instrument = instrument_of(named) if named else None
        if (as_spelt := rows.arrays.pop("as_spelt", None)) is None or len(self._kept) < 2:
            return rows
        if not as_spelt.any():
            raise self._several(self._kept)
        rows.left_out["of other instruments"] += int(np.count_nonzero(~as_spelt))
        return rows.only(as_spelt)

    def _several(self, symbols: set[str]) -> LogError:
        return LogError(
            f"{self._rows.name}: holds several instruments ({some_of(symbols)}). "
            "Choose one with --instrument."
        )


class Filter:
    """Keeps the rows that `--where` and `--tier` ask for."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._conditions: dict[str, tuple[Condition, bool]] = {}  # true: match exactly
        self._met: dict[Condition, set[str]] = {}  # some of the values that each column held
        self._matched: set[Condition] = set()

    def open(self, choice: Choice) -> dict[str, int]:
        """Start on a sheet. Returns the columns to read, under the names that `select` expects."""
        flags, places = choice.flags, {}
        conditions = [each for each in flags.options.conditions() if each.kind in ("", flags.kind)]
        if "tier" in choice.places and (tier := flags.take("tier")):
            conditions.append(Condition(flags.kind, "tier", False, (tier,)))
        self._conditions = {}
        for number, condition in enumerate(conditions):
            place = choice.find(condition.column)
            if place is None and (condition.kind or not flags.shared or condition in self._met):
                raise LogError(
                    f"{choice.sheet.name}: {condition} names none of its columns: "
                    f"{choice.describe()}. Give a header, or a place from 1."
                )
            if place is not None:
                flags.used.add(str(condition))
                is_name = place in (choice.places.get("client"), choice.places.get("tier"))
                # A quote that is not tradeable ends the one before it, so its row must stay.
                is_flag = place == choice.places.get("tradeable")
                name = "where tradeable" if is_flag else f"where {number}"
                self._conditions[name], places[name] = (condition, is_name), place
                choice.filtered.add(place)
        return places

    def select(self, text: pl.DataFrame) -> pl.DataFrame:
        for name, (condition, is_name) in self._conditions.items():
            cells = text[name].cast(pl.String).fill_null("")
            distinct = cells.unique()
            matching = distinct.filter(_matches(distinct, condition.values, exactly=is_name))
            kept = cells.is_in(matching.implode()) != condition.excludes
            self._met.setdefault(condition, set()).update(distinct.head(20))
            if kept.any():
                self._matched.add(condition)
            if name == "where tradeable":
                words = pl.when(kept).then(pl.lit("tradeable")).otherwise(pl.lit("indicative"))
                text = text.with_columns(tradeable=words)
            else:
                text = text.filter(kept)
        return text

    def explain_no_rows(self) -> str | None:
        for condition, met in self._met.items():
            if met and condition not in self._matched:
                if condition.column == "tier" and (tier := self._rows.flags.options.tier):
                    return f"has no rows for {tier!r}. Give --tier one of {some_of(met)}."
                return f"has no rows for {condition}. That column holds {some_of(met)}."
        return "has no row that meets every --where. Give fewer." if self._matched else None


def _matches(cells: pl.Series, values: tuple[str, ...], *, exactly: bool) -> pl.Series:
    """Names match exactly. Other words match in any case, and numbers by their value."""
    if exactly:
        return pl.Series([as_name(cell) in values for cell in cells], dtype=pl.Boolean)

    def plain(texts: pl.Series) -> pl.Series:
        words = tidy(texts.alias("")).fill_null("").str.to_lowercase()
        return words.str.replace(r"^(-?\d+)(?:\.0*|(\.\d*[1-9])0*)$", "${1}${2}")

    return plain(cells).is_in(plain(pl.Series(values, dtype=pl.String)).implode())


def _keys(symbols: pl.Series) -> dict[str, str]:
    spelt = symbols.drop_nulls().unique().cast(pl.String)
    return {
        symbol: model_key(name) for symbol, name in zip(spelt, tidy(spelt), strict=True) if name
    }


def _is_not(symbols: list[str]) -> pl.Expr:
    return ~pl.col("instrument").cast(pl.String).is_in(symbols).fill_null(False)
