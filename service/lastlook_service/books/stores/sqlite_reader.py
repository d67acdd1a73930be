"""Reading the SQLite store, whether or not a server is writing it."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.ledger import NEW_BOOK, BookState, Score
from lastlook_service.books.stores.sqlite_file import check_header, connect_reader
from lastlook_service.books.stores.sqlite_index import RequestIndex
from lastlook_service.books.stores.store import (
    MAX_SEQUENCE,
    SEQUENCE_BITS,
    Snapshot,
    StoreError,
    damaged,
)

S = TypeVar("S", bound=msgspec.Struct)


class SqliteReader:
    def __init__(self, location: str) -> None:
        self.label = location
        self._faults = Faults(location)
        self._path = Path(location).resolve()
        with self._faults:
            check_header(self._path, may_be_new=False)
            self._reader = connect_reader(self._path)
        self._index = RequestIndex(self._reader)

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        with self._faults, self._reader as reader:
            reader.execute("BEGIN")
            origin, head, indexed = self._book(book)
            rows = reader.execute(
                "SELECT * FROM scores WHERE book = ? AND client > ? ORDER BY client LIMIT ?",
                (book, after, limit),
            )
            scores = {row[1]: struct_of_row(Score, row[2:]) for row in rows}
            return Snapshot(head, scores, self._last_entry(origin), indexed)

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        with self._faults:
            return list(self._lines(self._book(book)[0], min(after, MAX_SEQUENCE), limit))

    async def find(self, book: str, keys: list[int]) -> list[int | None]:
        with self._faults:
            origin, found = self._book(book)[0], self._index.find(keys, self._reader)
            return [found[key] - origin if key in found else None for key in keys]

    async def table(self, book: str, version: str) -> bytes | None:
        with self._faults:
            sql = "SELECT CAST(content AS BLOB) FROM tables WHERE version = ?"
            row = self._reader.execute(sql, (version,)).fetchone()
            return row[0] if row else None

    async def books(self) -> list[str]:
        with self._faults, self._reader as reader:
            reader.execute("BEGIN")
            books = dict(reader.execute("SELECT id, name FROM books"))
            number = -1
            sql = f"SELECT min(id) >> {SEQUENCE_BITS} FROM journal WHERE id >= ? << {SEQUENCE_BITS}"
            while (number := reader.execute(sql, (number + 1,)).fetchone()[0]) is not None:
                if number not in books:
                    raise damaged(self.label, f"book {number} has a journal, but no state")
            scored = [name for (name,) in reader.execute("SELECT DISTINCT book FROM scores")]
            return sorted({*books.values(), *scored} - {CONTROLS_BOOK})

    async def aclose(self) -> None:
        self._reader.close()

    def _book(self, book: str) -> tuple[int, BookState, int]:
        """The journal id before a book's first entry, its head, and its last indexed entry."""
        row = self._reader.execute("SELECT * FROM books WHERE name = ?", (book,)).fetchone()
        if row is None:
            return 0, NEW_BOOK, 0  # books' ids count from 1, so no entry is found at this origin
        number, _, sequence, inventory, time, last_hash, indexed, *newer = row
        values = (sequence, inventory, time, last_hash, *newer)
        head = struct_of_row(BookState, values)
        return number << SEQUENCE_BITS, head, msgspec.convert(indexed, int)

    def _last_entry(self, origin: int) -> int:
        sql = "SELECT max(id) FROM journal WHERE id BETWEEN ? AND ?"
        (last,) = self._reader.execute(sql, (origin, origin + MAX_SEQUENCE)).fetchone()
        return last - origin if last else 0

    def _lines(self, origin: int, after: int, limit: int) -> Iterator[tuple[int, bytes]]:
        return self._reader.execute(
            "SELECT id - ?, CAST(entry AS BLOB) FROM journal WHERE id > ? AND id <= ? "
            "ORDER BY id LIMIT ?",
            (origin, origin + after, origin + MAX_SEQUENCE, limit),
        )


class Faults:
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


def struct_of_row(kind: type[S], values: tuple[object, ...]) -> S:
    """A store of an older format lacks the last columns, which then take their defaults."""
    return msgspec.convert(dict(zip(kind.__struct_fields__, values, strict=False)), kind)
