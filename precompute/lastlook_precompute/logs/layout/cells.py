"""Numbers, words and names, as people and spreadsheets write them."""

import re
import unicodedata
from functools import lru_cache

import polars as pl

from lastlook.names import as_seen
from lastlook_precompute.logs.layout.declared import DIALECTS, pattern

NO_VALUE = ["", "-", "na", "n/a", "#n/a", "#n/a n/a", "<na>", "nan", "none", "null", "\\n", "0n"]
_MAX_NUMBER = 1e15
_ENUM_TYPE = re.compile(
    r"^(?:[a-z]\w*(?:\.|::))+(?=[a-z])|^(?:\w+_)?(?:side|type|status|state|direction)_"
)
# The apostrophes that `lastlook.text.tabular.as_text` adds so that a spreadsheet runs no formula.
_GUARD = re.compile(r"(?:^|(?<=[;\t\r\n]))'(?=[\s\"]*[-=+@－＝＋＠])|^'(?=[\t\r'])")
_TEXT_FORMULA = re.compile(r'="(.*)"')  # how some exports keep the zeros of 007


def tidy(cell: pl.Expr, is_name: bool = False) -> pl.Expr:
    """Text without padding, stray quotes or full-width forms. An empty cell is null."""
    if is_name:  # `as_name` does the rest
        cell = cell.str.strip_chars().str.replace(r'^"(.*)"$', "${1}")
    else:
        cell = cell.str.normalize("NFKC").str.strip_chars(' \t\n"`\x00\ufeff\u200b')
    return cell.replace("", None)


def is_empty(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String).fill_null("").str.to_lowercase().is_in(NO_VALUE)


def has_decimal_comma(*prices: pl.Series) -> bool:
    leads = [
        text.rfind(",") - text.rfind(".") for cells in prices for text in cells.to_list() if text
    ]
    return sum(lead > 0 for lead in leads) > sum(lead < 0 for lead in leads)


def as_number(cells: pl.Series, decimal_comma: bool, is_price: bool) -> pl.Expr:
    """A finite number, or null. A feed's "no price", such as -1 or 2⁶³ - 1, becomes 0."""
    numbers = cells.cast(pl.Float64, strict=False)
    if cells.dtype == pl.String and (decimal_comma or numbers.null_count() > cells.null_count()):
        numbers = plain_digits(cells, decimal_comma, is_price).cast(pl.Float64, strict=False)
    number = pl.lit(numbers)
    if numbers.is_between(0, _MAX_NUMBER).all():
        return number
    if not is_price:
        return pl.when(number.abs() <= _MAX_NUMBER).then(number)
    is_placeholder = number.is_finite() & (number == number.floor())
    return pl.when(number.is_between(0, _MAX_NUMBER)).then(number).when(is_placeholder).then(0)


def plain_digits(cells: pl.Series, decimal_comma: bool, is_price: bool) -> pl.Series:
    """`1,000,000`, `1.234,5` or `500k`, rewritten so that it casts to a number."""
    cells = cells.str.replace("−", "-", literal=True)
    group, point = (".", ",") if decimal_comma else (",", r"\.")
    # 150.123 in a file with decimal commas is a yen price, but a size of 150,123.
    decimals, marks = rf"({point}\d+)" + ("" if is_price else "?"), f"[{group} '’_]"
    is_grouped = cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}({marks}\d{{3}})+{decimals}$")
    if is_grouped.any():
        cells = cells.str.replace_all(marks, "").zip_with(is_grouped.fill_null(False), cells)
    if decimal_comma:
        cells = cells.str.replace(",", ".", literal=True)
    if not is_price:
        cells = cells.str.replace(r"(?i) ?k$", "e3").str.replace(r"(?i) ?m(m|n|io)?$", "e6")
    return cells


def within(values: pl.Series, low: float, high: float) -> pl.Series:
    """The values, with null for those out of range."""
    is_inside = values.is_between(low, high)
    return values if is_inside.all() else pl.select(pl.when(is_inside).then(values)).to_series()


@lru_cache(maxsize=4096)
def as_word(cell: str) -> str:
    """`Bid`, `Side.BID`, `<Side.BID: 0>` and `SIDE_BID` are all `bid`. A frame's 2.0 is `2`."""
    cell = unicodedata.normalize("NFKC", cell).strip(' "`\ufeff\u200b')
    cell = re.sub(r"^<(.*):.*>$|^b'(.*)'$", r"\1\2", cell)
    cell = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Za-z])[ /-]+(?=[A-Za-z])", "_", cell)
    word = _ENUM_TYPE.sub("", cell.lower()).removesuffix(".0")
    return "rejected" if re.match(r"reject(ed)?[_: ]", word) else word  # a reason may follow


def as_name(cell: str) -> str:
    """A name as it prints, without its guard against spreadsheets. Case and zeros stay."""
    if formula := _TEXT_FORMULA.fullmatch(cell := cell.strip()):
        return as_seen(formula[1])
    return as_seen(_GUARD.sub("", cell) if "'" in cell else cell)


def translate(cell: str, dialect: str | None) -> str:
    """The plain word for a cell in one of the declared dialects. Other cells stay as they are."""
    own = DIALECTS[dialect] if dialect else {}
    return next((word for word in own if pattern(own[word]).fullmatch(as_word(cell))), cell)
