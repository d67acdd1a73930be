"""Numbers and words as people and spreadsheets write them. What is neither becomes null."""

from collections.abc import Mapping

import polars as pl

_NO_VALUE = ["", "-", "na", "n/a", "nan", "none", "null", "\\n"]
_GROUP_MARKS = " '’_\ufffd"  # the last is a no-break space in a legacy code page

ACCEPTED = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "accept", "accepted", "filled"), 1)
ACCEPTED |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "reject", "rejected"), 0)
BID, ASK, BUY, SELL = range(4)
SIDES = {"bid": BID, "ask": ASK, "offer": ASK, "buy": BUY, "b": BUY, "sell": SELL, "s": SELL}


def tidy(cells: pl.Series) -> pl.Series:
    """Cells without padding, stray quotes or full-width forms. An empty one is null."""
    cells = cells.str.normalize("NFKC").str.strip_chars(' \t\n"\x00\ufeff\u200b')
    return cells.set((cells == "").fill_null(False), None)


def is_empty(cells: pl.Series) -> pl.Series:
    return cells.fill_null("").str.to_lowercase().is_in(_NO_VALUE)


def parse_words(cells: pl.Series, codes: Mapping[str, int]) -> pl.Series:
    return cells.str.to_lowercase().replace_strict(codes, default=None, return_dtype=pl.Int8)


def parse_numbers(cells: pl.Series, *, decimal_comma: bool, is_price: bool) -> pl.Series:
    """Finite numbers of zero or more, with or without marks between the thousands."""
    numbers = cells.cast(pl.Float64, strict=False)
    if decimal_comma or numbers.null_count() > cells.null_count():
        group, point = (".", ",") if decimal_comma else (",", r"\.")
        # 150.123 in a file with decimal commas is a yen price, but a size of 150,123.
        decimals = rf"({point}\d+)" + ("" if is_price else "?")
        marks = f"[{group}{_GROUP_MARKS}]"
        grouped = cells.str.contains(rf"^[1-9]\d{{0,2}}({marks}\d{{3}})+{decimals}$")
        if grouped.any():
            cells = cells.str.replace_all(marks, "").zip_with(grouped.fill_null(False), cells)
        if decimal_comma:
            cells = cells.str.replace(",", ".", literal=True)
        numbers = cells.cast(pl.Float64, strict=False)
    return null_outside(numbers, numbers, 0, 1e15)


def null_outside(values: pl.Series, measure: pl.Series, low: float, high: float) -> pl.Series:
    """`values`, with null wherever `measure` is NaN or not from `low` to `high`."""
    wrong = ~measure.is_between(low, high)
    return values.set(wrong.fill_null(False), None) if wrong.any() else values
