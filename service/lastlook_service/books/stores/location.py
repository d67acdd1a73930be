"""Which store a path or URL names. A store's library loads only when it is opened."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing, asynccontextmanager
from pathlib import Path

from lastlook.tables.table import Table
from lastlook_service.books.stores.store import SQLITE_MAGIC, Reader, Store, StoreError


def is_url(location: str) -> bool:
    """`host:6379` counts too, so that it is refused as a bad URL rather than made into a file."""
    return re.match(r"[^/]*:(/|\d+(/\d*)?($|[,?])|[^/]*@)", location) is not None


def is_store(location: str) -> bool:
    """Whether to read `location` as a store and not as a table."""
    if is_url(location):
        return True
    if not Path(location).is_file():
        raise StoreError(f"{location} is not a file. Name a table, a store's file or a Redis URL.")
    with Path(location).open("rb") as file:
        return file.read(len(SQLITE_MAGIC)) == SQLITE_MAGIC


def prepare_store(
    location: str, fsync: bool, workers: int, replicas: int = 0, tables: Iterable[Table] = ()
) -> None:
    """Before a server starts: refuse options that do not suit the store, and ready any Redis."""
    if not is_url(location):
        if workers > 1:
            raise StoreError(
                "a store in a file has one writer. Leave out --workers, or let them share Redis: "
                "--store redis://HOST:6379"
            )
        if replicas:
            raise StoreError("a store in a file has no replicas. --replicas is for Redis.")
    elif fsync:
        raise StoreError("--fsync is for a file. For the same in Redis, set `appendfsync always`.")
    else:
        asyncio.run(_prepare_redis(location, replicas, tables))


async def _prepare_redis(url: str, replicas: int, tables: Iterable[Table]) -> None:
    from lastlook_service.books.stores.redis_store import RedisStore

    async with aclosing(RedisStore(url, replicas)) as store:
        await store.prepare(tables)


def open_store(location: str, fsync: bool = False, replicas: int = 0) -> Store:
    """The store at a path or a Redis URL, for one worker. A missing file is made."""
    if not is_url(location):
        from lastlook_service.books.stores.sqlite_store import SqliteStore

        return SqliteStore(location, fsync)
    from lastlook_service.books.stores.redis_store import RedisStore

    return RedisStore(location, replicas)


@asynccontextmanager
async def reading(location: str) -> AsyncIterator[Reader]:
    """The store at a path or a Redis URL, which must exist, and which a server may be writing."""
    if is_url(location):
        from lastlook_service.books.stores.redis_reader import RedisReader

        async with aclosing(RedisReader(location)) as redis:
            await redis.open()
            yield redis
    else:
        from lastlook_service.books.stores.sqlite_reader import SqliteReader

        async with aclosing(SqliteReader(location)) as sqlite:
            yield sqlite
