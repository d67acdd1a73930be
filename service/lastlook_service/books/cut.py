"""What a store keeps of the entries that `lastlook archive` has moved out of a book's journal.

The cut is the book's state after its last archived entry. That entry's line stays in the journal,
to anchor the chain of hashes. Recent ones also stay in compressed segments, to answer retries.
"""

import gzip
import zlib
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache

import msgspec

from lastlook_service.books.bodies import Time
from lastlook_service.books.journal import hash_of, line_hash
from lastlook_service.books.state import NEW_BOOK, BookHead, Score
from lastlook_service.books.stores.store import DamageError, Reader, damaged

KEY_LIFE = timedelta(days=7)  # an archived entry answers its retries until it is this old


class Segment(msgspec.Struct, frozen=True, array_like=True):
    first: int
    last: int
    time: Time  # of its last entry


class Cut(msgspec.Struct):
    head: BookHead = NEW_BOOK
    scores: dict[str, Score] = {}
    origin: str = ""  # the hash of entry 1, which tells this book's files from another store's
    recent: list[Segment] = []
    tables: list[str] = []  # the versions that are archived, but still in the store too
    hash: str = ""


def cut_name(book: str) -> str:
    return f"/cut/{book}"


def segment_name(book: str, segment: Segment) -> str:
    return f"/segment/{book}/{segment.first}"


async def cut_of(store: Reader, book: str) -> Cut:
    if (content := await store.blob(cut_name(book))) is None:
        return Cut()
    if line_hash(content, "") == hash_of(content):
        with suppress(ValueError):
            return msgspec.json.decode(content, type=Cut)
    raise damaged(store.label, f"the state at which {book} was archived cannot be read")


async def segment_lines(store: Reader, book: str, segment: Segment) -> list[bytes]:
    lines = unpacked(await store.blob(segment_name(book, segment)) or b"")
    if len(lines) != segment.last - segment.first + 1:
        raise damaged(store.label, f"{book}'s copy of entry {segment.first} cannot be read")
    return lines


async def missing(store: Reader, book: str, sequence: int) -> DamageError:
    """The error for an entry that is not in the journal."""
    if sequence >= (head := (await cut_of(store, book)).head).sequence:
        return damaged(store.label, f"{book.lstrip('/')}, entry {sequence} is missing")
    return DamageError(
        f"{book}, entry {sequence} has been archived, like all up to {head.time.isoformat()}. Give "
        "--archive for each folder of its files, or export a later time with --from."
    )


def packed(lines: list[bytes]) -> bytes:
    return gzip.compress(b"\n".join([*lines, b""]), compresslevel=6, mtime=0)


@lru_cache(maxsize=1)  # retries come in runs
def unpacked(content: bytes) -> list[bytes]:
    """No lines, if it is damaged."""
    try:
        return gzip.decompress(content).split(b"\n")[:-1]
    except (OSError, EOFError, zlib.error):
        return []
