"""A text file as a sheet: its encoding, separator and header, and its rows a block at a time.

Blocks keep the text of a large log out of memory: only its numbers stay.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from json import detect_encoding

import polars as pl

from lastlook.errors import LogError
from lastlook_precompute.logs.cells import tidy
from lastlook_precompute.logs.sheets.files import File
from lastlook_precompute.logs.sheets.sheet import NUMBERS, SAMPLE_ROWS, Block

BLOCK_BYTES = 16_000_000
HEAD_BYTES = 200_000
MAX_LINE_BYTES = 1_000_000
MAX_TITLE_LINES = 100
_SEPARATORS = ";\t|, "  # commas and spaces are tried last, since cells may contain them
_NUMBER_OR_DATE = re.compile(r"[-+.]?\d|[A-Za-z, ]{4,16}\d\d?,? .*\d:\d\d")
# A comment, or the rule and the count that a database's console prints.
_FILLER = re.compile(rb"(?m)^(#[ #].*|[-+=| ]+|\(?\d+ rows?\b[\w .]*\)?)$")


class NoTableError(LogError):
    """A file has neither a header nor rows of numbers."""


class TextSheet:
    row_word = "line"

    def __init__(self, file: File, count_names: Callable[[Sequence[str]], int]) -> None:
        self.name = file.name
        self.is_one_of_many = file.is_one_of_many
        self.cut_line: tuple[int, str] | None = None
        self._rest = _read_blocks(file)
        head = b""
        while len(head) < HEAD_BYTES and (block := next(self._rest, b"")):
            head += block
        lines = head[:HEAD_BYTES].decode(errors="replace").split("\n")
        if not any(line.strip() for line in lines):
            raise NoTableError(f"{self.name}: is empty. Export it again.")
        start = _find_header(lines, count_names) or _find_rows(lines)
        if not start:
            raise NoTableError(
                f"{self.name}: has no header and no rows of numbers; it starts "
                f"{' '.join(lines[:3])[:60]!r}. Give columns separated by commas, semicolons, "
                "tabs or bars."
            )
        self._above, self._separator, self.header = start
        self._first = b"".join(head.split(b"\n", self._above)[self._above :])
        body = (line for line in lines[self._above :][:SAMPLE_ROWS] if line.strip())
        rows = [row for line in body if _is_data(row := _split(line, self._separator))]
        self._width = len(self.header) or max(map(len, rows))
        self.sample = [
            tidy(pl.Series([row[place] if row[place:] else None for row in rows], dtype=pl.String))
            for place in range(self._width)
        ]

    def blocks(self, places: Mapping[str, int]) -> Iterator[Block]:
        line, before = self._above + 1, b""
        for block in chain([self._first], self._rest):
            if block and not block.endswith(b"\n"):
                whole, end, last = block.rpartition(b"\n")
                if self._is_cut((before + whole)[-20_000:], last, max(places.values())):
                    block = whole + end
                    self.cut_line = line + block.count(b"\n"), last.decode(errors="replace")
                else:
                    block += b"\n"
            if lines := block.count(b"\n"):
                yield partial(self._parse, block, places, line, lines)
                line, before = line + lines, block[-20_000:]

    def _is_cut(self, above: bytes, last: bytes, last_wanted: int) -> bool:
        """Whether the last line is truncated: shorter than those above, in a wanted column."""
        *rows, cells = (
            _split(line, self._separator)
            for line in (above + b"\n" + last).decode(errors="replace").split("\n")[-51:]
        )
        rows, place = [row for row in rows if _is_data(row)], len(cells) - 1
        if not rows or not last.strip(b" \t,;|") or not 0 <= place <= last_wanted:
            return False
        if all(len(row) > len(cells) for row in rows):
            return True
        shorter = all(len(row[place]) > len(cells[place]) for row in rows if row[place:])
        return shorter and len(rows) >= 5 and not cells[place][:1].isalpha()

    def _parse(
        self, block: bytes, places: Mapping[str, int], first: int, lines: int, is_tidied: bool
    ) -> pl.DataFrame:
        """The wanted cells, with `overflow` for any past the header's last."""
        if is_tidied:
            block = _FILLER.sub(b"", block)
        if self._separator == " ":
            block = re.sub(rb"(?m)^ +| +$|(?<= ) +", b"", block)
        wanted = {name: str(place) for name, place in {**places, "overflow": self._width}.items()}
        names = [str(place) for place in range(self._width + 1)]
        read = partial(
            pl.read_csv,
            self._separator.join(names).encode() + b"\n" + block,
            separator=self._separator,
            infer_schema=False,
            truncate_ragged_lines=True,
            encoding="utf8-lossy",
        )
        text = None
        if not is_tidied and self._separator == "," and b'"' not in block:
            # There can be no decimal commas, so polars parses the numbers as it splits the rows.
            floats = {wanted[name]: pl.Float64 for name in NUMBERS if name in wanted}
            with suppress(pl.exceptions.PolarsError):
                text = read(columns=sorted(set(wanted.values())), schema_overrides=floats)
        if text is None:
            try:
                text = read()
            except pl.exceptions.PolarsError:  # a stray quote
                text = read(quote_char=None)
        line = pl.int_range(pl.len()) + first
        if text.height != lines:  # a quoted cell holds a line break
            breaks = pl.sum_horizontal(pl.col(pl.String).str.count_matches("\n", literal=True))
            line += breaks.cum_sum() - breaks
        text = text.select(**wanted, line=line.cast(pl.UInt32))
        return text.with_columns(map(tidy, text)) if is_tidied else text


_Start = tuple[int, str, tuple[str, ...]]  # lines above the first row, separator, header


def _find_header(lines: list[str], count_names: Callable[[Sequence[str]], int]) -> _Start | None:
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
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _read_blocks(file: File) -> Iterator[bytes]:
    """Whole UTF-8 lines, each ended by a line feed unless the file's last has no end."""
    encoding = detect_encoding(file.head)
    decoder = None if "utf-8" in encoding else codecs.getincrementaldecoder(encoding)("replace")
    if file.head.startswith(codecs.BOM_UTF8):
        file.read(len(codecs.BOM_UTF8))
    rest = b""
    while chunk := file.read(BLOCK_BYTES):
        text = rest + (decoder.decode(chunk).encode() if decoder else chunk)
        held = b"\r" if text.endswith(b"\r") else b""  # its line feed may open the next chunk
        text = _line_feeds(text.removesuffix(held))
        end = _last_row_end(text)
        rest = text[end:] + held
        if len(rest) > MAX_LINE_BYTES:
            raise LogError(f"{file.name}: has a line of over 1 MB. Name a CSV text file.")
        if end:
            yield _as_utf8(text[:end])
    if rest := rest.rstrip(b"\x1a\x00"):
        yield _as_utf8(_line_feeds(rest))


def _as_utf8(text: bytes) -> bytes:
    """Lines that are not UTF-8 are taken to be in Windows' Western code page."""
    try:
        if not text.isascii():
            text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace").encode()
    return text


def _line_feeds(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _last_row_end(text: bytes) -> int:
    """The position after the last line feed that is not inside quotes."""
    last = end = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, end) if b'"' in text else 0
    for _ in range(100):
        if quotes % 2 == 0:
            return end
        previous = text.rfind(b"\n", 0, end - 1) + 1
        quotes -= text.count(b'"', previous, end)
        end = previous
    return last  # a stray quote, which never closes
