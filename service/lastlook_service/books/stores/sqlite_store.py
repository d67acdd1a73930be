"""The embedded store: one SQLite file, written by one process.

Statements run on the event loop, since they take microseconds, and a thread would wait for the
GIL after each row. Only what waits for the disk, a flush or a checkpoint, goes to a thread.
"""

import asyncio
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import chain
from pathlib import Path

import msgspec

from lastlook.table import Table
from lastlook_service.books.journal import JournalEntry, decode_entry, format_needed, key_of
from lastlook_service.books.ledger import NEW_BOOK, NEW_CLIENT, BookState, Ledger, Score
from lastlook_service.books.stores.sqlite_file import (
    check_header,
    connect_reader,
    connect_writer,
    flush_log,
    format_of,
    repeated,
    upgrade,
)
from lastlook_service.books.stores.sqlite_index import RequestIndex
from lastlook_service.books.stores.sqlite_lock import lock
from lastlook_service.books.stores.sqlite_reader import Faults, SqliteReader, score_of_row
from lastlook_service.books.stores.store import (
    MAX_SEQUENCE,
    SEQUENCE_BITS,
    Need,
    StoreError,
    damaged,
)

_COMMITS_PER_CHECKPOINT = 400
_COMMITS_PER_FLUSH = 64
_CACHED_SCORES = 50_000  # for each book
_LOCK_WAITS_S = (0.001, 0.004, 0.02, 0.075)


