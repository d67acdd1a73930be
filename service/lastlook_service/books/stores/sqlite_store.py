"""The embedded store: one SQLite file, written by one process.

Statements run on the event loop, since they take microseconds, and a thread would wait for the
GIL after each row. Only what waits for the disk goes to a thread.
"""

import asyncio
import os
import sqlite3
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Table
from lastlook_service.books.journal import hash_of
from lastlook_service.books.stores.disk_thread import DiskThread
from lastlook_service.books.stores.key_filter import KeyFilter
from lastlook_service.books.stores.sqlite_file import (
    check_header,
    connect_reader,
    connect_writer,
    flush_log,
    repeated,
)
from lastlook_service.books.stores.sqlite_lock import lock
from lastlook_service.books.stores.sqlite_reader import SqliteReader
from lastlook_service.books.stores.store import (
    NO_CHECKPOINT,
    NO_HEAD,
    PAGE_ENTRIES,
    PROBE_BYTES,
    SEQUENCE_BITS,
    Checkpoint,
    Heads,
    JournalHead,
    JournalTail,
    News,
    StoreError,
)

_KEYS_PER_COMMIT = 256
_COMMITS_PER_LOG = 400  # then the write-ahead log is copied into the file, and starts again
_COMMITS_PER_FLUSH = 64
_NO_ROWS: NDArray[np.int64] = np.zeros((0, 2), np.int64)
_LOCK_WAITS_S = (0.001,) * 20 + (0.01,) * 50  # `archive` takes the lock in short turns
_TAKE_ROOM = f"REPLACE INTO tables VALUES ('/spare', zeroblob({PROBE_BYTES}))"
_FREE_ROOM = "DELETE FROM tables WHERE version = '/spare'"
_HAS_TABLE = "SELECT count(*) FROM tables WHERE version = ?"


