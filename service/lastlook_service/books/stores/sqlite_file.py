"""The SQLite store's file: its schema, and how to open it without harming some other file."""

import os
import sqlite3
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from lastlook_service.books.stores.sqlite_lock import refuse_another_name
from lastlook_service.books.stores.store import (
    FORMAT,
    FORMATS,
    SEQUENCE_BITS,
    SQLITE_MAGIC,
    StoreError,
    newer_format,
)

_APPLICATION_ID = int.from_bytes(b"LLBK")

_BOOKS = "(id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, sequence INTEGER, hash TEXT)"
_CHECKPOINT = "(id INTEGER PRIMARY KEY, mark BLOB NOT NULL, content BLOB NOT NULL)"
# The journal's one key is its row id, so that an entry is an append to one tree, with no index.
_CREATION = f"""
PRAGMA application_id = {_APPLICATION_ID};
CREATE TABLE books {_BOOKS};
CREATE TABLE journal (
    id INTEGER PRIMARY KEY, -- (books.id << {SEQUENCE_BITS}) + sequence
    entry TEXT NOT NULL
);
CREATE TABLE tables (version TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE requests (fingerprint INTEGER PRIMARY KEY, sequence INTEGER NOT NULL);
CREATE TABLE checkpoint {_CHECKPOINT};
"""
# Formats 1 to 3 kept each book's state in columns. The first checkpoint takes its place.
_MIGRATION = f"""
CREATE TABLE heads {_BOOKS};
INSERT INTO heads SELECT id, name, sequence, hash FROM books;
DROP TABLE books;
ALTER TABLE heads RENAME TO books;
DROP TABLE scores;
ALTER TABLE requests RENAME COLUMN journal_id TO sequence;
UPDATE requests SET sequence = sequence % (1 << {SEQUENCE_BITS});
CREATE TABLE checkpoint {_CHECKPOINT};
"""


def connect_reader(path: Path) -> sqlite3.Connection:
    # A reader normally needs to create the `-wal` and `-shm` files. If the folder is read-only and
    # has no `-wal`, then no server is writing, and the file can be read as it stands.
    frozen = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    uri = f"{path.as_uri()}?{'immutable=1' if frozen else 'mode=ro'}"
    connection = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=2)
    try:
        _check_format(connection, path)
    except BaseException:
        connection.close()
        raise
    return connection


def connect_writer(path: Path, fsync: bool) -> sqlite3.Connection:
    """An empty file becomes a store, and an older format is migrated, each in one transaction."""
    connection = sqlite3.connect(
        path, isolation_level=None, timeout=2, check_same_thread=False, cached_statements=512
    )
    try:
        if not connection.execute("PRAGMA page_count").fetchone()[0]:
            _bring_to_format(connection, _CREATION)
        if _check_format(connection, path) < FORMAT:
            _bring_to_format(connection, _MIGRATION)
        if not connection.execute("PRAGMA auto_vacuum").fetchone()[0]:  # so `archive` can shrink it
            with suppress(sqlite3.OperationalError):  # the disk may lack room for a copy
                connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM;")
        if connection.execute("PRAGMA journal_mode = WAL").fetchone()[0] != "wal":
            raise StoreError(f"{path} cannot have a write-ahead log. Put it on a local disk.")
        connection.executescript(f"""
            PRAGMA synchronous = {"FULL" if fsync else "NORMAL"};
            PRAGMA fullfsync = {int(fsync)}; -- on macOS, a plain fsync stops at the drive's cache
            PRAGMA cache_size = -8000; -- KB, mostly for the index of requests
            PRAGMA journal_size_limit = {64 << 20};
            -- An automatic checkpoint, or a wait for a lock, would block the event loop.
            PRAGMA wal_autocheckpoint = 0;
            PRAGMA busy_timeout = 0;
        """)
    except BaseException:
        connection.close()
        raise
    return connection


@lru_cache(maxsize=512)
def repeated(statement: str, row: str, count: int) -> str:
    """`statement` with `count` rows at its `{}`, which runs in half the time of `executemany`."""
    return statement.format(",".join([row] * count))


def flush_log(path: Path) -> None:
    """Flush the write-ahead log. SQLite holds no lock on it, so closing it here drops none."""
    with Path(f"{path}-wal").open("rb") as log:
        getattr(os, "fdatasync", os.fsync)(log.fileno())


def check_header(path: Path, may_be_new: bool) -> None:
    """Refuse a file from its bytes, since SQLite may write to a database that it only opens."""
    if may_be_new and (not path.exists() or (path.is_file() and not path.stat().st_size)):
        return
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise StoreError(f"{path} {problem}. Name a store's file, such as books.db, or redis://…")
    with path.open("rb") as file:
        refuse_another_name(path, file)
        header = file.read(100)
    if not header.startswith(SQLITE_MAGIC) or int.from_bytes(header[68:72]) != _APPLICATION_ID:
        raise StoreError(f"{path} is not a lastlook store, and is left as it is. Name another.")
    if (found := int.from_bytes(header[60:64])) not in FORMATS:
        raise newer_format(str(path), found)


def _bring_to_format(connection: sqlite3.Connection, script: str) -> None:
    connection.executescript(f"BEGIN IMMEDIATE; {script} PRAGMA user_version = {FORMAT}; COMMIT;")


def _check_format(connection: sqlite3.Connection, path: Path) -> int:
    # The header on disk may lag behind the write-ahead log.
    if (found := int(connection.execute("PRAGMA user_version").fetchone()[0])) not in FORMATS:
        raise newer_format(str(path), found)
    return found
