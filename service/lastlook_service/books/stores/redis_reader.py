"""Reading the Redis store with plain commands alone, as a read-only user or on a replica can."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
from redis.exceptions import AuthenticationError, RedisError

from lastlook_service.books.journal import CONTROLS_BOOK, FORMATS
from lastlook_service.books.ledger import NEW_BOOK, BookState, Score
from lastlook_service.books.stores.redis_link import (
    Command,
    is_from_a_replica,
    link_to,
    pairs,
    tls_advice,
)
from lastlook_service.books.stores.redis_scripts import (
    BOOK_PATTERN,
    FORMAT_KEY,
    book_key,
    book_of,
    table_key,
)
from lastlook_service.books.stores.redis_url import RedisUrl
from lastlook_service.books.stores.store import Snapshot, StoreError, damaged, newer_format

_LONG_TIMEOUT_S = 10  # enough to move a large table
_SNAPSHOT_TRIES = 100
_CLUSTER_ERRORS = ("MOVED", "ASK", "CROSSSLOT", "CLUSTERDOWN", "TRYAGAIN")

_decode_head = msgspec.json.Decoder(BookState).decode
_decode_score = msgspec.json.Decoder(Score).decode


class RedisReader:
    def __init__(self, location: str) -> None:
        self._url = url = RedisUrl.parse(location)
        self.label = url.label
        self._link = link_to(url)
        self._timeout_s = self._long_timeout_s = url.options["socket_timeout"] or _LONG_TIMEOUT_S

    async def check_format(self) -> None:
        (found,) = await self._run(("GET", FORMAT_KEY))
        if found is None and not await self.books():
            raise StoreError(f"{self.label} holds no lastlook store. Check the URL.")
        if found not in (None, *(b"%d" % known for known in FORMATS)):
            raise newer_format(self.label, found[:20].decode(errors="replace"))

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        # Every commit changes the head, so reading the same head twice shows that none came in
        # between. Redis usually runs a pipeline in one go, so a second try is rare.
        for _ in range(_SNAPSHOT_TRIES):
            head, clients, scores, last, head_after = await self._run(
                ("GET", book_key(book, "head")),
                ("ZRANGEBYLEX", book_key(book, "clients"), f"({after}", "+", "LIMIT", 0, limit),
                ("HGETALL", book_key(book, "scores")),
                ("XREVRANGE", book_key(book, "journal"), "+", "-", "COUNT", 1),
                ("GET", book_key(book, "head")),
            )
            if head != head_after:
                continue
            with self._decoding():
                state, stored = decode_head(head), pairs(scores)
                named = {c.decode(): _decode_score(stored[c]) for c in clients if c in stored}
            return Snapshot(state, named, _sequence(last[0][0]) if last else 0, state.sequence)
        raise StoreError(f"{self.label}: {book} kept changing as it was read. Bypass any proxy.")

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        (found,) = await self._run(
            ("XRANGE", book_key(book, "journal"), after + 1, "+", "COUNT", limit)
        )
        return [(_sequence(place), pairs(fields).get(b"entry", b"")) for place, fields in found]

    async def find(self, book: str, keys: list[int]) -> list[int | None]:
        if not keys:
            return []
        (found,) = await self._run(("HMGET", book_key(book, "requests"), *keys))
        return [int(text) if text and text.isdigit() else None for text in found]

    async def table(self, book: str, version: str) -> bytes | None:
        content: bytes | None = (await self._run(("GET", table_key(book, version))))[0]
        return content

    async def books(self) -> list[str]:
        names: set[str] = set()
        cursor = None
        while cursor != b"0":
            scan = ("SCAN", cursor or 0, "MATCH", BOOK_PATTERN, "COUNT", 1000)
            ((cursor, keys),) = await self._run(scan)
            names.update(map(book_of, keys))
        return sorted(names - {CONTROLS_BOOK})

    async def aclose(self) -> None:
        await self._link.aclose()

    async def _run(self, *commands: Command, timeout_s: float | None = None) -> list[Any]:
        timeout_s = timeout_s or self._timeout_s
        try:
            return await self._link.run(commands, timeout_s)
        except TimeoutError:
            raise StoreError(f"{self.label} has not answered within {timeout_s:g} s.") from None
        except (RedisError, OSError) as error:
            raise _explained(self._url, error) from error

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (msgspec.DecodeError, UnicodeError) as error:
            raise damaged(self.label, error) from error


def decode_head(stored: bytes | None) -> BookState:
    return _decode_head(stored) if stored else NEW_BOOK


def _explained(url: RedisUrl, error: Exception) -> StoreError:
    label = url.label
    code, cause = getattr(error, "status_code", None), str(error).rstrip(". ")
    if cause.startswith("EVICTED"):
        fix = "Set `maxmemory-policy noeviction`, and run `lastlook mend` on the store"
        return damaged(label, cause.removeprefix("EVICTED "), fix)
    if "WRONGTYPE" in cause:
        return damaged(label, cause)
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


def too_few_replicas(label: str, problem: str) -> StoreError:
    return StoreError(f"{label}: {problem}. Bring the replicas back, or lower --replicas.")


def _sequence(stream_id: bytes) -> int:
    return int(stream_id.partition(b"-")[0])
