"""What the books need of a store, and which store a path or URL names."""

import asyncio
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

from lastlook.errors import LastlookError
from service.books.ledger import Head, Ledger, Score

FORMAT_VERSION = 1
SEQUENCE_BITS = 40
MAX_SEQUENCE = (1 << SEQUENCE_BITS) - 1
SQLITE_MAGIC = b"SQLite format 3\0"
_PAGE_ENTRIES = 1000


class StoreError(LastlookError):
    """A store cannot be opened, read or written."""


class Need(NamedTuple):
    """The part of a book that some requests depend on."""

    book: str
    clients: list[str]
    keys: list[int]  # fingerprints


class Snapshot(NamedTuple):
    """A book at one instant."""

    head: Head
    scores: dict[str, Score]  # in order of client
    last_entry: int  # the journal's highest sequence: the head's, unless the store is damaged
    last_indexed: int  # `find` knows the key of every entry up to this one


class Reader(Protocol):
    """Every method raises `StoreError` on a fault, and works again once the fault has gone."""

    label: str  # safe to print

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        """The book with the scores of `limit` clients past `after`, or by default of all."""

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        """The sequence and line of the first `limit` entries past `after`."""

    async def find(self, book: str, keys: list[int]) -> list[int | None]:
        """The sequence under which the index has each key."""

    async def table(self, book: str, version: str) -> bytes | None: ...

    async def books(self) -> list[str]:
        """The name of every book of which anything is stored, in order."""

    async def aclose(self) -> None: ...


class Store(Reader, Protocol):
    async def load(self, needs: Sequence[Need]) -> list[Ledger]:
        """A ledger for each need. One task at a time may load and commit."""

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        """Store each ledger's changes as one. False means: nothing stored, load it again."""

    async def position(self, book: str, client: str) -> tuple[Head, Score]:
        """What a quote needs, as last committed."""


def is_url(location: str) -> bool:
    """An address without its scheme counts too: it should be refused, and not become a file."""
    return re.match(r"[^/]*:(/|\d+(/\d*)?($|[,?])|[^/]*@)", location) is not None


def is_store(location: str) -> bool:
    """Whether to read `location` as a store and not as a table."""
    if is_url(location):
        return True
    if not Path(location).is_file():
        raise StoreError(f"{location} is not a file. Name a table, a store's file or a Redis URL.")
    with Path(location).open("rb") as file:
        return file.read(len(SQLITE_MAGIC)) == SQLITE_MAGIC


def prepare_store(location: str, fsync: bool, workers: int) -> None:
    """Before a server starts: refuse options that the store cannot meet, and try its Redis."""
    if not is_url(location):
        if workers > 1:
            raise StoreError(
                "a store in a file has one writer. Leave out --workers, or let them share Redis: "
                "--store redis://HOST:6379"
            )
    elif fsync:
        raise StoreError("--fsync is for a file. For the same in Redis, set `appendfsync always`.")
    else:
        asyncio.run(_prepare_redis(location))


async def _prepare_redis(url: str) -> None:
    from service.books.redis_store import RedisStore

    async with aclosing(RedisStore(url)) as store:
        await store.check(write=True)


def open_store(location: str, fsync: bool = False) -> Store:
    """The store at a path or a Redis URL, for one worker. A missing file is made."""
    if not is_url(location):
        from service.books.sqlite_store import SqliteStore

        return SqliteStore(location, fsync)
    from service.books.redis_store import RedisStore

    return RedisStore(location)


@asynccontextmanager
async def reading(location: str) -> AsyncIterator[Reader]:
    """The store at a path or a Redis URL, which must exist, and which a server may be writing."""
    if is_url(location):
        from service.books.redis_store import RedisStore

        async with aclosing(RedisStore(location)) as redis:
            await redis.check(write=False)
            yield redis
    else:
        from service.books.sqlite_reader import SqliteReader

        async with aclosing(SqliteReader(location)) as sqlite:
            yield sqlite


async def pages(store: Reader, book: str, last: int) -> AsyncIterator[list[tuple[int, bytes]]]:
    """A journal up to entry `last`, in reads so short that they hold up no writer."""
    after = 0
    while after < last and (page := await store.lines(book, after, _PAGE_ENTRIES)):
        after = page[-1][0]
        await asyncio.sleep(0)  # lets Ctrl-C in, since SQLite's reads never wait
        yield [(sequence, line) for sequence, line in page if sequence <= last]


def newer_format(label: str, found: object) -> StoreError:
    return StoreError(
        f"{label} has store format {found}, and this release reads format {FORMAT_VERSION}. "
        "Upgrade lastlook."
    )


def damaged(label: str, problem: object) -> StoreError:
    return StoreError(
        f"{label} is damaged: {problem}. Run `lastlook audit` on it, and restore a backup."
    )
