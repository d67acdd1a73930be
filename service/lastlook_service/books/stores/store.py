"""What the books need of a store."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

from lastlook.errors import LastlookError
from lastlook_service.books.controls import ControlsInForce
from lastlook_service.books.holdings import Holdings, Roster
from lastlook_service.books.journal import FORMATS
from lastlook_service.books.ledger import BookState, Ledger, Score

SEQUENCE_BITS = 40
MAX_SEQUENCE = (1 << SEQUENCE_BITS) - 1
SQLITE_MAGIC = b"SQLite format 3\0"
PAGE_ENTRIES = 1000
MAX_CACHED_SCORES = 50_000  # for each book


class StoreError(LastlookError):
    """A store cannot be opened, read or written."""


class DamageError(StoreError):
    """A part of a store is missing or unreadable, which waiting will not put right."""


class Need(NamedTuple):
    """The part of a book that some requests depend on."""

    book: str
    clients: list[str]
    keys: list[int]  # fingerprints


class Reading(NamedTuple):
    """What a quote needs, as last committed. It belongs to the store, so change none of it."""

    head: BookState
    scores: dict[str, Score]  # may hold further clients, and may lack those who never traded
    controls: ControlsInForce
    holdings: Holdings | None


class Snapshot(NamedTuple):
    """A book at one instant."""

    head: BookState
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
        """The name of every model's book of which anything is stored, in order."""

    async def aclose(self) -> None: ...


class Store(Reader, Protocol):
    is_shared: bool  # whether other servers may write to it
    replicas: int  # how many must hold an entry before anyone is told of it
    on_loss: Callable[[], None]  # called for each book that is found to have lost entries

    async def load(self, needs: Sequence[Need], roster: Roster | None = None) -> list[Ledger]:
        """A ledger for each book that it is this server's turn to write.

        With a `roster`, they are all pairs of that portfolio, and come all together or not at
        all. Only one task at a time may load and commit.
        """

    async def commit(self, ledgers: Sequence[Ledger]) -> list[bool]:
        """Store each ledger's changes atomically. False: nothing was stored, so load it again."""

    async def read(
        self, book: str, clients: Sequence[str], roster: Roster | None = None
    ) -> Reading: ...

    async def heads(self, books: Iterable[str]) -> dict[str, BookState]:
        """The states of these books, and of every other model's book that the store holds."""

    async def heads_after(self, sequences: dict[str, int]) -> dict[str, BookState]:
        """Wait briefly for one of these books to pass its sequence, and return all their states.

        Only a shared store has this.
        """

    async def check_health(self, books: Iterable[str] = ()) -> dict[str, BookState]:
        """Check these books and any others in use, as far as can be done without a write."""


async def pages(
    store: Reader, book: str, last: int, after: int = 0
) -> AsyncIterator[list[tuple[int, bytes]]]:
    """A journal's lines past `after` and up to `last`, in reads too short to hold up a writer."""
    while after < last and (page := await store.lines(book, after, PAGE_ENTRIES)):
        after = page[-1][0]
        await asyncio.sleep(0)  # lets trades and Ctrl-C in, since SQLite's reads never wait
        yield [(sequence, line) for sequence, line in page if sequence <= last]


def newer_format(label: str, found: object) -> StoreError:
    return StoreError(
        f"{label} has store format {found}, and this release reads up to {FORMATS[-1]}. "
        "Upgrade lastlook."
    )


def damaged(
    label: str, problem: object, fix: str = "Run `lastlook audit` on it, and restore a backup"
) -> DamageError:
    return DamageError(f"{label} is damaged: {problem}. {fix}.")
