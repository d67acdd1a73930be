"""Which of a log's rows are wanted: those of `--instrument`, `--where` and `--tier`."""

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial
from pathlib import PurePath

import numpy as np
import polars as pl

from lastlook.config.model import model_key
from lastlook.errors import LogError
from lastlook_precompute.logs.cells import tidy
from lastlook_precompute.logs.columns.choice import Choice
from lastlook_precompute.logs.labels import as_name
from lastlook_precompute.logs.options import Condition
from lastlook_precompute.logs.pairs import instrument_of, pair_of
from lastlook_precompute.logs.rows import Rows, some_of
from lastlook_precompute.logs.sheets.sheet import Sheet

# A quote that is not tradeable ends the one before it, so --where marks its row and keeps it.
_MARKS_TRADEABLE = "where tradeable"

Test = Callable[[pl.Series], pl.Series]  # which of some distinct cells to keep


class NoSuchInstrumentError(LogError):
    """The log has rows, and none is of `--instrument`."""


class Selection:
    """Drops unwanted rows before they are parsed, since they need not even hold prices."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._instrument = rows.flags.options.instrument
        self._tests: dict[str, tuple[str, Test]] = {}  # by column: the flag, and its test
        self._seen = defaultdict[str, set[str]](set)  # by flag: some values of its column
        self._satisfied: set[str] = set()  # the flags that some row has passed

    def admits_file(self, sheet: Sheet) -> bool:
        """Whether to read a file with no instrument column, going by the pair in its path."""
        path = PurePath(sheet.name).parts[::-1]
        parts = [*path[: 1 + sheet.is_one_of_many], *(part for part in path if "=" in part)]
        if not (pair := next(filter(None, map(pair_of, parts)), None)):
            return True
        if wanted := pair_of(self._instrument or ""):
            self._rows.flags.used.add("instrument")
            self._seen["--instrument"].add(pair)
            return pair == wanted
        self._refuse_several({pair, self._rows.pair_in_name or pair})
        self._rows.pair_in_name = pair
        return True

    def open(self, choice: Choice) -> dict[str, int]:
        """Start on a sheet. Returns the further columns that `select` needs."""
        flags, places = choice.flags, {}
        self._tests = {}
        for number, condition in enumerate(flags.options.conditions()):
            flag, place = str(condition), choice.find(condition.column)
            is_optional = flags.shared and not condition.kind and flag not in self._seen
            if condition.kind not in ("", flags.kind) or (place is None and is_optional):
                continue
            if place is None:
                raise LogError(
                    f"{choice.sheet.name}: {flag} names none of its columns: "
                    f"{choice.describe()}. Give a header, or a place from 1."
                )
            flags.used.add(flag)
            choice.filtered.add(place)
            is_name = place in (choice.places.get("client"), choice.places.get("tier"))
            key = _MARKS_TRADEABLE if place == choice.places.get("tradeable") else f"where {number}"
            self._tests[key], places[key] = (flag, partial(_meets, condition, is_name)), place
        if "tier" in choice.places and (tier := flags.use("tier")):
            self._tests["tier"] = "--tier", partial(_meets, Condition("", "", False, (tier,)), True)
        if "instrument" in choice.places:
            flags.used.add("instrument")
            header = choice.label(choice.places["instrument"])
            self._tests["instrument"] = "--instrument", partial(self._is_instrument, header)
        return places

    def select(self, text: pl.DataFrame) -> pl.DataFrame:
        for column, (flag, test) in self._tests.items():
            cells = text[column].cast(pl.String).fill_null("")
            distinct = cells.unique()
            self._seen[flag].update(distinct.head(100))
            if len(set(passed := distinct.filter(test(distinct))) - {""}):
                self._satisfied.add(flag)
            if column == _MARKS_TRADEABLE:
                marks = pl.when(cells.is_in(passed.implode())).then(pl.lit("tradeable"))
                text = text.with_columns(tradeable=marks.otherwise(pl.lit("indicative")))
            elif len(passed) < len(distinct):
                text = text.filter(cells.is_in(passed.implode()))
        return text

    def _is_instrument(self, header: str, symbols: pl.Series) -> pl.Series:
        """`--instrument EURUSD` also finds `EUR=` and `EURUSD.m`. Blanks and headers pass."""
        keys = ["" if _key(symbol) == _key(header) else _key(symbol) for symbol in symbols]
        if not self._instrument:
            self._refuse_several(set(keys) - {""})
        wanted = instrument_of(self._instrument or "")
        passes = [not (key and wanted) or instrument_of(key) == wanted for key in keys]
        return pl.Series(passes, dtype=pl.Boolean)

    def settle_instrument(self) -> Rows:
        """If several symbols fit `--instrument`, keep the one that is spelt exactly so."""
        rows, exact = self._rows, model_key(self._instrument or "")
        keys = [_key(name) for name in rows.names.get("instrument", ())]
        named, codes = set(keys) - {""}, rows.arrays.pop("instrument", None)
        if codes is not None and len(named) > 1:
            self._refuse_several({exact} if exact in named else named)
            others = np.array([key not in ("", exact) for key in keys])
            rows = rows.without(others[codes], "by --instrument")
        rows.instrument = instrument_of(exact or min(named, default="")) or None
        return rows

    def refuse_if_unmet(self) -> None:
        """Name the flag that left no rows, if one did."""
        options = self._rows.flags.options
        for flag, seen in self._seen.items():
            if seen and flag not in self._satisfied:
                start, values = f"{self._rows.name}: has no rows for", some_of(seen)
                if flag.startswith("--where"):
                    raise LogError(f"{start} {flag}. That column holds {values}.")
                kind = LogError if flag == "--tier" else NoSuchInstrumentError
                raise kind(f"{start} {getattr(options, flag[2:])!r}. Give {flag} one of {values}.")

    def _refuse_several(self, symbols: Collection[str]) -> None:
        if len(symbols) > 1:
            raise LogError(
                f"{self._rows.name}: holds several instruments ({some_of(symbols)}). "
                "Choose one with --instrument."
            )


def _key(symbol: str) -> str:
    return model_key(symbol.strip(' \t"`\ufeff'))


def _meets(condition: Condition, is_name: bool, cells: pl.Series) -> pl.Series:
    """Names match exactly. Other words match in any case, and numbers by their value."""

    def plain(texts: pl.Series) -> pl.Series:
        if is_name:
            return pl.Series([as_name(text) for text in texts], dtype=pl.String)
        words = tidy(texts.alias("")).fill_null("").str.to_lowercase()
        return words.str.replace(r"^(-?\d+)(?:\.0*|(\.\d*[1-9])0*)$", "${1}${2}")

    values = plain(pl.Series(condition.values, dtype=pl.String))
    return plain(cells).is_in(values.implode()) != condition.excludes
