"""A store's journals as CSV: one row an entry, book by book."""

import csv
from typing import TextIO

import msgspec

from lastlook.export import as_text
from lastlook_service.books.journal import KINDS, added_in, decode_entry
from lastlook_service.books.stores.store import Reader, damaged, pages


def _columns() -> list[str]:
    """The fields of every kind of entry. Newer ones come last, since programs read by position."""
    names: list[str] = []
    formats: dict[str, int] = {}
    for kind in KINDS:
        place = len(names)
        for name, store_format in reversed(added_in(kind).items()):
            if name in names:
                place = names.index(name)
            else:  # put it before the field that follows it in this kind
                names.insert(place, name)
                formats[name] = store_format
    names.sort(key=formats.__getitem__)
    names.insert(names.index("time") + 1, "kind")
    return ["book", *names]


COLUMNS = _columns()


async def write_journals(store: Reader, file: TextIO) -> None:
    writer = csv.writer(file)
    writer.writerow(COLUMNS)
    for book in await store.books():
        last = (await store.snapshot(book)).last_entry
        async for page in pages(store, book, last):
            for sequence, line in page:
                try:
                    entry = decode_entry(line)
                except ValueError:
                    raise damaged(store.label, f"{book}, entry {sequence} cannot be read") from None
                cells = msgspec.to_builtins(entry) | {"book": book}
                cells["time"] = entry.time.isoformat(timespec="microseconds")
                writer.writerow([_cell(cells.get(column)) for column in COLUMNS])


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    return as_text(value) if isinstance(value, str) else value
