"""The files of a log, out of their folders and archives."""

import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from lastlook.errors import LastlookError, LogError
from lastlook.text.files import StrPath, would_replace
from lastlook_precompute.logs.options import Log

_MAX_NESTING = 3
# By their first bytes, since polars would read any of these as garbled text.
_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"PK\x03\x04": "zip"}
_NOT_LOGS = {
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


class File(NamedTuple):
    name: str
    stream: IO[bytes]
    head: bytes
    is_one_of_many: bool  # in a folder, an archive or a list

    def read(self) -> bytes:
        with reading(self.name):
            return self.stream.read()


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the errors of a disk, an archive or an encoding into ones that name the file."""
    try:
        yield
    except UnicodeError as error:
        raise LogError(f"{name}: is not in that --encoding ({error}). Give another.") from None
    except RuntimeError as error:  # a password, or a rare compression
        raise LogError(f"{name}: cannot be unzipped ({error}). Unzip it first.") from None
    except (zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise LogError(f"{name}: {error.strerror}. Name a CSV file, or a folder.") from None
        raise LogError(f"{name}: is a damaged archive ({error}). Copy it again.") from None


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


def name_of(log: Log, kind: str) -> str:
    if (paths := paths_of(log)) is None:
        return f"the {kind} frame"
    if not paths:
        raise LogError(f"the list of {kind} is empty. Name a file or a folder.")
    return str(paths[0]) + (f" and {len(paths) - 1:,} more" if paths[1:] else "")


def check_outputs(logs: Sequence[object], **outputs: StrPath | None) -> None:
    """Refuse an output that would replace a log, or another output. Each is named by its flag."""
    named = (log for log in logs if isinstance(log, str | os.PathLike | list | tuple))
    files = [file for log in named for path in paths_of(log) or [] for file in _within(path)]
    for flag, path in outputs.items():
        if would_replace(path, files):
            raise LastlookError(
                f"--{flag} would overwrite {path}, which is one of the inputs. Name another file."
            )
    for (flag, path), (other_flag, other) in combinations(outputs.items(), 2):
        if would_replace(path, [other]):
            raise LastlookError(f"--{flag} and --{other_flag} are both {path}. Name two files.")


def open_files(paths: list[Path], passed_over: list[str]) -> Iterator[File]:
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
            with reading(str(file)):
                many = file != path or len(paths) > 1
                yield from _unpack(str(file), file.open("rb"), many, passed_over)


def _within(path: Path) -> list[Path]:
    """The files of a folder or a pattern. Any other path is taken for a file."""
    if path.is_file():
        return [path]
    import fsspec  # only here and for archives, since it is slow to load

    disk, path = fsspec.filesystem("file"), path if path.exists() else path.expanduser()
    # The part of the path before any wildcard keeps the user's spelling, and may well be hidden.
    root = next(parent for parent in (path, *path.parents) if parent.exists())
    if root == path and not path.is_dir():
        return [path]
    matches = [root] if root == path else disk.glob(str(path))
    found = (file for match in matches for file in disk.find(match))
    inner = sorted(Path(os.path.relpath(file, root)) for file in found)
    return [root / file for file in inner if not _is_hidden(file)] if matches else [path]


def _is_hidden(path: PurePath) -> bool:
    """Spark and Hive start the names of their own files, and of unfinished work, with `_`."""
    return any(part.startswith((".", "_", "~$")) for part in path.parts)


def _unpack(
    name: str, raw: Any, many: bool, passed_over: list[str], depth: int = 0
) -> Iterator[File]:
    with io.BufferedReader(raw) as stream:
        head = stream.peek(1024)[:1024]
        for mark, kind in _NOT_LOGS.items():
            if re.match(mark, head):
                raise LogError(f"{name}: is {kind}. Save it as CSV or Parquet.")
        if not (start := next(filter(head.startswith, _CODECS), None)):
            yield File(name, stream, head, many)
            return
        if depth == _MAX_NESTING:
            raise LogError(f"{name}: is packed too many times over. Unpack it first.")
        members = _members(name, stream, _CODECS[start])
        for inner, open_member in members.items():
            if len(members) > 1 and _NEVER_A_LOG.fullmatch(PurePath(inner).name):
                passed_over.append(inner)
            else:
                many |= len(members) > 1
                yield from _unpack(inner, open_member(), many, passed_over, depth + 1)


def _members(name: str, stream: IO[bytes], codec: str) -> dict[str, Callable[[], object]]:
    """For each file in an archive, a function that opens it."""
    import fsspec

    if codec != "zip":
        return {name: partial(fsspec.compression.compr[codec], stream, mode="r")}
    archive = fsspec.filesystem("zip", fo=stream)
    inside = [inner for inner in archive.find("") if not _is_hidden(PurePath(inner))]
    if "[Content_Types].xml" in inside or "mimetype" in inside:
        raise LogError(f"{name}: is a spreadsheet workbook. Save the sheet as CSV.")
    return {f"{name}/{inner}": partial(archive.open, inner) for inner in inside}
