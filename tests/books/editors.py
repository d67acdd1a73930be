"""Ways into a store that go behind the service's back. They change the book `BOOK`."""

import sqlite3
from contextlib import closing

from lastlook_service.books.stores.redis_scripts import DERIVED, HEADS, JOURNAL, TABLE
from lastlook_service.books.stores.store import Checkpoint
from tests.books.stores import BOOK


def editor_of(location, request):
    if location.startswith("redis"):
        return RedisEditor(request.getfixturevalue("redis").client)
    return SqliteEditor(location)


class SqliteEditor:
    _ORIGIN = f"(SELECT id << 40 FROM books WHERE name = '{BOOK}')"
    _IN_BOOK = f"id >> 40 = {_ORIGIN} >> 40"

    def __init__(self, path):
        self.path = path

    def sql(self, statement, *values):
        with closing(sqlite3.connect(self.path)) as connection, connection:
            connection.execute("PRAGMA synchronous = OFF")
            return connection.execute(statement, values).fetchall()

    def lines(self):
        sql = f"SELECT id - {self._ORIGIN}, CAST(entry AS BLOB) FROM journal WHERE {self._IN_BOOK}"
        return dict(self.sql(sql))

    def set_lines(self, lines, last_hash=None):
        self.sql(f"DELETE FROM journal WHERE {self._IN_BOOK}")
        for sequence, line in lines.items():
            self.sql(f"INSERT INTO journal VALUES ({self._ORIGIN} + ?, ?)", sequence, line)
        if last_hash:
            self.set_head(len(lines), last_hash)

    def set_head(self, sequence, its_hash):
        self.sql("UPDATE books SET sequence = ?, hash = ? WHERE name = ?", sequence, its_hash, BOOK)

    def checkpoint(self):
        return Checkpoint(*self.sql("SELECT mark, content FROM checkpoint")[0])

    def set_checkpoint(self, checkpoint):
        self.sql("UPDATE checkpoint SET mark = ?, content = ?", *checkpoint)

    def drop_checkpoint(self):
        self.sql("DELETE FROM checkpoint")

    def drop_index(self):
        self.sql("DELETE FROM requests")

    def drop_key(self, key):
        self.sql("DELETE FROM requests WHERE fingerprint = ?", key)

    def set_table(self, version, content):
        self.sql("DELETE FROM tables")
        if content:
            self.sql("INSERT INTO tables VALUES (?, ?)", version, content)


class RedisEditor:
    def __init__(self, client):
        self.client = client

    def lines(self):
        entries = self.client.xrange(JOURNAL + BOOK)
        return {int(place[:-2]): fields[b"entry"] for place, fields in entries}

    def set_lines(self, lines, last_hash=None):
        self.client.delete(JOURNAL + BOOK)
        for sequence, line in sorted(lines.items()):
            self.client.xadd(JOURNAL + BOOK, {"entry": line}, f"{sequence}-0")
        if last_hash:
            self.set_head(len(lines), last_hash)

    def set_head(self, sequence, its_hash):
        self.client.hset(HEADS, BOOK, f"{sequence}:{its_hash}")

    def checkpoint(self):
        return Checkpoint(*self.client.hmget(DERIVED, Checkpoint._fields))

    def set_checkpoint(self, checkpoint):
        self.client.hset(DERIVED, mapping=checkpoint._asdict())

    def drop_checkpoint(self):
        self.client.hdel(DERIVED, *Checkpoint._fields)

    def drop_index(self):
        self.client.delete(DERIVED)

    def drop_key(self, key):
        self.client.hdel(DERIVED, key)

    def set_table(self, version, content):
        self.client.delete(TABLE + version)
        if content:
            self.client.set(TABLE + version, content)
