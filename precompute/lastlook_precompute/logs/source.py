"""A file, however packed and encoded, as blocks of whole UTF-8 lines.

Blocks keep the text of a large log out of memory: only its numbers stay.
"""

import codecs
import gzip
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, cast

from lastlook.files import detect_encoding
from lastlook_precompute.logs.options import Log, LogError

BLOCK_BYTES = 16_000_000
MAX_LINE_BYTES = 1_000_000
_OTHER_FORMATS = {
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"%PDF": "a PDF",
    b"SQLite format": "a database",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
    b"7z\xbc\xaf": "packed with 7-Zip",
}


def list_files(log: Log | None) -> list[Path]:
    """The files that a log is made of. A frame has none."""
    if isinstance(log, str | os.PathLike):
        return [Path(log)]
    return [Path(path) for path in log] if isinstance(log, Sequence) else []


def read_blocks(path: Path) -> Iterator[bytes]:
    """Yield the file's lines, each ended by a line feed, about BLOCK_BYTES at a time."""
    rest = b""
    try:
        for chunk in _utf8_chunks(path):
            text = rest + chunk
            held = b"\r" if text.endswith(b"\r") else b""  # its line feed may open the next chunk
            text = _line_feeds(text.removesuffix(held))
            end = _last_row_end(text)
            rest = text[end:] + held
            if len(rest) > MAX_LINE_BYTES:
                raise LogError(f"{path}: has a line of over 1 MB. Name a CSV text file.")
            if end:
                yield text[:end]
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise LogError(f"{path}: is a damaged archive ({error}). Copy it again.") from None
    except OSError as error:
        raise LogError(f"{path}: {error.strerror or error}. Name a CSV file.") from None
    if rest := rest.rstrip(b"\r\x1a\x00"):
        yield rest + b"\n"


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


def _utf8_chunks(path: Path) -> Iterator[bytes]:
    with ExitStack() as stack:
        file = _unpack(path, stack)
        chunk = file.read(BLOCK_BYTES)
        for mark, kind in _OTHER_FORMATS.items():
            if chunk.startswith(mark):
                raise LogError(f"{path}: is {kind}. Save it as CSV: plain, zipped or gzipped.")
        encoding = detect_encoding(chunk)
        # Legacy code pages pass as UTF-8: they agree on every character that a log needs.
        decoder = None if encoding == "utf-8-sig" else codecs.getincrementaldecoder(encoding)
        decode = decoder("replace").decode if decoder else None
        chunk = chunk.removeprefix(codecs.BOM_UTF8)
        while chunk:
            yield decode(chunk).encode() if decode else chunk
            chunk = file.read(BLOCK_BYTES)


def _unpack(path: Path, stack: ExitStack) -> IO[bytes]:
    file = stack.enter_context(path.open("rb"))
    mark = file.peek(4)
    if mark.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], stack.enter_context(gzip.open(file)))
    if not mark.startswith(b"PK\x03\x04"):
        return file
    archive = stack.enter_context(zipfile.ZipFile(file))
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not Path(name).name.startswith(".")
    ]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise LogError(f"{path}: is a spreadsheet workbook. Save the sheet as CSV.")
    if len(names) != 1:
        raise LogError(f"{path}: holds {len(names)} files. Unzip it and name one, or join them.")
    try:
        return stack.enter_context(archive.open(names[0]))
    except (RuntimeError, NotImplementedError) as error:  # a password, or a rare compression
        raise LogError(f"{path}: cannot be unzipped ({error}). Unzip it first.") from None
