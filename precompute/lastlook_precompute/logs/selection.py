"""Which of a log's rows are wanted: one instrument's, and with `--tier`, one tier's."""

from pathlib import PurePath

import numpy as np
import polars as pl

from lastlook.config import model_key
from lastlook.errors import LogError
from lastlook.tiers import MAX_TIERS
from lastlook_precompute.logs.cells import tidy
from lastlook_precompute.logs.pairs import instrument_of, pair_of
from lastlook_precompute.logs.rows import Rows, some_of
from lastlook_precompute.logs.sheets.sheet import Sheet


class Instruments:
    """`--instrument EURUSD` finds `EUR=` or `EURUSD.m`, unless the log also has it as spelt."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._wanted = rows.flags.options.instrument
        self.met: set[str] = set()
        self._kept: set[str] = set()

    def admits_file(self, sheet: Sheet) -> bool:
        """Where no column names the pair, the file's name may, or its folder's."""
        parts = PurePath(sheet.name).parts[::-1][: 1 + sheet.is_one_of_many]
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
        """Instead of its symbol, whether each row's is spelt as the flag is."""
        if self._wanted:
            keys = _keys(values["instrument"]) if "instrument" in values.columns else {}
            others = [symbol for symbol, key in keys.items() if key != model_key(self._wanted)]
            values = values.with_columns(as_spelt=_is_not(others) if others else True)
        return values.drop("instrument", strict=False)

    def settle(self) -> Rows:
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


class Tiers:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.met: dict[str, None] = {}

    def select(self, values: pl.DataFrame) -> pl.DataFrame:
        """With the tiers as codes, or with only the rows of `--tier`."""
        if "tier" not in values.columns:
            return values
        rows, spelt = self._rows, values["tier"].unique(maintain_order=True)
        # A CSV for spreadsheets has an apostrophe before a name that would run as a formula.
        names = tidy(spelt).fill_null("").str.replace(r"^'(['=+@-])", "$1")
        tiers = dict(zip(spelt, names, strict=True))
        self.met |= dict.fromkeys(tiers.values())
        if wanted := rows.flags.take("tier"):
            kept = values.filter(pl.col("tier").is_in([s for s in tiers if tiers[s] == wanted]))
            rows.left_out["of other tiers"] += values.height - kept.height
            return kept.drop("tier")
        if len(self.met) > MAX_TIERS:
            raise LogError(
                f"{rows.name}: has over {MAX_TIERS} tiers. Choose one with --tier, or give "
                f"`{rows.flags.columns('tier=')}` if the column is no tier of clients."
            )
        rows.tiers = list(self.met)
        codes = {spelling: rows.tiers.index(tier) for spelling, tier in tiers.items()}
        return values.with_columns(pl.col("tier").replace_strict(codes, return_dtype=pl.Int8))


def _keys(symbols: pl.Series) -> dict[str, str]:
    spelt = symbols.drop_nulls().unique().cast(pl.String)
    return {
        symbol: model_key(name) for symbol, name in zip(spelt, tidy(spelt), strict=True) if name
    }


def _is_not(symbols: list[str]) -> pl.Expr:
    return ~pl.col("instrument").cast(pl.String).is_in(symbols).fill_null(False)
