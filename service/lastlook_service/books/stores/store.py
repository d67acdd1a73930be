"""What the books need of a store, which knows nothing of what an entry means.

A store keeps each book's journal as lines that end in a hash, the head of each journal, and
named blobs: the tables that decided the entries, and what stands for archived ones. It also keeps
one checkpoint, with an index from each request's key to its entry. Those two are derived from the
rest, and the replica rebuilds them if they go.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple, Protocol

from msgspec import Struct

from lastlook.errors import UnavailableError
from lastlook.tables.table import Table

FORMAT = 4
FORMATS = range(1, FORMAT + 1)  # those that can be read
SEQUENCE_BITS = 40
MAX_SEQUENCE = (1 << SEQUENCE_BITS) - 1
SQLITE_MAGIC = b"SQLite format 3\0"
PAGE_ENTRIES = 1000
PROBE_BYTES = 1 << 18  # more than any batch of entries takes


class StoreError(UnavailableError):
    """A store cannot be opened, read or written."""


class DamageError(StoreError):
    """A part of a store is missing or unreadable, which waiting will not put right."""


class StoreOptions(NamedTuple):
    fsync: bool = True
    replicas: int | None = None  # None goes by those that Redis has
    is_unsafe: bool = False  # whether Redis may be one that could lose entries
    replicas_at_start: int = 0  # as `prepare_store` found them


class JournalHead(Struct, frozen=True, gc=False):
    """A journal's last entry. The hash names it: after a failover, a sequence may name two."""

    sequence: int
    hash: str


NO_HEAD = JournalHead(0, "")
Heads = Mapping[str, JournalHead]  # by book
Blobs = Mapping[str, bytes | None]  # by name. None removes one


class JournalTail(NamedTuple):
    """What a journal holds past a point that the caller named."""

    head: JournalHead
    is_whole: bool  # whether the journal ends at its head
    follows: bool  # whether it still has the caller's point
    lines: list[bytes]  # perhaps only the first of them

    @property
    def has_forked(self) -> bool:
        """Whether it is a sound journal that has lost the caller's entry, as in a failover."""
        return self.is_whole and not self.follows


class News(Struct, frozen=True):
    """The answer to `Store.read`, as of one instant."""

    version: bytes  # differs once any journal does
    tails: dict[str, JournalTail]  # of the books that have moved or are not whole
    mark: bytes  # the checkpoint's, or empty
    found: dict[int, int]  # the sequences of the keys that are in the index
    is_turn: bool = True  # false while another server is about to write those books


class Checkpoint(NamedTuple):
    mark: bytes  # a short text that tells it from any other
    content: bytes


NO_CHECKPOINT = Checkpoint(b"", b"")


class Reader(Protocol):
    """Every method raises `StoreError` on a fault, and works again once the fault has gone."""

    label: str  # safe to print

    async def heads(self) -> dict[str, JournalHead]: ...

    async def lines(self, book: str, after: int, limit: int) -> list[bytes]:
        """The first `limit` lines past the sequence `after`, stopping at any that is missing."""

    async def find(self, keys: Sequence[int]) -> dict[int, int]:
        """The sequences of those keys that the checkpoint covers."""

    async def checkpoint(self) -> Checkpoint: ...

    async def blob(self, name: str) -> bytes | None:
        """A table goes by its version. Any other name starts with a slash."""

    async def aclose(self) -> None: ...


class Store(Reader, Protocol):
    is_shared: bool  # whether other servers may write to it
    replicas: int  # how many must hold an entry before anyone is told of it
    checkpoint_entries: int  # how many new entries make a checkpoint worth its cost

    async def read(
        self,
        after: Heads,
        version: bytes = b"",
        keys: Sequence[int] = (),
        writing: Collection[str] = (),
    ) -> News:
        """Every journal past `after`, unless the store is still at `version`, and some keys.

        With no `version` it is thorough, and checks that even journals that stand still are whole.
        With `writing`, it also checks that the replicas are up, and asks for a turn at those
        books. The turn lasts until `append`.
        """

    async def append(
        self,
        expected: Heads,
        lines: Mapping[str, list[bytes]],
        tables: Collection[Table],
        version: bytes = b"",
    ) -> bytes | None:
        """Add all the lines and any missing table, or return None if a head is not as expected.

        Returns the `version` to read with next, given that of the read which `expected` is from.
        Only one task at a time may append, or keep a checkpoint.
        """

    async def keep(
        self, checkpoint: Checkpoint, replaces: bytes, keys: dict[int, int], heads: Heads
    ) -> None:
        """Keep a checkpoint, and add to the index the keys since the one that it `replaces`.

        Nothing is kept unless that one is still there, and the journals still have `heads`.
        """

    async def probe(self, tables: Collection[Table]) -> None:
        """Raise unless there is room for a batch of entries. It stores any missing table."""

    async def discard(self) -> None:
        """Remove the checkpoint and the index."""

    async def wait(self, sequences: Mapping[str, int]) -> None:
        """Return once another server takes a book past its sequence, or after a short while."""


class Trimmer(Reader, Protocol):
    """What `lastlook archive` needs, while any servers go on writing."""

    async def revise(
        self, book: str, start: JournalHead, guard: tuple[str, str], blobs: Blobs
    ) -> bool:
        """Remove a journal's lines before `start`, and replace some blobs: all or nothing.

        Nothing if the journal lacks `start`, or the blob that `guard` names has another hash.
        """

    async def forget(self, keys: Mapping[int, int]) -> None:
        """Take these keys out of the index, unless they now lead to other sequences."""


def unbroken(rows: Iterable[tuple[int, bytes]], after: int) -> list[bytes]:
    """The lines of those rows, each a sequence and a line, that follow `after` with no gap."""
    in_place = takewhile(lambda row: row[0] == row[1][0], enumerate(rows, after + 1))
    return [line for _, (_, line) in in_place]


def newer_format(label: str, found: object) -> StoreError:
    return StoreError(
        f"{label} has store format {found}, and this release reads up to {FORMAT}. "
        "Upgrade lastlook."
    )


def needs_migration(label: str) -> StoreError:
    return StoreError(f"{label} is not of store format {FORMAT}. Serve it once, to migrate it.")


def damaged(label: str, problem: object) -> DamageError:
    fix = "Run `lastlook audit` on it, and restore a backup"
    return DamageError(f"{label} is damaged: {problem}. {fix}.")
