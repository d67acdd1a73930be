"""The SQLite store's index of known requests, which is written some time after the journal.

Fingerprints are random, so writing each one with its entry would rewrite a page of the index for
every trade. Instead they wait in memory, and are written in sorted runs, many to a page. After a
crash, the keys that were still waiting are read back from the end of the journal.
"""

import sqlite3

from lastlook_service.books.stores.sqlite_file import repeated

WAITING_KEYS = 32_768  # bounds the memory, and the entries to read at start
_KEYS_PER_COMMIT = 256
_KEYS_PER_QUERY = 500  # SQLite before 3.32 takes at most 999 variables in a statement
# A join, since IN would first build a tree of the keys.
_FIND = "SELECT column1, journal_id FROM (VALUES {}) CROSS JOIN requests ON fingerprint = column1"


class RequestIndex:
    """Journal ids by fingerprint."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.waiting: dict[int, int] = {}
        self._run: dict[int, int] = {}  # being written
        self._unwritten: list[int] = []  # the run's keys, sorted
        self._run_ends: list[tuple[int, int]] = []  # each book's sequence and id as the run began

    def find(self, keys: list[int], connection: sqlite3.Connection) -> dict[int, int]:
        found: dict[int, int] = {}
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[start : start + _KEYS_PER_QUERY]
            found.update(connection.execute(repeated(_FIND, "(?)", len(some)), some))
        for recent in (self.waiting, self._run):
            if not recent.keys().isdisjoint(keys):
                found.update((key, recent[key]) for key in keys if key in recent)
        return found

    def write_some(self) -> None:
        """Write a slice of the run. Call this before the transaction adds any entry."""
        if not self._run and len(self.waiting) >= WAITING_KEYS:
            self._run, self.waiting = self.waiting, {}
            self._unwritten = sorted(self._run)
            self._run_ends = self._connection.execute("SELECT sequence, id FROM books").fetchall()
        if self._run:
            self._insert(self._unwritten[-_KEYS_PER_COMMIT:], self._run)
            if len(self._unwritten) <= _KEYS_PER_COMMIT:
                sql = "UPDATE books SET indexed = ? WHERE id = ?"
                self._connection.executemany(sql, self._run_ends)

    def committed(self) -> None:
        """Forget what `write_some` wrote."""
        del self._unwritten[-_KEYS_PER_COMMIT:]
        if self._run and not self._unwritten:
            self._run = {}

    def write_all(self) -> None:
        ids = self._run | self.waiting
        keys = sorted(ids)
        for start in range(0, len(keys), _KEYS_PER_COMMIT):
            self._insert(keys[start : start + _KEYS_PER_COMMIT], ids)
        self._connection.execute("UPDATE books SET indexed = sequence")

    def _insert(self, keys: list[int], ids: dict[int, int]) -> None:
        # After a crash in the middle of a run, some of the keys are there already.
        sql = repeated("INSERT OR IGNORE INTO requests VALUES {}", "(?, ?)", len(keys))
        self._connection.execute(sql, [value for key in keys for value in (key, ids[key])])
