"""Text and numbers as people and spreadsheets write them. A cell that is no number becomes null."""

import polars as pl

NO_VALUE = ["", "-", "na", "n/a", "#n/a", "#n/a n/a", "<na>", "nan", "none", "null", "\\n", "0n"]
_GROUP_MARKS = " '’_"
_MAX_NUMBER = 1e15


def tidy(cells: pl.Series) -> pl.Series:
    """Text without padding, stray quotes or full-width forms. An empty cell is null."""
    if cells.dtype != pl.String:
        return cells
    if cells.name == "client":  # two names that look alike may be two clients
        cells = cells.str.strip_chars().str.replace(r'^"(.*)"$', "${1}")
    else:
        cells = cells.str.normalize("NFKC").str.strip_chars(' \t\n"`\x00\ufeff\u200b')
    return cells.set((cells == "").fill_null(False), None)


def is_empty(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String).fill_null("").str.to_lowercase().is_in(NO_VALUE)


def has_decimal_comma(*prices: pl.Series) -> bool:
    texts = [text for cells in prices for text in cells.drop_nulls()]
    commas = sum(text.rfind(",") > text.rfind(".") for text in texts)
    return bool(commas > sum(text.rfind(".") > text.rfind(",") for text in texts))


def parse_numbers(cells: pl.Series, *, decimal_comma: bool, is_price: bool) -> pl.Series:
    """Finite numbers, with or without marks between the thousands. Only a size may be negative.

    A price such as -1, or the largest number that a type holds, is how a feed writes "no price".
    It becomes 0.
    """
    numbers = cells.cast(pl.Float64, strict=False)
    if cells.dtype == pl.String and (decimal_comma or numbers.null_count() > cells.null_count()):
        group, point = (".", ",") if decimal_comma else (",", r"\.")
        # 150.123 in a file with decimal commas is a yen price, but a size of 150,123.
        decimals = rf"({point}\d+)" + ("" if is_price else "?")
        marks = f"[{group}{_GROUP_MARKS}]"
        grouped = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({marks}\d{{3}})+{decimals}$")
        if grouped.any():
            cells = cells.str.replace_all(marks, "").zip_with(grouped.fill_null(False), cells)
        if decimal_comma:
            cells = cells.str.replace(",", ".", literal=True)
        if not is_price:  # 500k and 2.5M
            cells = cells.str.replace(r"(?i) ?k$", "e3").str.replace(r"(?i) ?m(m|n|io)?$", "e6")
        numbers = cells.cast(pl.Float64, strict=False)
    low = 0 if is_price else -_MAX_NUMBER
    if numbers.is_between(low, _MAX_NUMBER).all():
        return numbers
    if is_price:
        placeholder = ((numbers < 0) | (numbers > _MAX_NUMBER)) & (numbers % 1 == 0)
        numbers = numbers.set(placeholder.fill_null(False), 0)
    return null_outside(numbers, numbers, low, _MAX_NUMBER)


def null_outside(values: pl.Series, measure: pl.Series, low: float, high: float) -> pl.Series:
    """`values`, with null wherever `measure` is NaN or not from `low` to `high`."""
    wrong = ~measure.is_between(low, high)
    return values.set(wrong.fill_null(False), None) if wrong.any() else values