class SqliteStore(SqliteReader):
    """The only writer, so no head can move but by its own appends.

    Keys are random, so each would rewrite a page of the index. A checkpoint's keys are many, and
    are written in order, several to a page. They go a slice with each commit, so that no trade
    waits for them all, and the checkpoint itself goes with the last slice.
    """

    is_shared = False
    replicas = 0
    checkpoint_entries = 24_576  # more would slow a start after a kill, and fewer every trade

    def __init__(self, location: str, fsync: bool) -> None:
        self._fsync = fsync
        self._commits = 0  # in the write-ahead log
        self._flushing: asyncio.Future[None] | None = None
        self._checkpoint: Checkpoint | None = None  # the latest, which may not be written yet
        self._keys: dict[int, int] = {}  # its keys, until all are written
        self._unwritten = _NO_ROWS  # those still to write, in order, each with its sequence
        super().__init__(location)

    def _open(self) -> None:
        check_header(self._path, may_be_new=True)
        with ExitStack() as stack:
            stack.enter_context(lock(self._path))
            self._writer = stack.enter_context(closing(connect_writer(self._path, self._fsync)))
            self._reader = stack.enter_context(closing(connect_reader(self._path)))
            self._reader.execute("PRAGMA busy_timeout = 20")
            self._filter = KeyFilter(self._reader)
            self._disk = stack.enter_context(closing(DiskThread()))
            self._execute = self._writer.cursor().execute  # quicker than a new cursor each time
            self._file_name, self._inode = str(self._path), self._path.stat().st_ino
            self._ids: dict[str, int] = dict(self._reader.execute("SELECT name, id FROM books"))
            self._resources = stack.pop_all()

    async def checkpoint(self) -> Checkpoint:
        if self._checkpoint is None:
            self._checkpoint = await super().checkpoint()
        return self._checkpoint

    async def read(
        self,
        after: Heads,
        version: bytes = b"",
        keys: Sequence[int] = (),
        writing: Collection[str] = (),
    ) -> News:
        tails = {}
        with self._faults:
            if not version:
                with self._reader:
                    self._reader.execute("BEGIN")  # since a thread may be committing
                    tails = await self._tails(after)
            if writing:  # the search then needs no lock of its own, and finds its pages cached
                self._try_to_begin()
            found = self._find(keys, self._writer if writing else self._reader)
        return News(b"unshared", tails, (self._checkpoint or await self.checkpoint()).mark, found)

    async def append(
        self,
        expected: Heads,
        lines: Mapping[str, list[bytes]],
        tables: Collection[Table],
        version: bytes = b"",
    ) -> bytes | None:
        with self._faults:
            if not lines:
                self._writer.rollback()
            elif not await self._commit(expected, lines, tables, _KEYS_PER_COMMIT):
                return None
        return version

    async def keep(
        self, checkpoint: Checkpoint, replaces: bytes, keys: dict[int, int], heads: Heads
    ) -> None:
        await self._finish_checkpoint()
        rows = np.column_stack([np.fromiter(each, np.int64) for each in (keys, keys.values())])
        self._filter.add(rows[:, 0])
        self._checkpoint, self._keys, self._unwritten = checkpoint, keys, rows[rows[:, 0].argsort()]

    async def probe(self, tables: Collection[Table]) -> None:
        with self._faults:
            for sql in (_TAKE_ROOM, _FREE_ROOM):
                await self._commit({}, {}, tables, _KEYS_PER_COMMIT, sql)

    async def discard(self) -> None:
        with self._faults, self._writer:
            await self._begin()
            self._writer.execute("DELETE FROM checkpoint")
            self._writer.execute("DELETE FROM requests")
        self._checkpoint, self._keys, self._unwritten = NO_CHECKPOINT, {}, _NO_ROWS

    async def wait(self, sequences: Mapping[str, int]) -> None:
        await asyncio.sleep(0.2)  # no other server writes to a file

    async def aclose(self) -> None:
        # If these fail, closing flushes the log again, and the next start reads more entries.
        with self._resources, suppress(StoreError, OSError):
            await self._finish_checkpoint()
            await self._finish_flush()

    def _find(self, keys: Sequence[int], connection: sqlite3.Connection) -> dict[int, int]:
        if not (keys := self._filter.possible(keys)):
            return {}
        unwritten = {key: self._keys[key] for key in self._keys.keys() & keys}
        try:
            return super()._find(keys, connection) | unwritten
        except sqlite3.Error:
            connection.rollback()  # after a bad page, SQLite fails the transaction's writes
            raise

    async def _tails(self, after: Heads) -> dict[str, JournalTail]:
        heads, tails, room = await self.heads(), {}, PAGE_ENTRIES
        for book in heads.keys() | after.keys():
            head, point = heads.get(book, NO_HEAD), after.get(book, NO_HEAD)
            is_whole = await self._has(book, head) and not await self.lines(book, head.sequence, 1)
            if head.hash != point.hash or not is_whole:
                lines = await self.lines(book, point.sequence, room)
                # A gap gives no lines, and would be asked for again without end.
                is_whole &= bool(lines) or not room or head.sequence <= point.sequence
                tails[book] = JournalTail(head, is_whole, await self._has(book, point), lines)
                room -= len(lines)
        return tails

    async def _has(self, book: str, head: JournalHead) -> bool:
        found = await self.lines(book, head.sequence - 1, 1)
        return not head.sequence or [*map(hash_of, found)] == [head.hash]

    async def _finish_checkpoint(self) -> None:
        if len(self._unwritten):
            with self._faults:
                await self._commit({}, {}, (), len(self._unwritten))
            self._commits = _COMMITS_PER_LOG  # it has filled the log by itself

    async def _commit(
        self,
        expected: Heads,
        lines: Mapping[str, list[bytes]],
        tables: Collection[Table],
        keys: int,
        statement: str = "",
    ) -> bool:
        """One transaction, which also writes so many of the checkpoint's keys."""
        # The first commit to a new log waits for the disk.
        if is_new_log := self._commits >= _COMMITS_PER_LOG:
            self._writer.rollback()
            await self._finish_flush()
            await self._disk.run(partial(self._writer.executescript, "PRAGMA wal_checkpoint"))
            self._commits = 0
        if not self._writer.in_transaction:
            await self._begin()
        try:
            execute = self._execute
            if statement:
                execute(statement)
            new_tables = [
                t for t in tables if not execute(_HAS_TABLE, (t.version,)).fetchall()[0][0]
            ]
            for book, new in lines.items():
                if not self._write_lines(book, expected[book], new):
                    return False
            for table in new_tables:
                await self._disk.run(partial(self._write_table, table))
            if len(self._unwritten):
                self._write_keys(self._unwritten[-keys:])
            # SQLite would go on writing to a file that nobody can open again.
            if os.stat(self._file_name).st_ino != self._inode:  # noqa: PTH116
                raise StoreError(f"{self.label} was replaced while in use. Restart the server.")
            if is_new_log or new_tables or self._fsync:
                await self._disk.run(self._writer.commit)
            else:
                self._writer.commit()
        finally:
            self._writer.rollback()
        self._unwritten = self._unwritten[:-keys]
        if not len(self._unwritten):
            self._keys = {}
        self._commits += 1
        if self._commits % _COMMITS_PER_FLUSH == 0 and not self._fsync:
            self._start_flush()
        return True

    def _try_to_begin(self) -> bool:
        try:
            return self._writer.in_transaction or bool(self._execute("BEGIN IMMEDIATE"))
        except sqlite3.OperationalError:
            return False

    async def _begin(self) -> None:
        for wait_s in _LOCK_WAITS_S:  # even a reader can hold the lock for an instant
            if self._try_to_begin():
                return
            await asyncio.sleep(wait_s)
        self._writer.execute("BEGIN IMMEDIATE")

    def _write_lines(self, book: str, head: JournalHead, lines: list[bytes]) -> bool:
        execute = self._execute
        if not head.sequence:
            execute("INSERT OR IGNORE INTO books (name, hash) VALUES (?, '')", (book,))
            self._ids = dict(execute("SELECT name, id FROM books"))
        number = self._ids[book]
        sql = "UPDATE books SET sequence = ?, hash = ? WHERE id = ? AND hash = ?"
        new_head = head.sequence + len(lines), hash_of(lines[-1])
        if not execute(sql, (*new_head, number, head.hash)).rowcount:
            return False
        rows = enumerate(map(bytes.decode, lines), (number << SEQUENCE_BITS) + head.sequence + 1)
        # OR FAIL saves SQLite from logging how to undo one statement: we roll back them all.
        sql = repeated("INSERT OR FAIL INTO journal VALUES {}", "(?, ?)", len(lines))
        execute(sql, [*chain.from_iterable(rows)])
        return True

    def _write_table(self, table: Table) -> None:
        self._writer.execute("REPLACE INTO tables VALUES (?, ?)", (table.version, table.to_bytes()))

    def _write_keys(self, keys: NDArray[np.int64]) -> None:
        for start in range(0, len(keys), _KEYS_PER_COMMIT):
            some = keys[start : start + _KEYS_PER_COMMIT]
            # A key may be there already, after a crash between two slices or since it expired.
            sql = repeated("REPLACE INTO requests VALUES {}", "(?, ?)", len(some))
            self._writer.execute(sql, some.ravel().tolist())
        if len(keys) == len(self._unwritten):
            self._writer.execute("REPLACE INTO checkpoint VALUES (1, ?, ?)", self._checkpoint or ())

    def _start_flush(self) -> None:
        """Copying the log holds up every trade while it is flushed, so flush most of it first."""
        last = self._flushing
        if last is None or (last.done() and not last.exception()):
            self._flushing = asyncio.get_running_loop().run_in_executor(None, flush_log, self._path)

    async def _finish_flush(self) -> None:
        flushing, self._flushing = self._flushing, None
        if flushing:
            await flushing
