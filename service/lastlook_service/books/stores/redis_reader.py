"""Reading the Redis store with plain commands alone, as a read-only user or on a replica can."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote, unquote

import msgspec
from redis.exceptions import AuthenticationError, RedisError

from lastlook_service.books.journal import hash_of
from lastlook_service.books.stores.redis_link import (
    Command,
    is_from_a_replica,
    link_to,
    pairs,
    tls_advice,
)
from lastlook_service.books.stores.redis_scripts import (
    DERIVED,
    FORMAT_KEY,
    HEADS,
    JOURNAL,
    PREFIX,
    TABLE,
    VERSION,
)
from lastlook_service.books.stores.redis_url import RedisUrl
from lastlook_service.books.stores.store import (
    FORMATS,
    Checkpoint,
    Heads,
    JournalHead,
    StoreError,
    damaged,
    newer_format,
    unbroken,
)

LONG_TIMEOUT_S = 10  # enough to move a large table
MOVED = f"moved to {PREFIX}* by store format 4".encode()  # left in an old key's place
_CLUSTER_ERRORS = ("MOVED", "ASK", "CROSSSLOT", "CLUSTERDOWN", "TRYAGAIN")


class RedisReader:
    """Formats 1 to 3 gave each book keys of its own. Where one is still there, it is read."""

    def __init__(self, location: str) -> None:
        self._url = url = RedisUrl.parse(location)
        self.label = url.label
        self._link = link_to(url)
        self._timeout_s = url.options["socket_timeout"] or LONG_TIMEOUT_S
        self.journals: dict[str, str] = {}  # by book: its journal's key, when last scanned
        self.old_tables: dict[str, str] = {}  # by key: the table's version
        self.old_books: set[str] = set()

    async def open(self) -> None:
        if not (await self.scan() or self.journals or self.old_books):
            raise StoreError(f"{self.label} holds no lastlook store. Check the URL.")

    async def scan(self) -> int | None:
        """Find where the journals and tables are. Returns the store's format, if it has one."""
        (found,) = await self.run(("GET", FORMAT_KEY))
        if found not in (None, *(b"%d" % known for known in FORMATS)):
            raise newer_format(self.label, found[:20].decode(errors="replace"))
        keys, cursor = set[str](), None
        while cursor != b"0":
            scan = ("SCAN", cursor or 0, "MATCH", "lastlook:{*}:*", "COUNT", 1000)
            ((cursor, some),) = await self.run(scan)
            keys.update(key.decode(errors="replace") for key in some)
        old = {key: _book_and_part(key) for key in keys if not key.startswith(PREFIX)}
        self.journals = {key.removeprefix(JOURNAL): key for key in keys if key.startswith(JOURNAL)}
        self.journals |= {book: key for key, (book, part) in old.items() if part == "journal"}
        self.old_tables = {key: part[6:] for key, (_, part) in old.items() if part[:6] == "table:"}
        self.old_books = {book for book, _ in old.values()}
        return found and int(found)

    async def heads(self) -> dict[str, JournalHead]:
        """Where Redis has evicted a head, the journal's last line stands in for it."""
        heads = {book: await self.last_of(key) for book, key in self.journals.items()}
        for book in self.old_books:
            if (text := (await self.run(("GET", old_key(book, "head"))))[0]) not in (None, MOVED):
                heads[book] = self._head(text)
        stored = pairs((await self.run(("HGETALL", HEADS)))[0])
        stored.pop(VERSION.encode(), None)
        return heads | {book.decode(): self._head(text) for book, text in stored.items()}

    def _head(self, text: bytes) -> JournalHead:
        try:
            if text.startswith(b"{"):  # an old key's
                return msgspec.json.decode(text, type=JournalHead)
            sequence, its_hash = text.decode().split(":")
            return JournalHead(int(sequence), its_hash)
        except ValueError:
            raise damaged(self.label, f"the head {text!r:.80} cannot be read") from None

    async def last_of(self, journal: str) -> JournalHead:
        ((sequence, line),) = await self.rows("XREVRANGE", journal, "+", "-", 1) or [(0, b"")]
        return JournalHead(sequence, hash_of(line))

    async def lines(self, book: str, after: int, limit: int) -> list[bytes]:
        journal = self.journals.get(book) or JOURNAL + book
        return unbroken(await self.rows("XRANGE", journal, after + 1, after + limit, limit), after)

    async def rows(
        self, command: str, journal: str, start: int | str, end: int | str, limit: int
    ) -> list[tuple[int, bytes]]:
        (found,) = await self.run((command, journal, start, end, "COUNT", limit))
        return [(int(place.partition(b"-")[0]), fields[1]) for place, fields in found]

    async def find(self, keys: Sequence[int]) -> dict[int, int]:
        return sequences_of(keys, (await self.run(("HMGET", DERIVED, "mark", *keys)))[0][1:])

    async def checkpoint(self) -> Checkpoint:
        (parts,) = await self.run(("HMGET", DERIVED, *Checkpoint._fields), is_long=True)
        return Checkpoint(*(part or b"" for part in parts))

    async def blob(self, name: str) -> bytes | None:
        old = (key for key, version in self.old_tables.items() if version == name)
        content: bytes | None = (await self.run(("GET", next(old, TABLE + name))))[0]
        return content

    async def aclose(self) -> None:
        await self._link.aclose()

    async def run(self, *commands: Command, is_long: bool = False) -> list[Any]:
        """The replies to commands that are sent together."""
        timeout_s = max(self._timeout_s, LONG_TIMEOUT_S) if is_long else self._timeout_s
        try:
            return await self._link.run(commands, timeout_s)
        except TimeoutError:
            raise StoreError(f"{self.label} has not answered within {timeout_s:g} s.") from None
        except (RedisError, OSError) as error:
            raise _explained(self._url, error) from error


