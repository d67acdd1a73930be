"""Moves a book's older entries from a store to files, while servers go on writing to it.

Each segment is saved as a file, and then taken out of the store in one atomic step that also moves
the cut. So a kill at any point loses nothing, and a rerun goes on from there.
"""

import re
from datetime import UTC, datetime
from pathlib import Path

from msgspec.structs import replace

from lastlook_service.books.archive_files import save_segment, save_table
from lastlook_service.books.cut import (
    KEY_LIFE,
    Cut,
    Segment,
    cut_name,
    cut_of,
    packed,
    segment_name,
)
from lastlook_service.books.journal import hash_of, seal
from lastlook_service.books.search import checked_pages, decoded, last_before, pages, segment_keys
from lastlook_service.books.state import DeskState
from lastlook_service.books.stores.store import StoreError, Trimmer

SEGMENT_ENTRIES = 2000  # a trade may wait while so many are taken out
_VERSION = re.compile(rb'"version":"([^"]+)"')  # a caller's own quotes are escaped


class BookArchiver:
    def __init__(self, store: Trimmer, book: str, folder: Path) -> None:
        self._store, self._book, self._folder = store, book, folder
        self._cut, self._state = Cut(), DeskState()

    async def archive(self, before: datetime, last: int) -> int:
        """Returns how many entries it moved, of those up to the sequence `last`."""
        self._cut = cut = await cut_of(self._store, self._book)
        self._state.resume(self._book, cut.head, cut.scores)
        end = await last_before(self._store, self._book, before, cut.head.sequence, last)
        await self._forget_old_keys()
        while (done := self._cut.head.sequence) < end:
            await self._move(done, min(done + SEGMENT_ENTRIES, end))
            await self._forget_old_keys()
        await self._drop_unused_tables()
        return self._cut.head.sequence - cut.head.sequence

    async def _move(self, after: int, last: int) -> None:
        store, book, cut, versions = self._store, self._book, self._cut, set()
        lines = [line async for page in checked_pages(store, book, last, after) for line in page]
        for sequence, line in enumerate(lines, after + 1):
            self._state.apply(book, entry := decoded(store, book, sequence, line))
            versions.add(getattr(entry, "version", None))
        tables = sorted(filter(None, versions))
        for version in tables:
            await save_table(self._folder, store, version)
        origin, content = cut.origin or hash_of(lines[0]), packed(lines)
        save_segment(self._folder, book, origin, after + 1, content)
        head, scores = self._state.head(book), self._state.scores[book]
        segment = Segment(after + 1, last, head.time)
        moved = Cut(head, scores, origin, [*cut.recent, segment], sorted({*cut.tables, *tables}))
        await self._revise(moved, {segment_name(book, segment): content})

    async def _forget_old_keys(self) -> None:
        while (recent := self._cut.recent) and recent[0].time + KEY_LIFE < datetime.now(UTC):
            await self._store.forget(await segment_keys(self._store, self._book, recent[0]))
            name = segment_name(self._book, recent[0])
            await self._revise(replace(self._cut, recent=recent[1:]), {name: None})

    async def _drop_unused_tables(self) -> None:
        """If a server goes back to one of them, its next trade stores that table again."""
        store, book, cut = self._store, self._book, self._cut
        unused, last = set(cut.tables), (await store.heads())[book].sequence
        async for page in pages(store, book, last if unused else 0, max(cut.head.sequence - 1, 0)):
            unused -= {version.decode() for version in set(_VERSION.findall(b"".join(page)))}
            if not unused:
                return
        if unused:
            kept = [version for version in cut.tables if version not in unused]
            await self._revise(replace(cut, tables=kept), dict.fromkeys(unused))

    async def _revise(self, cut: Cut, blobs: dict[str, bytes | None]) -> None:
        name, cut.hash = cut_name(self._book), ""
        blobs[name] = seal(cut, "")
        if not await self._store.revise(self._book, cut.head, (name, self._cut.hash), blobs):
            raise StoreError(
                f"{self._book} has changed in {self._store.label}, as by a failover or another "
                "archive. Nothing is lost: run this again."
            )
        self._cut = cut
