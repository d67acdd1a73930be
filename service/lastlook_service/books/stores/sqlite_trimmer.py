"""Takes archived entries out of a SQLite store, in turns short enough for its server to wait."""

import asyncio
import sqlite3
from collections.abc import Mapping

from lastlook_service.books.journal import hash_of
from lastlook_service.books.stores.sqlite_file import check_header
from lastlook_service.books.stores.sqlite_reader import SqliteReader
from lastlook_service.books.stores.store import (
    FORMAT,
    SEQUENCE_BITS,
    Blobs,
    JournalHead,
    needs_migration,
)

_ROWS_PER_TURN = 200
_PAGES_PER_TURN = 100
_REST_S = 0.002  # between turns, which is longer than the server waits between its tries
_TRIES = 20_000  # of a millisecond each
_FORGET = "DELETE FROM requests WHERE (fingerprint, sequence) = (?, ?)"
_TRIM = f"""
WITH book AS (SELECT id << {SEQUENCE_BITS} AS origin FROM books WHERE name = ?)
DELETE FROM journal WHERE id > (SELECT origin FROM book) AND id < (SELECT origin FROM book) + ?
"""


class SqliteTrimmer(SqliteReader):
    def _open(self) -> None:
        check_header(self._path, may_be_new=False)
        self._reader = sqlite3.connect(self._path, isolation_level=None, timeout=2)
        if self._row("PRAGMA user_version")[0] != FORMAT:
            self._reader.close()
            raise needs_migration(self.label)
        # A power cut could only undo a turn, so none need hold the lock while the disk syncs.
        self._reader.execute("PRAGMA synchronous = NORMAL")

    async def revise(
        self, book: str, start: JournalHead, guard: tuple[str, str], blobs: Blobs
    ) -> bool:
        execute = self._reader.execute
        with self._faults:
            with await self._turn():
                anchors = [*map(hash_of, await self.lines(book, start.sequence - 1, 1))]
                if hash_of(await self.blob(guard[0]) or b"") != guard[1] or anchors != [start.hash]:
                    return False
                execute(_TRIM, (book, start.sequence))
                for name, content in blobs.items():
                    execute("DELETE FROM tables WHERE version = ?", (name,))
                    if content is not None:
                        execute("INSERT INTO tables VALUES (?, ?)", (name, content))
            await self._shrink()
        return True

    async def forget(self, keys: Mapping[int, int]) -> None:
        rows = sorted(keys.items())
        with self._faults:
            for start in range(0, len(rows), _ROWS_PER_TURN):
                with await self._turn():
                    self._reader.executemany(_FORGET, rows[start : start + _ROWS_PER_TURN])

    async def _shrink(self) -> None:
        """Give the free pages back to the disk. A file without `auto_vacuum` only reuses them."""
        while self._row("PRAGMA auto_vacuum")[0] and (
            free := self._row("PRAGMA freelist_count")[0]
        ):
            with await self._turn():
                for _ in range(min(free, _PAGES_PER_TURN)):
                    self._reader.execute("PRAGMA incremental_vacuum(1)").close()
        self._row("PRAGMA wal_checkpoint")

    async def aclose(self) -> None:
        with self._faults:
            self._reader.execute("PRAGMA busy_timeout = 20")
            self._row("PRAGMA wal_checkpoint(TRUNCATE)")
        await super().aclose()

    async def _turn(self) -> sqlite3.Connection:
        """Begin a transaction. SQLite's own waits grow too long to find a busy server's gaps."""
        await asyncio.sleep(_REST_S)
        self._reader.execute("PRAGMA busy_timeout = 1")
        try:
            for tries_left in range(_TRIES, -1, -1):
                try:
                    self._reader.execute("BEGIN IMMEDIATE")
                    break
                except sqlite3.OperationalError as error:
                    if not (tries_left and error.sqlite_errorname.startswith("SQLITE_BUSY")):
                        raise
                    await asyncio.sleep(0)
        finally:
            self._reader.execute("PRAGMA busy_timeout = 2000")
        return self._reader
