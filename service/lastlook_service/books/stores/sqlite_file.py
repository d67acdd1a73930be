"""The SQLite store's file: its schema, and how to open it without harming some other file."""

import os
import sqlite3
from functools import lru_cache
from pathlib import Path

from lastlook_service.books.journal import FORMATS
from lastlook_service.books.stores.sqlite_lock import is_served_here, refuse_another_name
from lastlook_service.books.stores.store import (
    SEQUENCE_BITS,
    SQLITE_MAGIC,
    StoreError,
    newer_format,
)

_APPLICATION_ID = int.from_bytes(b"LLBK")

# The journal's one key is its row id, so that an entry is an append to one tree, with no index.
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE books (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    sequence INTEGER NOT NULL,
    inventory REAL NOT NULL,
    time TEXT NOT NULL,
    hash TEXT NOT NULL,
    indexed INTEGER NOT NULL -- `requests` has every entry up to this sequence
);
CREATE TABLE journal (
    id INTEGER PRIMARY KEY, -- (books.id << {SEQUENCE_BITS}) + sequence
    entry TEXT NOT NULL
);
CREATE TABLE requests (fingerprint INTEGER PRIMARY KEY, journal_id INTEGER NOT NULL);
CREATE TABLE scores (
    book TEXT, client TEXT, score REAL NOT NULL, time TEXT NOT NULL, PRIMARY KEY (book, client)
) WITHOUT ROWID;
CREATE TABLE tables (version TEXT PRIMARY KEY, content BLOB NOT NULL);
COMMIT;
"""
# What each later format adds to the schema.
_UPGRADES = {
    2: "ALTER TABLE scores ADD COLUMN tier TEXT",
    3: "ALTER TABLE books ADD COLUMN quote_position REAL",
}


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
    connection = sqlite3.connect(
        path, isolation_level=None, timeout=2, check_same_thread=False, cached_statements=512
    )
    try:
        if not connection.execute("PRAGMA page_count").fetchone()[0]:
            connection.executescript(_SCHEMA)
        _check_format(connection, path)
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


def upgrade(connection: sqlite3.Connection, store_format: int) -> None:
    """Move to a later format, within the transaction of the first entry that needs it."""
    for number in range(format_of(connection) + 1, store_format + 1):
        connection.execute(_UPGRADES[number])
        connection.execute(f"PRAGMA user_version = {number}")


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
    if is_served_here(path):
        return
    with path.open("rb") as file:
        refuse_another_name(path, file)
        header = file.read(100)
    if not header.startswith(SQLITE_MAGIC) or int.from_bytes(header[68:72]) != _APPLICATION_ID:
        raise StoreError(f"{path} is not a lastlook store, and is left as it is. Name another.")
    if (found := int.from_bytes(header[60:64])) not in FORMATS:
        raise newer_format(str(path), found)


def format_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def _check_format(connection: sqlite3.Connection, path: Path) -> None:
    # The header on disk may lag behind the write-ahead log.
    if (found := format_of(connection)) not in FORMATS:
        raise newer_format(str(path), found)
