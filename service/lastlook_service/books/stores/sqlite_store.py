"""The embedded store: one SQLite file, written by one process.

Statements run on the event loop, since they take microseconds, and a thread would wait for the
GIL after each row. Only flushes and checkpoints go to a thread, because they wait for the disk.
"""

import asyncio
import os
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from itertools import chain
from pathlib import Path

import msgspec

from lastlook.tables.table import Table
from lastlook_service.books.controls import ControlsInForce
from lastlook_service.books.holdings import Holdings, Roster, remember
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    JournalEntry,
    Trade,
    added_in,
    decode_control,
    decode_entry,
    format_needed,
    key_of,
)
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
from lastlook_service.books.stores.sqlite_reader import Faults, SqliteReader, struct_of_row
from lastlook_service.books.stores.store import (
    MAX_CACHED_SCORES,
    MAX_SEQUENCE,
    SEQUENCE_BITS,
    Need,
    Reading,
    Snapshot,
    StoreError,
    damaged,
)

_COMMITS_PER_CHECKPOINT = 400
_COMMITS_PER_FLUSH = 64
_TIERED_FORMAT = added_in(Trade)["tier"]
_LOCK_WAITS_S = (0.001, 0.004, 0.02, 0.075)


class SqliteStore(SqliteReader):
    """The writer. Being the only one, it can keep the books' states in memory."""

    is_shared = False

    def __init__(self, location: str, fsync: bool) -> None:
        self.label = location
        self._faults = Faults(location)
        self._path = Path(location).resolve()
        self._file_name = str(self._path)
        self.replicas = 0
        self.on_loss: Callable[[], None] = lambda: None
        self._fsync = fsync
        self._commits = 0  # since the last checkpoint
        self._flushing: asyncio.Future[None] | None = None
        self._origins: dict[str, int] = {}  # by book: the journal id before its first entry
        self._heads: dict[str, BookState] = {}
        self._scores: defaultdict[str, dict[str, Score]] = defaultdict(dict)
        self._controls = ControlsInForce()
        self._holdings: dict[Roster, Holdings] = {}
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

    async def check_health(self, books: Iterable[str] = ()) -> dict[str, BookState]:
        with self._faults:
            self._reader.execute("SELECT max(id) FROM books").fetchone()
        return await self.heads(books)

    async def heads(self, books: Iterable[str]) -> dict[str, BookState]:
        names = {*books, *self._heads} - {CONTROLS_BOOK}
        return {book: self._heads.get(book, NEW_BOOK) for book in names}

    async def heads_after(self, sequences: dict[str, int]) -> dict[str, BookState]:
        raise NotImplementedError("no other server writes to a file")

    async def read(
        self, book: str, clients: Sequence[str], roster: Roster | None = None
    ) -> Reading:
        head, scores = self._heads.get(book, NEW_BOOK), self._cached_scores(book, clients)
        return Reading(head, scores, self._controls, self._holdings_of(roster) if roster else None)

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        snapshot = await super().snapshot(book, after, limit)
        return snapshot._replace(last_indexed=snapshot.head.sequence)  # with the keys in memory

    async def load(self, needs: Sequence[Need], roster: Roster | None = None) -> list[Ledger]:
        holdings = self._holdings_of(roster).copy() if roster else None
        ledgers = []
        with self._faults:
            self._try_to_begin()  # the search for known requests then needs no lock of its own
            for book, clients, keys in needs:
                cached = self._cached_scores(book, clients)
                scores = {client: cached[client] for client in clients}
                found = self._index.find(keys, self._writer)
                known = {key: self._entry(journal_id) for key, journal_id in found.items()}
                head = self._heads.get(book, NEW_BOOK)
                ledgers.append(Ledger(book, head, scores, known, self._controls, holdings))
        return ledgers

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        changed = [ledger for ledger in ledgers if ledger.new_lines]
        is_current = all(self._heads.get(each.book, NEW_BOOK) == each.base for each in changed)
        with self._faults:
            if changed and is_current:
                await self._write(changed)
            else:
                self._writer.rollback()
        return [is_current] * len(ledgers)

    async def aclose(self) -> None:
        with suppress(OSError):  # closing flushes it again
            await self._finish_flush()
        # If this fails, the next start reads the keys from the journal.
        with self._resources, suppress(sqlite3.Error), self._writer:
            self._writer.rollback()
            self._writer.execute("BEGIN IMMEDIATE")
            self._index.write_all()

    async def _write(self, ledgers: list[Ledger]) -> None:
        # The first commit after a checkpoint restarts the log, which waits for the disk.
        if after_checkpoint := self._commits >= _COMMITS_PER_CHECKPOINT:
            await self._checkpoint()
        tables = {
            version: policy.table
            for ledger in ledgers
            for version, policy in ledger.policies.items()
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
            origins = [self._write_head(ledger) for ledger in ledgers]
            self._write_lines(ledgers, origins)
            self._write_scores(ledgers, has_tiers=store_format >= _TIERED_FORMAT)
            # SQLite would go on writing to a file that nobody can open again.
            if os.stat(self._file_name).st_ino != self._inode:  # noqa: PTH116
                raise StoreError(f"{self.label} was replaced while in use. Restart the server.")
            if after_checkpoint or tables or self._fsync:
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
            self._remember(ledger, origin)

    def _recover(self, book: str) -> None:
        """At start: read a book's head, and the keys that the index had not yet written."""
        origin, head, sequence = self._book(book)
        for found, line in self._lines(origin, sequence, -1):
            if found != sequence + 1:
                break
            sequence = found
            self._index.waiting[key_of(book, decode_entry(line))] = origin + found
        if book == CONTROLS_BOOK:
            for _, line in self._lines(origin, 0, -1):
                self._controls.apply(decode_control(line))
        if sequence != head.sequence or self._last_entry(origin) != head.sequence:
            problem = f"the journal of {book} does not lead up to entry {head.sequence}, its last"
            raise damaged(self.label, problem)
        self._origins[book], self._heads[book] = origin, head

    def _cached_scores(self, book: str, clients: Sequence[str]) -> dict[str, Score]:
        """The book's cache of scores, once it holds these clients."""
        cached = self._scores[book]
        if all(map(cached.__contains__, clients)):
            return cached
        if len(cached) > MAX_CACHED_SCORES:
            cached.clear()
        with self._faults:
            for client in set(clients) - cached.keys():
                sql = "SELECT * FROM scores WHERE book = ? AND client = ?"
                row = self._reader.execute(sql, (book, client)).fetchone()
                cached[client] = struct_of_row(Score, row[2:]) if row else NEW_CLIENT
        return cached

    def _holdings_of(self, roster: Roster) -> Holdings:
        if (holdings := self._holdings.get(roster)) is None:
            holdings = remember(self._holdings, Holdings(roster))
            holdings.heads = self._heads
            for book in roster.members:
                head = self._heads.get(book, NEW_BOOK)
                holdings.update(book, head.sequence, head.inventory, head.quote_position)
        return holdings

    def _entry(self, journal_id: int) -> JournalEntry:
        sql = "SELECT CAST(entry AS BLOB) FROM journal WHERE id = ?"
        if row := self._writer.execute(sql, (journal_id,)).fetchone():
            return decode_entry(row[0])
        raise damaged(self.label, f"entry {journal_id & MAX_SEQUENCE} is missing")

    def _start_flush(self) -> None:
        """A checkpoint holds up every trade while it flushes the log, so flush most of it first."""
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

    def _write_head(self, ledger: Ledger) -> int:
        """Write a book's new state, and return the journal id before its first entry."""
        book, base = ledger.book, ledger.base
        head = (ledger.sequence, ledger.inventory, msgspec.to_builtins(ledger.time), ledger.hash)
        if origin := self._origins.get(book):
            moved = self._writer.execute(
                "UPDATE books SET sequence = ?, inventory = ?, time = ?, hash = ? "
                "WHERE id = ? AND sequence = ?",
                (*head, origin >> SEQUENCE_BITS, base.sequence),
            )
            if not moved.rowcount:
                raise damaged(self.label, f"another program has changed {book}")
        else:
            columns = "name, sequence, inventory, time, hash, indexed"
            sql = f"INSERT INTO books ({columns}) VALUES (?, ?, ?, ?, ?, 0)"
            origin = (self._writer.execute(sql, (book, *head)).lastrowid or 0) << SEQUENCE_BITS
        if ledger.quote_position != base.quote_position:  # older formats have no such column
            sql = "UPDATE books SET quote_position = ? WHERE id = ?"
            self._writer.execute(sql, (ledger.quote_position, origin >> SEQUENCE_BITS))
        return origin

    def _write_lines(self, ledgers: list[Ledger], origins: list[int]) -> None:
        values: list[object] = []
        for ledger, origin in zip(ledgers, origins, strict=True):
            lines = map(bytes.decode, ledger.new_lines.values())
            values += chain.from_iterable(enumerate(lines, origin + ledger.base.sequence + 1))
        # OR FAIL saves SQLite from logging how to undo one statement: we roll back them all.
        sql = repeated("INSERT OR FAIL INTO journal VALUES {}", "(?, ?)", len(values) // 2)
        self._writer.execute(sql, values)

    def _write_scores(self, ledgers: list[Ledger], has_tiers: bool) -> None:
        values: list[object] = []
        width = 5 if has_tiers else 4
        for ledger in ledgers:
            book, time = ledger.book, msgspec.to_builtins(ledger.time)
            for client, new in ledger.new_scores.items():
                values += (book, client, new.score, time, new.tier)[:width]
        if values:
            row = "(?, ?, ?, ?, ?)" if has_tiers else "(?, ?, ?, ?)"
            sql = repeated("REPLACE INTO scores VALUES {}", row, len(values) // width)
            self._writer.execute(sql, values)

    def _remember(self, ledger: Ledger, origin: int) -> None:
        book, head = ledger.book, ledger.head
        self._origins[book], self._heads[book] = origin, head
        self._scores[book].update(ledger.new_scores)
        ids = range(origin + ledger.base.sequence + 1, origin + head.sequence + 1)
        self._index.waiting.update(zip(ledger.new_lines, ids, strict=True))
        for roster, holdings in self._holdings.items():
            if book in roster.members:
                holdings.update(book, head.sequence, head.inventory, head.quote_position)
        if book == CONTROLS_BOOK:
            for line in ledger.new_lines.values():
                self._controls.apply(decode_control(line))
