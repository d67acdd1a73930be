"""Reading the SQLite store in any of its formats, whether or not a server is writing it."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from lastlook_service.books.stores.sqlite_file import check_header, connect_reader, repeated
from lastlook_service.books.stores.store import (
    MAX_SEQUENCE,
    NO_CHECKPOINT,
    SEQUENCE_BITS,
    Checkpoint,
    JournalHead,
    StoreError,
    damaged,
    unbroken,
)

_KEYS_PER_QUERY = 500  # SQLite before 3.32 takes at most 999 variables in a statement
# A join, since IN would first build a tree of the keys.
_FIND = "SELECT column1, sequence FROM (VALUES {}) CROSS JOIN requests ON fingerprint = column1"
_LINES = f"""
SELECT journal.id & {MAX_SEQUENCE}, CAST(entry AS BLOB) FROM books CROSS JOIN journal
WHERE name = ? AND journal.id > (books.id << {SEQUENCE_BITS}) + ?
    AND journal.id <= (books.id << {SEQUENCE_BITS}) + min(?, {MAX_SEQUENCE})
ORDER BY journal.id
"""
_NEXT_BOOK = f"SELECT min(id) >> {SEQUENCE_BITS} FROM journal WHERE id >= ? << {SEQUENCE_BITS}"


class SqliteReader:
    def __init__(self, location: str) -> None:
        self.label = location
        self._faults = _Faults(location)
        self._path = Path(location).resolve()
        with self._faults:
            self._open()

    def _open(self) -> None:
        check_header(self._path, may_be_new=False)
        self._reader = connect_reader(self._path)

    async def heads(self) -> dict[str, JournalHead]:
        with self._faults:
            numbers = [-1]  # of the books with entries, which a writer adds to but never takes from
            while (number := self._row(_NEXT_BOOK, numbers[-1] + 1)[0]) is not None:
                numbers.append(number)
            rows = self._reader.execute("SELECT id, name, sequence, hash FROM books").fetchall()
            books = msgspec.convert(rows, list[tuple[int, str, int, str]])
        if nameless := set(numbers[1:]) - {row[0] for row in books}:
            raise damaged(self.label, f"book {min(nameless)} has a journal, but no head")
        return {name: JournalHead(sequence, its_hash) for _, name, sequence, its_hash in books}

    async def lines(self, book: str, after: int, limit: int) -> list[bytes]:
        with self._faults:
            rows = self._reader.execute(_LINES, (book, after, after + limit)).fetchall()
        return unbroken(rows, after)

    async def find(self, keys: Sequence[int]) -> dict[int, int]:
        with self._faults:
            return self._find(keys, self._reader)

    async def checkpoint(self) -> Checkpoint:
        with self._faults:
            if not self._row("SELECT 1 FROM sqlite_master WHERE name = 'checkpoint'"):
                return NO_CHECKPOINT  # an older format
            # Without its index, a checkpoint would let every retry fill again.
            sql = "SELECT CAST(mark AS BLOB), CAST(content AS BLOB) FROM checkpoint"
            row = self._row(f"{sql} WHERE EXISTS (SELECT 1 FROM requests)")
            return Checkpoint(*row) if row else NO_CHECKPOINT

    async def blob(self, name: str) -> bytes | None:
        with self._faults:
            row = self._row("SELECT CAST(content AS BLOB) FROM tables WHERE version = ?", name)
            return row[0] if row else None

    async def aclose(self) -> None:
        self._reader.close()

    def _row(self, sql: str, *values: object) -> Any:
        return next(iter(self._reader.execute(sql, values).fetchall()), None)

    def _find(self, keys: Sequence[int], connection: sqlite3.Connection) -> dict[int, int]:
        found: dict[int, int] = {}
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[start : start + _KEYS_PER_QUERY]
            found.update(connection.execute(repeated(_FIND, "(?)", len(some)), some))
        return found


class _Faults:
    """Turns SQLite's errors into `StoreError`. It is a class, since `contextmanager` is slower."""

    def __init__(self, label: str) -> None:
        self._label = label

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None:
            return
        if isinstance(error, sqlite3.OperationalError | OSError):
            cause = getattr(error, "strerror", None) or error
            raise StoreError(
                f"{self._label}: {cause}. Check that its disk has room, that its folder is "
                "writable, and that no other program is writing to it."
            ) from error
        if isinstance(error, sqlite3.Error | msgspec.DecodeError | UnicodeError):
            raise damaged(self._label, error) from error
