"""What the books need of a store."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from typing import NamedTuple, Protocol

from lastlook.errors import LastlookError
from lastlook_service.books.journal import FORMATS
from lastlook_service.books.ledger import BookState, Ledger, Score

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

    head: BookState
    scores: dict[str, Score]  # in order of client
    last_entry: int  # the journal's highest sequence: the head's, unless the store is damaged
    last_indexed: int  # `find` knows the key of every entry up to this one


class Reader(Protocol):
    """Every method raises `StoreError` on a fault, and works again once the fault has gone."""

    label: str  # safe to print

    async def snapshot(self, book: str) -> Snapshot: ...

    async def lines(self, book: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        """The sequence and line of the first `limit` entries past `after`."""

    async def find(self, book: str, keys: list[int]) -> list[int | None]:
        """The sequence under which the index has each key."""

    async def table(self, book: str, version: str) -> bytes | None: ...

    async def books(self) -> list[str]:
        """The name of every book of which anything is stored, in order."""

    async def aclose(self) -> None: ...


class Store(Reader, Protocol):
    replicas: int  # that must hold an entry before anyone is told of it
    on_loss: Callable[[], None]  # hears of each book that is found to have lost entries

    async def load(self, needs: Sequence[Need]) -> list[Ledger]:
        """A ledger for each book whose turn has come. One task at a time may load and commit."""

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        """Store each ledger's changes, if any, as one. False: nothing stored, load it again."""

    async def check_health(self) -> None:
        """Raises `StoreError` for any fault that shows without a write."""

    async def snapshot(self, book: str, after: str = "", limit: int = -1) -> Snapshot:
        """The book with the scores of `limit` clients past `after`, or by default of all."""

    async def position(self, book: str, client: str) -> tuple[BookState, Score]:
        """What a quote needs, as last committed."""


async def pages(store: Reader, book: str, last: int) -> AsyncIterator[list[tuple[int, bytes]]]:
    """A journal up to entry `last`, in reads so short that they hold up no writer."""
    after = 0
    while after < last and (page := await store.lines(book, after, _PAGE_ENTRIES)):
        after = page[-1][0]
        await asyncio.sleep(0)  # lets Ctrl-C in, since SQLite's reads never wait
        yield [(sequence, line) for sequence, line in page if sequence <= last]


def newer_format(label: str, found: object) -> StoreError:
    return StoreError(
        f"{label} has store format {found}, and this release reads up to {FORMATS[-1]}. "
        "Upgrade lastlook."
    )


def damaged(label: str, problem: object) -> StoreError:
    return StoreError(
        f"{label} is damaged: {problem}. Run `lastlook audit` on it, and restore a backup."
    )