class SqliteStore(SqliteReader):
    """The writer. Being the only one, it can keep heads and scores in memory."""

    def __init__(self, location: str, fsync: bool) -> None:
        self.label = location
        self._faults = Faults(location)
        self._path = Path(location).resolve()
        self.replicas = 0
        self.on_loss: Callable[[], None] = lambda: None
        self._fsync = fsync
        self._commits = 0  # since the last checkpoint
        self._flushing: asyncio.Future[None] | None = None
        self._origins: dict[str, int] = {}
        self._heads: dict[str, BookState] = {}
        self._scores: dict[str, dict[str, Score]] = {}
        with self._faults, ExitStack() as stack:
            check_header(self._path, may_be_new=True)
            stack.enter_context(lock(self._path))
            self._writer = stack.enter_context(closing(connect_writer(self._path, fsync)))
            self._reader = stack.enter_context(closing(connect_reader(self._path)))
            self._inode = self._path.stat().st_ino
            self._format = format_of(self._writer)
            self._index = RequestIndex(self._writer)
            self._versions = {v for (v,) in self._reader.execute("SELECT version FROM tables")}
            for (book,) in self._reader.execute("SELECT name FROM books").fetchall():
                self._recover(book)
            self._reader.execute("PRAGMA busy_timeout = 20")
            self._resources = stack.pop_all()

    async def check_health(self) -> None:
        await self.position("", "")

    async def position(self, book: str, client: str) -> tuple[BookState, Score]:
        with self._faults:
            return self._heads.get(book, NEW_BOOK), self._scores_of(book, [client])[client]

    async def load(self, needs: Sequence[Need]) -> list[Ledger]:
        with self._faults:
            self._try_to_begin()  # the search for known requests then needs no lock of its own
            return [
                Ledger(
                    book,
                    self._heads.get(book, NEW_BOOK),
                    self._scores_of(book, clients),
                    {key: self._entry(at) for key, at in self._index.find(keys).items()},
                )
                for book, clients, keys in needs
            ]

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        with self._faults:
            if not any(ledger.new_lines for ledger in ledgers):
                self._writer.rollback()
                return [True] * len(ledgers)
            # The first commit after a checkpoint restarts the log, which waits for the disk.
            slow = self._commits >= _COMMITS_PER_CHECKPOINT
            if slow:
                await self._checkpoint()
            tables = {
                version: table
                for ledger in ledgers
                for version, table in ledger.tables.items()
                if version not in self._versions
            }
            entries = chain.from_iterable(ledger.new_entries for ledger in ledgers)
            store_format = format_needed(entries, self._format)
            if not self._writer.in_transaction:
                await self._begin()
            try:
                if store_format > self._format:
                    upgrade(self._writer, store_format)
                for table in tables.values():
                    await asyncio.to_thread(self._insert_table, table)
                self._index.write_some()
                origins = [self._append(ledger) if ledger.new_lines else 0 for ledger in ledgers]
                # SQLite would go on writing to a file that nobody can open again.
                if self._path.stat().st_ino != self._inode:
                    raise StoreError(f"{self.label} was replaced while in use. Restart the server.")
                if slow or tables or self._fsync:
                    await asyncio.to_thread(self._writer.commit)
                else:
                    self._writer.commit()
            except BaseException:
                self._writer.rollback()
                raise
        self._format = store_format
        self._commits += 1
        if self._commits % _COMMITS_PER_FLUSH == 0 and not self._fsync:
            self._start_flush()
        self._versions.update(tables)
        self._index.committed()
        for ledger, origin in zip(ledgers, origins, strict=True):
            if origin:
                self._remember(ledger, origin)
        return [bool(at) or not each.new_lines for each, at in zip(ledgers, origins, strict=True)]

    async def aclose(self) -> None:
        with suppress(OSError):  # closing flushes it again
            await self._finish_flush()
        # If this fails, the next start reads the keys from the journal.
        with self._resources, suppress(sqlite3.Error), self._writer:
            self._writer.rollback()
            self._writer.execute("BEGIN IMMEDIATE")
            self._index.write_all()

    def _recover(self, book: str) -> None:
        origin, head, sequence = self._book(book)
        for found, line in self._lines(origin, sequence, -1):
            if found != sequence + 1:
                break
            sequence, entry = found, decode_entry(line)
            self._index.waiting[key_of(book, entry)] = origin + found
        if sequence != head.sequence or self._last_entry(origin) != head.sequence:
            problem = f"the journal of {book} does not lead up to entry {head.sequence}, its last"
            raise damaged(self.label, problem)
        self._origins[book], self._heads[book], self._scores[book] = origin, head, {}

    def _scores_of(self, book: str, clients: list[str]) -> dict[str, Score]:
        cached = self._scores.get(book, {})
        if len(cached) > _CACHED_SCORES:
            cached.clear()
        for client in clients:
            if client not in cached:
                sql = "SELECT * FROM scores WHERE book = ? AND client = ?"
                row = self._reader.execute(sql, (book, client)).fetchone()
                cached[client] = score_of_row(row) if row else NEW_CLIENT
        return {client: cached[client] for client in clients}

    def _entry(self, journal_id: int) -> JournalEntry:
        sql = "SELECT CAST(entry AS BLOB) FROM journal WHERE id = ?"
        if row := self._writer.execute(sql, (journal_id,)).fetchone():
            return decode_entry(row[0])
        raise damaged(self.label, f"entry {journal_id & MAX_SEQUENCE} is missing")

    def _start_flush(self) -> None:
        """A checkpoint holds up every trade while it flushes the log, so do most of that ahead."""
        last = self._flushing
        if last is None or (last.done() and not last.exception()):
            self._flushing = asyncio.get_running_loop().run_in_executor(None, flush_log, self._path)

    async def _finish_flush(self) -> None:
        flushing, self._flushing = self._flushing, None
        if flushing:
            await flushing

    async def _checkpoint(self) -> None:
        self._writer.rollback()
        await self._finish_flush()
        await asyncio.to_thread(self._writer.executescript, "PRAGMA wal_checkpoint")
        self._commits = 0

    def _try_to_begin(self) -> bool:
        try:
            self._writer.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError:
            return False
        return True

    async def _begin(self) -> None:
        for wait_s in _LOCK_WAITS_S:  # even a reader can hold the lock for an instant
            if self._try_to_begin():
                return
            await asyncio.sleep(wait_s)
        self._writer.execute("BEGIN IMMEDIATE")

    def _insert_table(self, table: Table) -> None:
        self._writer.execute("REPLACE INTO tables VALUES (?, ?)", (table.version, table.to_bytes()))

    def _append(self, ledger: Ledger) -> int:
        """Write a ledger's changes and return its book's origin, or 0 if the book has moved on."""
        book, base, time = ledger.book, ledger.base.sequence, msgspec.to_builtins(ledger.time)
        if self._heads.get(book, NEW_BOOK).sequence != base:
            return 0
        head = (ledger.sequence, ledger.inventory, time, ledger.hash)
        if origin := self._origins.get(book):
            moved = self._writer.execute(
                "UPDATE books SET sequence = ?, inventory = ?, time = ?, hash = ? "
                "WHERE id = ? AND sequence = ?",
                (*head, origin >> SEQUENCE_BITS, base),
            )
            if not moved.rowcount:
                raise damaged(self.label, f"another program has changed {book}")
        else:
            sql = "INSERT INTO books VALUES (NULL, ?, ?, ?, ?, ?, 0)"
            origin = (self._writer.execute(sql, (book, *head)).lastrowid or 0) << SEQUENCE_BITS
        # OR FAIL spares SQLite a log for undoing one statement: a failure undoes them all.
        lines = enumerate(map(bytes.decode, ledger.new_lines.values()), origin + base + 1)
        sql = repeated("INSERT OR FAIL INTO journal VALUES {}", "(?, ?)", len(ledger.new_lines))
        self._writer.execute(sql, [*chain.from_iterable(lines)])
        if ledger.new_scores:
            self._write_scores(ledger, time)
        return origin

    def _write_scores(self, ledger: Ledger, time: str) -> None:
        book, scores = ledger.book, ledger.new_scores.items()
        rows: list[tuple[object, ...]]
        if any(new.tier for _, new in scores):
            into = "REPLACE INTO scores VALUES {}", "(?, ?, ?, ?, ?)"
            rows = [(book, client, new.score, time, new.tier) for client, new in scores]
        else:  # which suits either format
            into = "REPLACE INTO scores (book, client, score, time) VALUES {}", "(?, ?, ?, ?)"
            rows = [(book, client, new.score, time) for client, new in scores]
        self._writer.execute(repeated(*into, len(rows)), [*chain.from_iterable(rows)])

    def _remember(self, ledger: Ledger, origin: int) -> None:
        self._origins[ledger.book] = origin
        self._heads[ledger.book] = ledger.head
        self._scores.setdefault(ledger.book, {}).update(ledger.new_scores)
        ids = range(origin + ledger.base.sequence + 1, origin + ledger.sequence + 1)
        self._index.waiting.update(zip(ledger.new_lines, ids, strict=True))
