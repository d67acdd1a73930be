"""The shared store: any number of servers on one Redis. None of them remembers any state."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import chain
from typing import Any
from urllib.parse import urlsplit

import msgspec
from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import ReadOnlyError, RedisError, ResponseError

from lastlook_service.books.journal import decode_entry
from lastlook_service.books.ledger import NEW_BOOK, NEW_CLIENT, Head, Ledger, Score
from lastlook_service.books.stores import redis_scripts as scripts
from lastlook_service.books.stores.redis_scripts import FORMAT_KEY, book_key, book_keys, table_key
from lastlook_service.books.stores.store import (
    FIRST_FORMAT,
    FORMATS,
    TIERED_FORMAT,
    Need,
    Snapshot,
    StoreError,
    damaged,
    newer_format,
)

_CONNECTIONS = 32
_TIMEOUT_S = 10  # enough to move a large table. The routes give up sooner
_URL_FORM = (
    "Give a plain path such as books.db, or redis://[[USER]:PASSWORD@]HOST[:PORT][/DB] "
    "(rediss:// for TLS) with any punctuation in the password percent-encoded."
)

_encode = msgspec.json.Encoder().encode
_decode_head = msgspec.json.Decoder(Head).decode
_decode_score = msgspec.json.Decoder(Score).decode

log = logging.getLogger(__name__)


class RedisStore:
    """It connects on first use, and again after any fault."""

    def __init__(self, url: str) -> None:
        self.label = _without_secrets(url)
        self._sequences: dict[str, int] = {}  # the last that each book was seen at
        try:
            pool: Any = BlockingConnectionPool.from_url(
                url,
                max_connections=_CONNECTIONS,
                protocol=2,
                socket_timeout=_TIMEOUT_S,
                socket_connect_timeout=2,
            )
            pool.connection_kwargs["decode_responses"] = False  # whatever the URL says
            pool.make_connection()  # without connecting, this refuses an unknown option
        except (ValueError, TypeError, RedisError):
            raise StoreError(f"{self.label} has a wrong option after its `?`.") from None
        self._redis: Any = Redis.from_pool(pool)

    async def check(self, write: bool) -> None:
        async with self._faults():
            if write and not await self._redis.exists(FORMAT_KEY):  # a full Redis refuses any SET
                await self._redis.set(FORMAT_KEY, FIRST_FORMAT, nx=True)
            found = await self._redis.get(FORMAT_KEY)
            if found is None and not await self.books():
                raise StoreError(f"{self.label} holds no lastlook store. Check the URL.")
            if found not in (None, *(b"%d" % known for known in FORMATS)):
                raise newer_format(self.label, found[:20].decode(errors="replace"))
            if write:
                await self._warn_of_settings()

    async def load(self, needs: Sequence[Need]) -> list[Ledger]:
        async with self._faults():
            replies = await self._run([_load_call(need) for need in needs])
            ledgers = [_ledger(need, *reply) for need, reply in zip(needs, replies, strict=True)]
        for ledger in ledgers:
            if ledger.sequence < (seen := self._sequences.get(ledger.book, 0)):
                facts = {"book": ledger.book, "sequence": ledger.sequence, "was": seen}
                log.error("store lost entries", extra=facts)
            if ledger.sequence or seen:  # a name that a caller made up is not remembered
                self._sequences[ledger.book] = ledger.sequence
        return ledgers

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        async with self._faults():
            replies = await self._run([_commit_call(ledger) for ledger in ledgers])
            for ledger, reply in zip(ledgers, replies, strict=True):
                if reply == scripts.STORED:
                    self._sequences[ledger.book] = ledger.sequence
                elif reply == scripts.NEEDS_TABLES:  # the caller decides again, as if overtaken
                    for version, table in ledger.tables.items():
                        if table.tiers:
                            await self._redis.set(FORMAT_KEY, TIERED_FORMAT)
                        content = await asyncio.to_thread(table.to_bytes)
                        await self._redis.set(table_key(ledger.book, version), content, nx=True)
        return [reply == scripts.STORED for reply in replies]

    async def position(self, book: str, client: str) -> tuple[Head, Score]:
        need = Need(book, [client], [])
        async with self._faults():
            ledger = _ledger(need, *await self._redis.eval(*_load_call(need)))
        return ledger.base, ledger.scores.get(client, NEW_CLIENT)

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        async with self._faults():
            call = _call(scripts.SNAPSHOT, book_keys(book), after, limit)
            stored_head, found, last = await self._redis.eval(*call)
            head = _decode_head(stored_head) if stored_head else NEW_BOOK
            scores = {client.decode(): _decode_score(score) for client, score in found if score}
        return Snapshot(head, scores, _sequence(last), head.sequence)

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        async with self._faults():
            entries = await self._redis.xrange(book_key(book, "journal"), after + 1, count=limit)
        return [(_sequence(place), fields.get(b"entry", b"")) for place, fields in entries]

    async def find(self, book: str, keys: list[int]) -> list[int | None]:
        async with self._faults():
            found = await self._redis.hmget(book_key(book, "requests"), keys) if keys else []
        return [int(text) if text and text.isdigit() else None for text in found]

    async def table(self, book: str, version: str) -> bytes | None:
        async with self._faults():
            content: bytes | None = await self._redis.get(table_key(book, version))
        return content

    async def books(self) -> list[str]:
        async with self._faults():
            keys = self._redis.scan_iter(scripts.BOOK_PATTERN, count=1000)
            return sorted({scripts.book_of(key) async for key in keys})

    async def aclose(self) -> None:
        await self._redis.aclose()

    async def _run(self, calls: list[tuple[object, ...]]) -> list[Any]:
        # EVAL and not EVALSHA: the text is short, and a restart of Redis forgets its scripts.
        if len(calls) == 1:
            return [await self._redis.eval(*calls[0])]
        pipeline = self._redis.pipeline(transaction=False)
        for call in calls:
            pipeline.eval(*call)
        replies = await pipeline.execute(raise_on_error=False)  # its own message quotes the call
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        return list(replies)

    async def _warn_of_settings(self) -> None:
        with suppress(ResponseError):  # a hosted Redis may forbid INFO
            info = await self._redis.info()
            if not info.get("aof_enabled"):
                log.warning(
                    f"persistence is off in {self.label}: its restart would lose fills. "
                    "Set `appendonly yes` and `appendfsync always`."
                )
            if info.get("maxmemory") and info.get("maxmemory_policy", "").startswith("allkeys"):
                log.warning(
                    f"{self.label} would evict the books when full. "
                    "Set `maxmemory-policy noeviction`."
                )

    @asynccontextmanager
    async def _faults(self) -> AsyncIterator[None]:
        try:
            yield
        except (RedisError, OSError) as error:
            if isinstance(error, ReadOnlyError):  # after a failover, the name leads elsewhere
                await self._redis.connection_pool.disconnect(inuse_connections=False)
            cause = str(error).rstrip(".")
            if cause.startswith(("DAMAGED", "WRONGTYPE")):
                raise damaged(self.label, cause.removeprefix("DAMAGED ")) from error
            raise StoreError(
                f"{self.label}: {cause}. Check the URL, and that Redis is running and has room."
            ) from error
        except (msgspec.DecodeError, UnicodeError) as error:
            raise damaged(self.label, error) from error


def _without_secrets(url: str) -> str:
    """The URL less its user, password and options. A wrong one is never quoted back."""
    with suppress(ValueError):
        parts = urlsplit(url)
        # A bare /, ? or # in a password would put pieces of it in the host or the path.
        is_whole = url.count("@") == parts.netloc.count("@") and re.fullmatch(r"/?\d*", parts.path)
        if parts.scheme in ("redis", "rediss") and is_whole and parts.hostname and parts.port != 0:
            return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    raise StoreError(f"the store's URL cannot be read. {_URL_FORM}")


def _call(script: str, keys: list[str], *arguments: object) -> tuple[object, ...]:
    return (script, len(keys), *keys, *arguments)


def _load_call(need: Need) -> tuple[object, ...]:
    return _call(scripts.LOAD, book_keys(need.book), len(need.clients), *need.clients, *need.keys)


def _commit_call(ledger: Ledger) -> tuple[object, ...]:
    return _call(
        scripts.COMMIT,
        book_keys(ledger.book) + [table_key(ledger.book, version) for version in ledger.tables],
        ledger.base.hash,
        _encode(ledger.head),
        len(ledger.new_lines),
        *chain.from_iterable(ledger.new_lines.items()),
        *chain.from_iterable((client, _encode(new)) for client, new in ledger.new_scores.items()),
    )


def _ledger(
    need: Need, head: bytes | None, scores: list[bytes | None], known: list[list[bytes]]
) -> Ledger:
    return Ledger(
        need.book,
        _decode_head(head) if head else NEW_BOOK,
        {name: _decode_score(s) for name, s in zip(need.clients, scores, strict=True) if s},
        {int(key): decode_entry(line) for key, line in known},
    )


def _sequence(stream_id: bytes) -> int:
    return int(stream_id.partition(b"-")[0])
