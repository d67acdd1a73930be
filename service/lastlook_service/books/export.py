"""A store's journals as CSV: one row an entry, book by book."""

import csv
from datetime import datetime
from typing import TextIO

import msgspec
from msgspec.structs import asdict

from lastlook.text.tabular import as_text
from lastlook_service.books.journal import CONTROLS_BOOK, KINDS, added_in
from lastlook_service.books.search import EVERYTHING, EntryFilter, entries
from lastlook_service.books.stores.store import Reader


def _columns() -> list[str]:
    """The fields of every kind of entry. Newer ones come last, since programs read by position."""
    names: list[str] = []
    formats: dict[str, int] = {}
    for kind in KINDS:
        place = len(names)
        for name, store_format in reversed(added_in(kind).items()):
            if name not in names:  # put it before the field that follows it in this kind
                names.insert(place, name)
                formats[name] = store_format
            elif store_format == formats[name]:  # a field that this kind gained later is no guide
                place = names.index(name)
    names.sort(key=formats.__getitem__)
    names.insert(names.index("time") + 1, "kind")
    return ["book", *names]


COLUMNS = _columns()


async def write_journals(store: Reader, file: TextIO, wanted: EntryFilter = EVERYTHING) -> None:
    """The controls come last, and their `book` is empty."""
    writer = csv.writer(file)
    writer.writerow(COLUMNS)
    for book in (*await store.books(), CONTROLS_BOOK):
        async for entry in entries(store, book, wanted):
            cells = asdict(entry)
            cells["kind"] = entry.__struct_config__.tag
            cells["book"] = None if book == CONTROLS_BOOK else book
            writer.writerow([_cell(cells.get(column)) for column in COLUMNS])


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, dict | list):
        return msgspec.json.encode(value).decode()
    return as_text(value) if isinstance(value, str) else value
