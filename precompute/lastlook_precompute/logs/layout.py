"""Finding the table in a file: its first row, separator, columns and decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lastlook_precompute.logs.options import LogError

MAX_TITLE_LINES = 100
PRICES = ("mid", "bid", "ask", "price")
_SEPARATORS = ",;\t|"
# Other names that a column goes by, the most fitting first, as `_plain` spells them.
_ALIASES = {
    "time": ("timestamp", "datetime", "requesttime", "ts", "gmttime", "utctime", "date"),
    "quote_time": ("quotetimestamp", "quotets"),
    "mid": ("midprice", "midpx", "midrate"),
    "bid": ("bidprice", "bidpx"),
    "ask": ("askprice", "askpx", "offer", "offerprice", "offerpx"),
    "size": ("quantity", "qty", "amount", "notional"),
    "side": (),
    "price": ("px", "rate"),
    "accepted": ("accept", "isaccepted", "filled", "status"),
    "instrument": ("symbol", "sym", "pair", "ccypair", "currencypair", "ticker"),
    "date": (),
    "tier": (),
}


@dataclass(frozen=True)
class Layout:
    lines_above: int  # the first row of data, the header included
    separator: str
    width: int
    positions: dict[str, int]  # of the wanted columns, and of `instrument` and `date` if present
    header: tuple[str, ...]  # empty if the file has none
    decimal_comma: bool


def find_layout(
    path: Path, head: bytes, forms: Sequence[Sequence[str]], header_optional: bool
) -> Layout:
    """Find the first of `forms`, each a list of columns, that a line of `head` names in full."""
    lines = head[:200_000].decode(errors="replace").split("\n")
    if not any(line.strip() for line in lines):
        raise LogError(f"{path}: is empty. Export it again.")
    rows = [
        (number, separator, _split(line, separator))
        for number, line in enumerate(lines[:MAX_TITLE_LINES])
        for separator in _SEPARATORS
        if separator in line
    ]

    def layout(above: int, separator: str, cells: list[str], found: dict[str, int]) -> Layout:
        sample = [_split(line, separator) for line in lines[above : above + 200]]
        places = [found[name] for name in PRICES if name in found]
        prices = [row[place] for row in sample for place in places if place < len(row)]
        comma = sum(price.rfind(",") > price.rfind(".") for price in prices)
        point = sum(price.rfind(".") > price.rfind(",") for price in prices)
        header = () if _is_data(cells) else tuple(cells)
        return Layout(above, separator, len(cells), found, header, comma > point)

    for number, separator, cells in rows:
        found = _name_columns(cells)
        if form := next((form for form in forms if found.keys() >= set(form)), None):
            kept = {
                name: found[name] for name in (*form, "instrument", "date", "tier") if name in found
            }
            _refuse_repeats(path, cells, kept)
            return layout(number + 1, separator, cells, kept)

    # A decimal comma splits a row too, so the comma is the last separator to be believed.
    data = [row for row in rows if _is_data(row[2])]
    first = min(data, key=lambda row: (row[0], row[1] == ","), default=None)
    if first and header_optional:
        number, separator, cells = first
        named = any(
            row[:2] == (number - 1, separator) and all(row[2][: len(cells)]) for row in rows
        )
        if not named and (guessed := _guess_columns(cells, forms)):
            return layout(number, separator, cells, guessed)
    raise LogError(f"{path}: {_explain_missing([cells for _, _, cells in rows], forms)}")


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _plain(name: str) -> str:
    """`Quote Time (UTC)` and `quote_time` are both `quotetime`."""
    name = re.sub(r"\(.*\)|\[.*\]", "", unicodedata.normalize("NFKC", name).lower())
    return re.sub(r"[^a-z0-9]", "", re.sub(r"[_ ](utc|gmt|[mun]?s)$", "", name.strip()))


def _name_columns(cells: list[str]) -> dict[str, int]:
    names = [_plain(cell) for cell in cells]
    found: dict[str, int] = {}
    for column, aliases in _ALIASES.items():
        name = next((name for name in (_plain(column), *aliases) if name in names), None)
        if name and names.index(name) not in found.values():
            found[column] = names.index(name)
    return found


def _refuse_repeats(path: Path, cells: list[str], positions: dict[str, int]) -> None:
    names = [_plain(cell) for cell in cells]
    for column, position in positions.items():
        if names.count(names[position]) > 1:
            raise LogError(f"{path}: has two columns for {column}. Remove or rename one.")


def _is_data(cells: list[str]) -> bool:
    return sum(bool(re.match(r"[-+.]?\d", cell)) for cell in cells) >= 2


def _guess_columns(cells: list[str], forms: Sequence[Sequence[str]]) -> dict[str, int] | None:
    """Without a header the columns come in their documented order, perhaps after the pair."""
    leading = ["instrument"] if cells[0][:1].isalpha() else []
    width = len(cells) - (not cells[-1]) - len(leading)
    form = next((form for form in forms if len(form) == width), None)
    return {name: place for place, name in enumerate([*leading, *form])} if form else None


def _explain_missing(rows: list[list[str]], forms: Sequence[Sequence[str]]) -> str:
    wanted = " or ".join(f"`{', '.join(form)}`" for form in forms)
    cells = max(rows, key=lambda row: len(_name_columns(row).keys() & set(forms[0])), default=[])
    missing = [name for name in forms[0] if name not in _name_columns(cells)]
    if len(missing) == len(forms[0]):
        return (
            f"has no header. Start it with a line that names {wanted}, "
            "separated by commas, semicolons, tabs or bars."
        )
    return (
        f"has no column {', '.join(missing)}: its header is {', '.join(cells)[:200]!r}. "
        f"Name the columns {wanted}."
    )
