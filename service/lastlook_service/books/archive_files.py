"""An archive's folder: each segment of a journal as gzipped JSON lines, and the tables it names."""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from lastlook.errors import LastlookError
from lastlook.text.files import atomic_write
from lastlook_service.books.cut import Cut, cut_of, unpacked
from lastlook_service.books.stores.store import Reader

_SEGMENT = re.compile(r"(.+)\.(\d{13})\.jsonl\.gz")


def save_segment(folder: Path, book: str, origin: str, first: int, content: bytes) -> None:
    """A run that was killed may have left this file, with more entries or fewer."""
    path = folder / f"{_stem(book, origin)}.{first:013}.jsonl.gz"
    if path.exists():
        old, new = unpacked(path.read_bytes()), unpacked(content)
        if not old or old[: len(new)] != new[: len(old)]:
            raise LastlookError(
                f"{path} holds other entries, and is left as it is. Name a new --out."
            )
        if len(old) >= len(new):
            return
    _save(path, content)


async def save_table(folder: Path, store: Reader, version: str) -> None:
    path = folder / _table_file(version)
    if not path.exists() and (content := await store.blob(version)):
        _save(path, content)


class WithArchives:
    """A store's reader that also finds what has been moved to these folders."""

    def __init__(self, store: Reader, folders: Sequence[Path]) -> None:
        self.label, self._store, self._folders = store.label, store, folders
        self.heads, self.find = store.heads, store.find
        self.checkpoint, self.aclose = store.checkpoint, store.aclose
        self._cuts: dict[str, Cut] = {}
        self._files: dict[str, list[tuple[int, Path]]] = {}  # by stem, in order of first sequence
        self._open: dict[str, tuple[Path, list[bytes]]] = {}  # by book

    async def lines(self, book: str, after: int, limit: int) -> list[bytes]:
        if lines := await self._store.lines(book, after, limit):
            return lines
        if after >= self._cuts.get(book, Cut()).head.sequence:  # `archive` may be running
            self._cuts[book] = await cut_of(self._store, book)
            self._list_files()
        cut = self._cuts[book]
        files = self._files.get(_stem(book, cut.origin), [])
        at = bisect_right(files, after + 1, key=lambda file: file[0])
        if after >= cut.head.sequence or not at:
            return []
        first, path = files[at - 1]
        if book not in self._open or self._open[book][0] != path:
            if not (lines := unpacked(path.read_bytes())):
                raise LastlookError(f"{path} is damaged. Restore it from a backup.")
            self._open[book] = path, lines
        last = min(after + limit, cut.head.sequence)
        return self._open[book][1][after + 1 - first : last + 1 - first]

    async def blob(self, name: str) -> bytes | None:
        files = (folder / _table_file(name) for folder in self._folders)
        found = (file.read_bytes() for file in files if file.is_file())
        return await self._store.blob(name) or next(found, None)

    def _list_files(self) -> None:
        self._files = {}
        paths = (path for folder in self._folders for path in folder.iterdir())
        # Of two that start alike, the longer comes last, and so is the one that is read.
        for path in sorted(paths, key=lambda path: (path.name, path.stat().st_size)):
            if parts := _SEGMENT.fullmatch(path.name):
                self._files.setdefault(parts[1], []).append((int(parts[2]), path))


def _stem(book: str, origin: str) -> str:
    return f"{quote(book, safe='')[:100]}.{origin[:12]}"


def _table_file(version: str) -> str:
    return f"table.{quote(version, safe='')[:100]}.npz"


def _save(path: Path, content: bytes) -> None:
    """The file and its name are both on the disk before the store lets go of anything."""
    with atomic_write(path, is_private=True) as file:
        file.write(content)
    for folder in (path.parent, path.resolve().parent.parent):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
