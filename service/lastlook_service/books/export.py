"""A store's journals as CSV: one row an entry, book by book."""

import csv
from datetime import datetime
from typing import TextIO, get_args

import msgspec
from msgspec.structs import astuple

from lastlook.text.tabular import as_text
from lastlook_service.books.bodies import TradeRequest
from lastlook_service.books.checkpoint import sequences_in, state_in
from lastlook_service.books.cut import cut_of
from lastlook_service.books.journal import CONTROLS_BOOK, JournalEntry, hash_of
from lastlook_service.books.search import EVERYTHING, EntryFilter, Index, entries
from lastlook_service.books.state import DeskState
from lastlook_service.books.stores.store import NO_HEAD, JournalHead, Reader, damaged

_KINDS = TradeRequest, *get_args(JournalEntry)
_FIELDS = (name for kind in _KINDS for name in kind.__struct_encode_fields__)
COLUMNS = list(
    dict.fromkeys(("book", "sequence", "time", "kind", "client", "request_id", *_FIELDS))
)
_PLACES = {kind: [*map(COLUMNS.index, kind.__struct_encode_fields__)] for kind in _KINDS}
_KIND = COLUMNS.index("kind")
_EMPTY_ROW: list[object] = [None] * len(COLUMNS)


async def write_journals(store: Reader, file: TextIO, wanted: EntryFilter = EVERYTHING) -> None:
    """The controls come last, and their `book` is empty."""
    writer = csv.writer(file)
    writer.writerow(COLUMNS)
    indexed, heads = state_in(await store.checkpoint()) or DeskState(), await checked_heads(store)
    for book in sorted(heads, key=lambda name: (name == CONTROLS_BOOK, name)):
        # The index forgets archived keys.
        last = 0 if (await cut_of(store, book)).origin else indexed.head(book).sequence
        index = Index(last, indexed.scores[book], store.find) if last else None
        name = None if book == CONTROLS_BOOK else as_text(book)
        async for entry in entries(store, book, heads[book].sequence, wanted, index=index):
            row = _EMPTY_ROW.copy()
            for place, value in zip(_PLACES[type(entry)], astuple(entry), strict=True):
                if value is not None:
                    row[place] = value if type(value) is float else _cell(value)
            row[0], row[_KIND] = name, entry.__struct_config__.tag
            writer.writerow(row)


async def checked_heads(store: Reader) -> dict[str, JournalHead]:
    """Refuses a store in which a journal does not end at its head, or has lost its end."""
    saved = sequences_in((await store.checkpoint()).mark)
    heads = await store.heads()
    for book in sorted({*heads, *saved}):
        head, name = heads.get(book, NO_HEAD), book.lstrip("/")
        last = await store.lines(book, max(head.sequence - 1, 0), 2)
        if head.sequence < saved.get(book, 0) or (head.sequence and not last):
            gone = max(head.sequence, saved.get(book, 0))
            raise damaged(store.label, f"{name}, entry {gone} is missing")
        is_level = [*map(hash_of, last)] == [head.hash] * bool(head.sequence)
        if not is_level and (await store.heads()).get(book, NO_HEAD) == head:  # or it has moved on
            raise damaged(store.label, f"the journal of {name} does not end at its head")
    return heads


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, dict | list | msgspec.Struct):
        return msgspec.json.encode(value).decode()
    return as_text(value) if isinstance(value, str) else value
