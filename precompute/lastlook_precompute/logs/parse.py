"""A block of cells as values, by its layout, or an error that names the first bad line."""

import re
from dataclasses import replace

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.layout.cells import as_number, is_empty, tidy, within
from lastlook_precompute.logs.layout.declared import COLUMNS, LOGS
from lastlook_precompute.logs.layout.layout import GROUP, Layout
from lastlook_precompute.logs.layout.zones import find_zone
from lastlook_precompute.logs.timing import DAY_NS

_PROBLEMS = {
    "time": "is not a time. Write one such as 2026-01-05T14:30:00.250Z, or an epoch number",
    "price": "is not a price. Write a plain positive number, such as 1.08345",
    "number": "is not a number. Write a plain one, such as 2.5",
    "name": "is not a name. Write one",
}
# A comment, or the rule and the count that a database's console prints.
_FILLER = r"^(#( |#|$)|[-+=]{2}[-+=| ]*$|\(?\d+ rows?\b)"


def parse_block(text: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Tidying cells costs more than parsing them, so only the rows that fail are tidied."""
    values = _values(text, layout)
    if not (faults := _faults(text, values, layout)):
        return values
    failed = pl.select(pl.any_horizontal(list(faults.values()))).to_series()
    names = [name for name, dtype in text.schema.items() if dtype == pl.String]
    text = text.filter(failed).with_columns(
        tidy(pl.col(name), name in COLUMNS and COLUMNS[name].type == "name") for name in names
    )
    text = text.filter(~_is_no_row(layout, "first" in text))
    again = _values(text, layout)
    lax = LOGS[layout.columns.flags.kind].may_be_anything.split()
    if faults := {n: rows for n, rows in _faults(text, again, layout).items() if n not in lax}:
        name = min(faults, key=lambda name: faults[name].arg_max() or 0)
        row = text.filter(faults[name]).row(0, named=True)
        where = f"{layout.columns.sheet_name}, {layout.row_word} {row['line']}"
        raise LogError(f"{where}: {_explain(name, row, layout)}")
    return values.filter(~failed).merge_sorted(again, "line")


def _values(text: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Null for a cell that does not parse. Words and names stay text."""
    values: dict[str, pl.Expr | pl.Series] = {}
    for name in layout.columns:
        cell, kind = pl.col(name), COLUMNS[name].type
        if kind == "time":
            values[name] = _times(name, text, layout)
        elif kind in ("price", "number"):
            values[name] = as_number(text[name], layout.decimal_comma, kind == "price")
        elif kind == "id":
            cell = cell.cast(pl.String).str.strip_chars()
            blanks = ["", "0", "NONE", "N/A"] if name.startswith("exec") else [""]
            values[name] = pl.when(~cell.is_in(blanks)).then(cell.hash()).otherwise(0)
        elif kind in ("name", "word"):
            values[name] = cell.cast(pl.String)
    query = text.lazy().select("line", pl.col(f"^{GROUP}.*$").cast(pl.String), **values)
    if "quote_time" in values and layout.times["quote_time"].needs_date:
        is_yesterday = pl.col("quote_time") - pl.col("time") > DAY_NS // 2
        query = query.with_columns(pl.col("quote_time") - is_yesterday.cast(pl.Int64) * DAY_NS)
    return query.collect()


def _times(name: str, text: pl.DataFrame, layout: Layout) -> pl.Series:
    own = layout.times[name]
    dates = "time" if layout.times["time"].kind == "moment" and "date" not in text else "date"
    if own.takes_zone_column:
        ns, zones = pl.Series(dtype=pl.Int64).clear(text.height), text["zone"].cast(pl.String)
        for cell in zones.unique():
            rows = text[places := zones.eq_missing(cell).arg_true()]
            local = replace(own, zone=find_zone(cell) if cell else own.zone)
            ns.scatter(places, local.parse(rows[name], rows.get_column(dates, default=None)))
    else:
        ns = own.parse(text[name], text.get_column(dates, default=None))
    if name == "time" and "fraction" in text:
        fraction = text["fraction"].cast(pl.Float64, strict=False)
        fraction *= layout.columns["fraction"].fraction_ns
        ns += within(fraction, 0, 60e9).round().cast(pl.Int64)
    return ns


def _faults(text: pl.DataFrame, values: pl.DataFrame, layout: Layout) -> dict[str, pl.Series]:
    """For each column that has bad cells, which rows they are in."""
    log = LOGS[layout.columns.flags.kind]
    faults = {"overflow": text["overflow"].is_not_null()} if "overflow" in text else {}
    for name in dict.fromkeys([*layout.columns.form, *layout.columns]):
        is_needed = COLUMNS[name].type in ("time", "price", "number") or COLUMNS[name].in_every_row
        if is_needed and values[name].has_nulls():
            faults[name] = bad = values[name].is_null()
            if name in f"{log.may_be_empty} {log.may_be_anything}".split():
                faults[name] = bad.scatter(bad.arg_true(), ~is_empty(text[name].filter(bad)))
    return {name: rows for name, rows in faults.items() if rows.any()}


def _is_no_row(layout: Layout, is_text: bool) -> pl.Expr:
    """A blank row, the header again, or filler."""
    names = layout.columns.form
    is_blank = pl.all_horizontal(pl.col(names[:4]).is_null())
    same = (pl.col(x).cast(pl.String).fill_null("") == layout.columns[x].label for x in names[:2])
    is_filler = pl.col("first").str.contains(_FILLER) if is_text else pl.lit(False)
    return (is_blank | pl.all_horizontal(same) | is_filler).fill_null(False)


def _explain(name: str, row: dict[str, object], layout: Layout) -> str:
    if name == "overflow":
        return (
            f"has more than {len(layout.columns.samples)} cells. Put quotes around a cell "
            "that holds the separator, or remove the row."
        )
    parts = ("date", name, "fraction", "zone") if name in layout.times else (name,)
    cell = " ".join("" if row[x] is None else str(row[x]) for x in parts if x in row)
    problem = f"{name} {cell[:60]!r} {_PROBLEMS[COLUMNS[name].type]}, or remove the row."
    if name not in layout.columns.form:
        return f"{problem} To ignore the column, give `{layout.columns.flags.columns(f'{name}=')}`."
    if name not in layout.times:
        return problem
    if re.fullmatch(r"\d\d:\d\d\.\d", cell):
        return f"{problem} A spreadsheet has cut its date and hour: export it again."
    if layout.times[name].kind == "count" and "date" in row:
        return f"{problem} Beside a date, a number counts from midnight: check --time-unit."
    if layout.times[name].zone:
        return f"{problem} A time in the hour when the clocks change needs its offset."
    return problem
