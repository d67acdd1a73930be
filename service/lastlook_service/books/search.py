"""Finding entries in a journal, and the tables that decided them."""

import asyncio
import re
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from lastlook.config.model import model_key
from lastlook.errors import RequestError, TableError
from lastlook.tables.table import Table
from lastlook_service.books.cut import Segment, cut_of, missing, segment_lines
from lastlook_service.books.journal import (
    CONTROLS_BOOK,
    JournalEntry,
    decode_entry,
    fingerprint,
    hash_of,
    key_of,
    line_hash,
)
from lastlook_service.books.stores.store import PAGE_ENTRIES, Reader, damaged

_KEYS_AT_ONCE = 500


class EntryFilter(NamedTuple):
    """Which entries are wanted. Times are the journal's, from `start` up to but not at `end`."""

    client: str | None = None
    request_id: str | None = None
    start: datetime | None = None
    end: datetime | None = None

    @staticmethod
    def parse(
        client: str | None, request_id: str | None, start: str | None, end: str | None
    ) -> "EntryFilter":
        """From the text of a query or a command line."""
        for field, name in (("client", client), ("request_id", request_id)):
            if name is not None and name.encode(errors="replace").decode() != name:
                raise RequestError(field, "must be valid Unicode. Use a UTF-8 terminal")
        since = None if start is None else parse_time("from", start)
        wanted = EntryFilter(
            client, request_id, since, None if end is None else parse_time("to", end)
        )
        if wanted.start and wanted.end and wanted.end < wanted.start:
            raise RequestError("to", "is before `from`. Give the earlier time as `from`")
        return wanted

    def matches(self, entry: JournalEntry) -> bool:
        return (
            self.client in (None, getattr(entry, "client", None))
            and self.request_id in (None, entry.request_id)
            and (self.start is None or self.start <= entry.time)
            and (self.end is None or entry.time < self.end)
        )


EVERYTHING = EntryFilter()


class Index(NamedTuple):
    """A way to find a book's entries by key, up to the sequence `last`."""

    last: int
    clients: Iterable[str]
    find: Callable[[list[int]], Awaitable[dict[int, int]]]


async def entries(
    store: Reader,
    book: str,
    last: int,
    wanted: EntryFilter = EVERYTHING,
    after: int = 0,
    index: Index | None = None,
) -> AsyncGenerator[JournalEntry, None]:
    """The wanted entries past `after` and up to `last`, in order."""
    if index and wanted.request_id is not None:
        for sequence in await _by_key(index, book, wanted.client, wanted.request_id):
            if after < sequence <= min(last, index.last):
                async for (line,) in checked_pages(store, book, sequence, sequence - 1):
                    if wanted.matches(entry := decoded(store, book, sequence, line)):
                        yield entry
        after = max(after, index.last)
    if book != CONTROLS_BOOK:  # whose times need not be in order
        if wanted.start:
            after = await last_before(store, book, wanted.start, after, last)
        if wanted.end:
            last = await last_before(store, book, wanted.end, after, last)
    # Looking for a name in a line is far quicker than decoding the line.
    name = wanted.request_id or wanted.client
    needle = msgspec.json.encode(name) if name else b""
    async for page in checked_pages(store, book, last, after):
        for sequence, line in enumerate(page, after + 1):
            if needle in line and wanted.matches(entry := decoded(store, book, sequence, line)):
                yield entry
        after += len(page)


async def pages(store: Reader, book: str, last: int, after: int = 0) -> AsyncIterator[list[bytes]]:
    """A journal's lines past `after` and up to `last`, in reads too short to hold up a writer."""
    while after < last:
        if not (page := await store.lines(book, after, min(PAGE_ENTRIES, last - after))):
            raise await missing(store, book, after + 1)
        after += len(page)
        yield page
        await asyncio.sleep(0)  # lets trades and Ctrl-C in, since SQLite's reads never wait


async def checked_pages(
    store: Reader, book: str, last: int, after: int
) -> AsyncIterator[list[bytes]]:
    """`pages`, in which each line's hash follows from the line before."""
    previous = ""
    if 0 < after <= last:
        async for (line,) in pages(store, book, after, after - 1):
            previous = hash_of(line)
    async for page in pages(store, book, last, after):
        for sequence, line in enumerate(page, after + 1):
            if (previous := line_hash(line, previous)) != hash_of(line):
                decoded(store, book, sequence, line)
                raise damaged(store.label, f"{book.lstrip('/')}, entry {sequence} was altered")
        after += len(page)
        yield page


async def entry_for_retry(store: Reader, book: str, sequence: int) -> JournalEntry | None:
    """The entry to which a key leads, or None if that has been archived and its key has expired."""
    if not (lines := await store.lines(book, sequence - 1, 1)):
        cut = await cut_of(store, book)
        if segment := next((s for s in cut.recent if s.first <= sequence <= s.last), None):
            lines = [(await segment_lines(store, book, segment))[sequence - segment.first]]
        elif sequence < cut.head.sequence:
            return None
    return decoded(store, book, sequence, b"".join(lines))


async def segment_keys(store: Reader, book: str, segment: Segment) -> dict[int, int]:
    lines = enumerate(await segment_lines(store, book, segment), segment.first)
    return {key_of(book, decoded(store, book, at, line)): at for at, line in lines}


async def stored_table(store: Reader, book: str, version: str) -> Table:
    """The table that decided a book's entries of this version. Raises `TableError`."""
    source = f"its table {version!r}"
    if (content := await store.blob(version)) is None:
        raise TableError(f"{source} is not in the store")
    table = Table.from_bytes(content, source)
    if (table.version, model_key(table.config.name)) != (version, book):
        raise TableError(f"{source} is {table.config.name} {table.version} in the store")
    return table


async def _by_key(index: Index, book: str, client: str | None, request_id: str) -> list[int]:
    """Without a client, it tries the id under each: a book has far fewer clients than entries."""
    clients, found = ["", *(index.clients if client is None else [client])], set[int]()
    for start in range(0, len(clients), _KEYS_AT_ONCE):
        names = clients[start : start + _KEYS_AT_ONCE]
        found.update((await index.find([fingerprint(book, n, request_id) for n in names])).values())
        await asyncio.sleep(0)  # lets trades in
    return sorted(found)


async def last_before(store: Reader, book: str, time: datetime, low: int, high: int) -> int:
    """By bisection: the last sequence in (low, high] whose time is before `time`, or `low`.

    An entry that is not there counts as before, since it may be archived.
    """
    while low < high:
        middle = (low + high + 1) // 2
        lines = await store.lines(book, middle - 1, 1)
        if not lines or decoded(store, book, middle, lines[0]).time < time:
            low = middle
        else:
            high = middle - 1
    return low


def decoded(store: Reader, book: str, sequence: int, line: bytes) -> JournalEntry:
    if entry := decode_entry(book, line):
        return entry
    raise damaged(store.label, f"{book.lstrip('/')}, entry {sequence} cannot be read")


def parse_time(field: str, text: str) -> datetime:
    # In a URL, the + of an offset arrives as a space unless it was escaped.
    mended = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text.strip().upper())
    try:
        time = datetime.fromisoformat(mended)
    except ValueError:
        problem = f"cannot be {text[:40]!r}. Give a time such as 2026-03-02T14:30:00Z, or a date"
        raise RequestError(field, problem) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)
