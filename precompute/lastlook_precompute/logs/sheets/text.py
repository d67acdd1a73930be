"""A text file as a sheet. Blocks of rows keep the text of a large log out of memory."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.sheets.files import File, reading
from lastlook_precompute.logs.sheets.sheet import SAMPLE_ROWS, Sheet

BLOCK_CHARS = 8_000_000
HEAD_CHARS = 200_000
MAX_LINE_CHARS = 1_000_000
MAX_TITLE_LINES = 100
_SEPARATORS = ";\t|, "  # commas and spaces are tried last, since cells may contain them
_NUMBER_OR_DATE = re.compile(r"[-+.]?\d|[A-Za-z, ]{4,16}\d\d?,? .*\d:\d\d")

NameCounter = Callable[[Sequence[str]], int]  # how many of a line's cells name wanted columns


class NoTableError(LogError):
    """A file has neither a header nor rows of numbers."""


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Text that is not UTF-8 is taken to be in Windows' Western code page."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start :].decode("cp1252", "replace"), len(error.object)


codecs.register_error("as_windows_1252", _as_windows_1252)


class TextSheet(Sheet):
    row_word = "line"

    def __init__(self, file: File, encoding: str | None, count_names: NameCounter) -> None:
        self.name, self.is_one_of_many = file.name, file.is_one_of_many
        if file.head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = None  # the file says what it is, so the flag is for another
        found = encoding or json.detect_encoding(file.head)
        errors = "strict" if encoding else "as_windows_1252" if found == "utf-8" else "replace"
        self._text = io.TextIOWrapper(file.stream, found, errors)
        head = self._read(HEAD_CHARS).removeprefix("\ufeff")
        lines = head.split("\n", MAX_TITLE_LINES + SAMPLE_ROWS)[: MAX_TITLE_LINES + SAMPLE_ROWS]
        if not head.strip():
            raise NoTableError(f"{self.name}: is empty. Export it again.")
        if not (start := _find_header(lines, count_names) or _find_rows(lines)):
            raise NoTableError(
                f"{self.name}: has no header and no rows of numbers; it starts "
                f"{' '.join(lines[:3])[:60]!r}. Give columns separated by commas, semicolons, "
                "tabs or bars."
            )
        self._above, self._separator, self.header = start
        body = "".join(head.split("\n", self._above)[self._above :])
        self._first = body + self._read(BLOCK_CHARS)
        rows = (_split(line, self._separator) for line in lines[self._above :][:SAMPLE_ROWS])
        sample = list(filter(_is_data, rows))
        self._width = len(self.header) or max(map(len, sample))
        padded = [(row + [""] * self._width)[: self._width] for row in sample]
        schema = dict.fromkeys(map(str, range(self._width)), pl.String)
        self.first_rows = pl.DataFrame(padded, schema, orient="row")

    def _read(self, size: int) -> str:
        """About this many characters, up to the end of a row."""
        with reading(self.name):
            pieces = [self._text.read(size), self._text.readline(MAX_LINE_CHARS)]
            quotes = sum(piece.count('"') for piece in pieces if '"' in piece)
            # A quoted cell may hold line breaks, but a stray quote never closes.
            while quotes % 2 and len(pieces) < 100:
                pieces.append(self._text.readline(MAX_LINE_CHARS))
                quotes += pieces[-1].count('"')
        text = "".join(pieces)
        if len(text) - text.rfind("\n") > MAX_LINE_CHARS:
            raise LogError(f"{self.name}: has a line of over 1 MB. Name a CSV text file.")
        return text.rstrip("\x1a\x00\ufffd")  # marks of the end of a file, and half a character

    def blocks(self, places: Mapping[str, int]) -> Iterator[pl.DataFrame]:
        line, before, self.cut_line = self._above + 1, "", None
        for block in chain([self._first], iter(partial(self._read, BLOCK_CHARS), "")):
            if not block.endswith("\n"):
                whole, end, last = block.rpartition("\n")
                if self._is_cut(before + whole[-20_000:], last, max(places.values())):
                    block = whole + end
                    self.cut_line = line + block.count("\n"), last
            if block:
                cells, line = self._split_rows(block, places, line)
                yield cells
                before = block[-20_000:]

    def _is_cut(self, above: str, last: str, last_wanted: int) -> bool:
        """Whether the last line is truncated: shorter than those above, in a wanted column."""
        *rows, cells = (_split(x, self._separator) for x in f"{above}\n{last}".split("\n")[-51:])
        rows, place = [row for row in rows if _is_data(row)], len(cells) - 1
        if not rows or not last.strip(" \t,;|") or not 0 <= place <= last_wanted:
            return False
        if all(len(row) > len(cells) for row in rows):
            return True
        shorter = all(len(row[place]) > len(cells[place]) for row in rows if row[place:])
        return shorter and len(rows) >= 5 and not cells[place][:1].isalpha()

    def _split_rows(
        self, block: str, places: Mapping[str, int], first_line: int
    ) -> tuple[pl.DataFrame, int]:
        """The wanted cells, the `first` cell and any `overflow`. Then the next block's line."""
        if self._separator == " ":
            block = re.sub(r"(?m)^ +| +$|(?<= ) +", "", block)
        wanted = {n: str(p) for n, p in {**places, "first": 0, "overflow": self._width}.items()}
        numbers = self._separator.join(map(str, range(self._width + 1)))
        has_quotes = '"' in block
        read = partial(
            pl.read_csv,
            f"{numbers}\n{block}".encode(),
            separator=self._separator,
            columns=None if has_quotes else sorted(set(wanted.values())),
            infer_schema=False,
            truncate_ragged_lines=True,
        )
        try:
            cells = read()
        except pl.exceptions.PolarsError:  # a stray quote
            cells = read(quote_char=None)
        lines = block.count("\n") if has_quotes else cells.height
        line = pl.int_range(pl.len(), dtype=pl.UInt32) + first_line
        if lines != cells.height:  # a quoted cell holds a line break
            breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True))
            line += breaks.cum_sum() - breaks
        return cells.select(**wanted, line=line), first_line + lines


