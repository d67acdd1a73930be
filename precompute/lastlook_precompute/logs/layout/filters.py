"""Which rows are wanted: those of `--where`, `--tier` and `--instrument`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from lastlook.config.model import model_key
from lastlook_precompute.logs.layout.cells import as_name, tidy
from lastlook_precompute.logs.layout.columns import Columns
from lastlook_precompute.logs.layout.declared import COLUMNS
from lastlook_precompute.logs.layout.pairs import instrument_of
from lastlook_precompute.logs.layout.sample import ColumnSample


@dataclass(frozen=True)
class RowFilter:
    flag: str  # as a message names it
    sample: ColumnSample
    keeps: Callable[[pl.Series], pl.Series]  # which of some distinct cells


def find_filters(found: Columns) -> list[RowFilter]:
    flags, filters = found.flags, []
    names = {name: sample for name, sample in found.items() if COLUMNS[name].type == "name"}
    for condition in flags.options.conditions:
        flag, column = str(condition), condition.column.lower()
        labelled = (x for x in found.samples if x.label.strip().lower() == column)
        sample = names.get(column) or next(labelled, found.find(column)) or found.get(column)
        # The column may be only in another log. But if one file of this log has it, all must.
        is_needed = condition.kind or not flags.shared or f"{flags.kind} {flag}" in flags.used
        if condition.kind not in ("", flags.kind) or not (sample or is_needed):
            continue
        if not sample:
            raise found.error(
                f"{flag} names none of its columns: {found.describe()}. Give a header, or a place "
                "from 1."
            )
        flags.used.update([flag, f"{flags.kind} {flag}"])
        keeps = partial(_meets, condition.values, condition.excludes, sample in names.values())
        filters.append(RowFilter(flag, sample, keeps))
    if "tier" in found and (tier := flags.use("tier")):
        filters.append(RowFilter("--tier", found["tier"], partial(_meets, (tier,), False, True)))
    if "instrument" in found and (pair := flags.use("instrument")):
        filters.append(RowFilter("--instrument", found["instrument"], partial(_is_of, pair)))
    return filters


def symbol_key(symbol: str) -> str:
    return model_key(symbol.strip(' \t"`\ufeff'))


def _is_of(pair: str, symbols: pl.Series) -> pl.Series:
    """`--instrument EURUSD` also finds `EUR=` and `EURUSD.m`. Blanks pass."""
    wanted = ("", instrument_of(pair))
    return pl.Series([instrument_of(symbol_key(x)) in wanted for x in symbols], dtype=pl.Boolean)


def _meets(values: tuple[str, ...], excludes: bool, is_name: bool, cells: pl.Series) -> pl.Series:
    """Names match exactly. Other words match in any case, and numbers by their value."""

    def plain(texts: pl.Series) -> pl.Series:
        if is_name:
            return pl.Series([as_name(text) for text in texts], dtype=pl.String)
        words = pl.select(tidy(pl.lit(texts))).to_series().fill_null("").str.to_lowercase()
        return words.str.replace(r"^(-?\d+)(?:\.0*|(\.\d*[1-9])0*)$", "${1}${2}")

    return plain(cells).is_in(plain(pl.Series(values, dtype=pl.String)).implode()) != excludes
