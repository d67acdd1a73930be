"""Numbers and words as people and spreadsheets write them. What is neither becomes null."""

import re
from collections.abc import Mapping

import polars as pl

_NO_VALUE = ["", "-", "na", "n/a", "#n/a", "#n/a n/a", "<na>", "nan", "none", "null", "\\n", "0n"]
_GROUP_MARKS = " '’_"

SKIP = -1  # the code of a row that is something else, such as a trade among ticks
BID, ASK, BUY, SELL = range(4)


def _codes(words: Mapping[int, str]) -> dict[str, int]:
    return {word: code for code, text in words.items() for word in text.split()}


BOOK_SIDES = _codes({BID: "bid best_bid", ASK: "ask offer best_ask"})
TICK_SIDES = BOOK_SIDES | _codes({BID: "0 b", ASK: "1 a o"})  # 0 and 1 are FIX's MDEntryType
SIDES = BOOK_SIDES | _codes({BUY: "buy b bought bot 1 +1", SELL: "sell s sold sld 2 -1"})
_TRUTHS = _codes({1: "true t yes y 1 1b", 0: "false f no n 0 0b"})
_OUTCOMES = _codes(
    {
        1: "accept accepted a fill filled done executed traded trade",
        0: "reject rejected r declined refused",
    }
)
_FIX_OUTCOMES = _codes({1: "2 f", 0: "8 4 c canceled cancelled expired", SKIP: "0 a new"})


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
    return cells.cast(pl.String).fill_null("").str.to_lowercase().is_in(_NO_VALUE)


def spellings(cells: pl.Series) -> dict[str, str]:
    """Each distinct cell as a word: `Bid ` is `bid`, and a frame's 2.0 is `2`."""
    distinct = cells.drop_nulls().unique(maintain_order=True).cast(pl.String)
    words = tidy(distinct).fill_null("").str.to_lowercase().str.strip_suffix(".0")
    return dict(zip(distinct, words, strict=True))


def parse_words(cells: pl.Series, codes: Mapping[str, int], other: int | None = None) -> pl.Series:
    known = {cell: codes.get(word, other) for cell, word in spellings(cells).items() if word}
    return cells.cast(pl.String).replace_strict(known, default=None, return_dtype=pl.Int8)


def decision_codes(header: str, cells: pl.Series) -> dict[str, int]:
    """1 for accepted. The vocabularies clash: to FIX, 0 is a new order and F a fill."""
    words = set(spellings(cells).values())
    if re.search(r"ord.?status|exec.?type|^39$|^150$", header.lower()) or "8" in words:
        return _OUTCOMES | _FIX_OUTCOMES
    if "reject" in header.lower() and "accept" not in header.lower():
        return _OUTCOMES | {word: 1 - truth for word, truth in _TRUTHS.items()}
    if words == {"2"} or {"f", "r"} <= words:  # F beside R is a fill
        return _OUTCOMES | {"2": 1, "f": 1}
    return _OUTCOMES | _TRUTHS


def has_decimal_comma(*prices: pl.Series) -> bool:
    texts = [text for cells in prices for text in cells.drop_nulls()]
    commas = sum(text.rfind(",") > text.rfind(".") for text in texts)
    return bool(commas > sum(text.rfind(".") > text.rfind(",") for text in texts))


def parse_numbers(cells: pl.Series, *, decimal_comma: bool, is_price: bool) -> pl.Series:
    """Finite numbers of zero or more, with or without marks between the thousands."""
    numbers = cells.cast(pl.Float64, strict=False)
    if cells.dtype == pl.String and (decimal_comma or numbers.null_count() > cells.null_count()):
        group, point = (".", ",") if decimal_comma else (",", r"\.")
        # 150.123 in a file with decimal commas is a yen price, but a size of 150,123.
        decimals = rf"({point}\d+)" + ("" if is_price else "?")
        marks = f"[{group}{_GROUP_MARKS}]"
        grouped = cells.str.contains(rf"^[1-9]\d{{0,2}}({marks}\d{{3}})+{decimals}$")
        if grouped.any():
            cells = cells.str.replace_all(marks, "").zip_with(grouped.fill_null(False), cells)
        if decimal_comma:
            cells = cells.str.replace(",", ".", literal=True)
        if not is_price:  # 500k and 2.5M
            cells = cells.str.replace(r"(?i) ?k$", "e3").str.replace(r"(?i) ?m(m|n|io)?$", "e6")
        numbers = cells.cast(pl.Float64, strict=False)
    return null_outside(numbers, numbers, 0, 1e15)


def null_outside(values: pl.Series, measure: pl.Series, low: float, high: float) -> pl.Series:
    """`values`, with null wherever `measure` is NaN or not from `low` to `high`."""
    wrong = ~measure.is_between(low, high)
    return values.set(wrong.fill_null(False), None) if wrong.any() else values