_Start = tuple[int, str, tuple[str, ...]]  # lines above the first row, separator, header


def _find_header(lines: list[str], count_names: NameCounter) -> _Start | None:
    """The first line that names the most wanted columns, provided that it names two or more."""
    best, start = 1, None
    for number, line in enumerate(lines[:MAX_TITLE_LINES]):
        spaced = not re.search(r"[;\t|,]", "".join(lines[number : number + 3]))
        for separator in _SEPARATORS if spaced else _SEPARATORS[:-1]:
            row = _split(line, separator) if separator in line else []
            is_data = _is_data(row) and any("." in cell and cell[0].isdigit() for cell in row)
            if row and not is_data and (count := count_names(row)) > best:
                best, start = count, (number + 1, separator, tuple(row))
    return start


def _find_rows(lines: list[str]) -> _Start | None:
    """Start at the first row of the usual width. A line of words just above it is the header."""
    lines = lines[: 2 * MAX_TITLE_LINES]
    for separator in _SEPARATORS:
        rows = [_split(line, separator) if separator in line else [line] for line in lines]
        widths = Counter(len(row) for row in reversed(rows) if _is_data(row))
        if not widths or (separator != "," and widths.total() < _count_data(lines, ",") / 2):
            continue
        width = widths.most_common(1)[0][0]
        first = next(n for n, row in enumerate(rows) if len(row) == width and _is_data(row))
        while first and _is_data(rows[first - 1]) and rows[first - 1][0][:3] == rows[first][0][:3]:
            first -= 1  # a damaged row is not a title
        above = rows[first - 1] if first else []
        if separator == " " and any(cell[:1].isalpha() for cell in rows[first][1:]):
            return None  # prose
        named = len(above) >= width - (not rows[first][-1]) and sum(map(bool, above)) >= 2
        return first, separator, tuple(above) if named and not _is_data(above) else ()
    return None


def _count_data(lines: list[str], separator: str) -> int:
    return sum(_is_data(_split(line, separator)) for line in lines)


def _is_data(cells: Sequence[str]) -> bool:
    numbers = filter(_NUMBER_OR_DATE.match, cells)
    return bool(next(numbers, None) and next(numbers, None))


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    elif line and '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
