"""Which store a path or URL names. A store's library loads only when it is opened."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing, asynccontextmanager
from pathlib import Path

from lastlook.tables.table import Table
from lastlook_service.books.stores.store import (
    SQLITE_MAGIC,
    Reader,
    Store,
    StoreError,
    StoreOptions,
)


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
    location: str, options: StoreOptions, workers: int = 1, tables: Iterable[Table] = ()
) -> StoreOptions:
    """Before a server starts: refuse what does not suit the store, and ready any Redis.

    Returns the options with which its workers open the store.
    """
    if is_url(location):
        return asyncio.run(_prepare_redis(location, options, tables))
    if workers > 1:
        raise StoreError(
            "a store in a file has one writer. Leave out --workers, or let them share Redis: "
            "--store redis://HOST:6379"
        )
    if options.replicas:
        raise StoreError("a store in a file has no replicas. --replicas is for Redis.")
    return options


async def _prepare_redis(url: str, options: StoreOptions, tables: Iterable[Table]) -> StoreOptions:
    from lastlook_service.books.stores.redis_store import RedisStore

    async with aclosing(RedisStore(url, options)) as store:
        await store.prepare(tables)
        return options._replace(replicas_at_start=store.replicas)


def open_store(location: str, options: StoreOptions) -> Store:
    """The store at a path or a Redis URL, for one worker. A missing file is made."""
    if not is_url(location):
        from lastlook_service.books.stores.sqlite_store import SqliteStore

        return SqliteStore(location, options.fsync)
    from lastlook_service.books.stores.redis_store import RedisStore

    return RedisStore(location, options)


@asynccontextmanager
async def reading(location: str, to_trim: bool = False) -> AsyncIterator[Reader]:
    """A store that exists, and which a server may be writing. With `to_trim` it is a `Trimmer`."""
    if is_url(location):
        from lastlook_service.books.stores.redis_reader import RedisReader
        from lastlook_service.books.stores.redis_store import RedisTrimmer

        async with aclosing((RedisTrimmer if to_trim else RedisReader)(location)) as redis:
            await redis.open()
            yield redis
    else:
        from lastlook_service.books.stores.sqlite_reader import SqliteReader
        from lastlook_service.books.stores.sqlite_trimmer import SqliteTrimmer

        async with aclosing((SqliteTrimmer if to_trim else SqliteReader)(location)) as sqlite:
            yield sqlite
