"""The files of a log, out of their folders and archives."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path, PurePath
from typing import IO, Any

from lastlook.errors import LastlookError, LogError
from lastlook.text.files import StrPath, would_replace
from lastlook_precompute.logs.options import Log

_HEAD_BYTES = 1024
_MAX_NESTING = 4
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"%PDF": "a PDF",
    rb"SQLite format": "a database",
    rb"\x89HDF": "an HDF5 file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\x28\xb5\x2f\xfd": "packed with zstd",
    rb"7z\xbc\xaf": "packed with 7-Zip",
    rb"\x5d\x00\x00": "packed with raw LZMA, as Dukascopy's .bi5 is",
    rb"(?s).{257}ustar": "a tar archive",
    rb'\s*\[?\s*\{\s*"': "JSON",
    rb"[^\n]*8=FIXT?\.\d\.\d.9=": "a log of raw FIX messages",
}
_NEVER_A_LOG = re.compile(
    r"(?i)(readme|licen[cs]e|thumbs\.db).*"
    r"|.*\.(md|rst|pdf|html?|png|jpe?g|toml|ya?ml|ini|py|ipynb|sh|npz|crc|md5|sha\d*|checksum)"
)


class File:
    """An open stream of bytes, whose errors name the file."""

    def __init__(self, name: str, stream: IO[bytes], is_one_of_many: bool) -> None:
        self.name = name
        self.is_one_of_many = is_one_of_many
        self.stream = stream
        with _reading(name):
            self.head = self._unread = stream.read(_HEAD_BYTES)
        self.is_blank = not self.head.strip()
        self.may_be_a_note = name.lower().endswith((".txt", ".log"))

    def read(self, size: int = -1) -> bytes:
        if 0 <= size < len(self._unread):
            given, self._unread = self._unread[:size], self._unread[size:]
            return given
        given, self._unread = self._unread, b""
        with _reading(self.name):
            return given + self.stream.read(size - len(given) if size >= 0 else -1)


def paths_of(log: Log) -> list[Path] | None:
    """The paths that were given, or None for a frame."""
    if isinstance(log, str | os.PathLike):
        return [Path(log)]
    if hasattr(type(log), "columns"):
        return None
    if isinstance(log, Sequence) and all(isinstance(path, str | os.PathLike) for path in log):
        return [Path(path) for path in log]
    raise LogError(
        f"a log is a path, a list of paths, or one polars or pandas frame, not {log!r:.60}."
    )


def check_outputs(logs: Sequence[object], **outputs: StrPath | None) -> None:
    """Refuse an output that would replace a log, or another output. Each is named by its flag."""
    named = (log for log in logs if isinstance(log, str | os.PathLike | list | tuple))
    files = [file for log in named for path in paths_of(log) or [] for file in _within(path)]
    for flag, path in outputs.items():
        if would_replace(path, files):
            raise LastlookError(
                f"--{flag} would overwrite {path}, which is one of the logs. Name another file."
            )
    for (flag, path), (other_flag, other) in combinations(outputs.items(), 2):
        if would_replace(path, [other]):
            raise LastlookError(f"--{flag} and --{other_flag} are both {path}. Name two files.")


def open_files(log: Log, passed_over: list[str]) -> Iterator[File]:
    paths = paths_of(log) or []
    for path in paths:
        if paths[1:] and path.name.startswith("_"):  # as the shell expands `dataset/*`
            passed_over.append(str(path))
            continue
        if not (files := _within(path)):
            raise LogError(f"{path}: holds no files. Name a CSV file, or a folder of them.")
        for file in files:
            if file != path and _NEVER_A_LOG.fullmatch(file.name):
                passed_over.append(str(file))
                continue
            with _reading(str(file)):
                stream = file.open("rb")
            with stream:
                many = file != path or len(paths) > 1
                yield from _unpack(File(str(file), stream, many), passed_over, _MAX_NESTING)


def _within(path: Path) -> list[Path]:
    if path.is_dir():
        found = (file for file in path.rglob("*") if not _is_hidden(file.relative_to(path)))
        return sorted(file for file in found if not file.is_dir())
    # Path.glob takes no absolute pattern.
    matches = [] if path.exists() else sorted(glob.glob(str(path.expanduser())))  # noqa: PTH207
    fixed = len(os.path.commonpath(matches)) if matches[1:] else None  # what no wildcard matched
    shown = (match for match in matches if fixed is None or not _is_hidden(Path(match[fixed:])))
    return [file for match in shown for file in _within(Path(match))] if matches else [path]


def _is_hidden(path: PurePath) -> bool:
    """Spark and Hive start the names of their own files, and of unfinished work, with `_`."""
    return any(part.startswith((".", "_", "~$")) for part in path.parts)


def _unpack(file: File, passed_over: list[str], depth: int) -> Iterator[File]:
    for mark, kind in _OTHER_FORMATS.items():
        if re.match(mark, file.head):
            raise LogError(f"{file.name}: is {kind}. Save it as CSV or Parquet.")
    if not depth:
        raise LogError(f"{file.name}: is packed too many times over. Unpack it first.")
    if start := next(filter(file.head.startswith, _DECOMPRESSORS), None):
        with _DECOMPRESSORS[start](file) as stream:
            yield from _unpack(File(file.name, stream, file.is_one_of_many), passed_over, depth - 1)
    elif file.head.startswith(b"PK\x03\x04"):
        yield from _unzip(file, passed_over, depth)
    else:
        yield file


def _unzip(file: File, passed_over: list[str], depth: int) -> Iterator[File]:
    with _reading(file.name):
        archive = zipfile.ZipFile(file.stream)
    names = sorted(n for n in archive.namelist() if n[-1:] != "/" and not _is_hidden(PurePath(n)))
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise LogError(f"{file.name}: is a spreadsheet workbook. Save the sheet as CSV.")
    for name in names:
        if names[1:] and _NEVER_A_LOG.fullmatch(PurePath(name).name):
            passed_over.append(name)
            continue
        try:
            with _reading(file.name):
                stream = archive.open(name)
        except RuntimeError as error:  # a password, or a rare compression
            raise LogError(f"{file.name}: cannot be unzipped ({error}). Unzip it first.") from None
        with stream:
            member = File(f"{file.name}/{name}", stream, file.is_one_of_many or len(names) > 1)
            yield from _unpack(member, passed_over, depth - 1)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise LogError(f"{name}: {error.strerror}. Name a CSV file, or a folder.") from None
        raise LogError(f"{name}: is a damaged archive ({error}). Copy it again.") from None