def old_key(book: str, part: str) -> str:
    return f"lastlook:{{{quote(book, safe='') or '-'}}}:{part}"


def _book_and_part(key: str) -> tuple[str, str]:
    tag, _, part = key.removeprefix("lastlook:{").partition("}:")
    return unquote(tag.removeprefix("-")), part


def as_texts(heads: Heads) -> dict[str, str]:
    return {book: f"{head.sequence}:{head.hash}" for book, head in heads.items()}


def sequences_of(keys: Sequence[int], replies: list[bytes | None]) -> dict[int, int]:
    return {key: int(text) for key, text in zip(keys, replies, strict=True) if text}


def too_few_replicas(label: str, problem: str) -> StoreError:
    return StoreError(f"{label}: {problem}. Bring the replicas back, or give a lower --replicas.")


def _explained(url: RedisUrl, error: Exception) -> StoreError:
    label = url.label
    code, cause = getattr(error, "status_code", None), str(error).rstrip(". ")
    if cause.startswith("DAMAGED") or "WRONGTYPE" in cause:
        return damaged(label, cause.removeprefix("DAMAGED "))
    if is_from_a_replica(error):
        return StoreError(
            f"{label} is a replica, so it is read only and may be stale. Name the master, or "
            "follow it with redis+sentinel://."
        )
    if code in _CLUSTER_ERRORS or "cluster mode" in cause:
        return StoreError(
            f"{label} is a node of a Redis Cluster, which cannot keep books by itself. Use one "
            "master, or Sentinel, or put a proxy in front of the cluster."
        )
    if cause.startswith("FEWREPLICAS"):
        return too_few_replicas(label, cause.removeprefix("FEWREPLICAS "))
    fix = tls_advice(cause, url) or "Check the URL, and that Redis is running and has room"
    if code == "NOPERM":
        fix = "Grant the user that, or name another in the URL"
    elif isinstance(error, AuthenticationError):
        fix = "Check the user and password in the URL"
    elif cause.startswith("unknown command"):
        cause = cause.partition(",")[0]
        fix = "Name a Sentinel with redis+sentinel://, and let any proxy pass that command"
    return StoreError(f"{label}: {cause}. {fix}.")
