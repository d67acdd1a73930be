"""A store's journals as CSV: one row an entry, book by book."""

import csv
from typing import TextIO

import msgspec

from lastlook.export import as_text
from lastlook_service.books.journal import decode_entry
from lastlook_service.books.stores.store import Reader, damaged, pages

COLUMNS = (
    *("book", "sequence", "time", "kind", "client", "request_id"),
    *("side", "size", "price", "mid", "quote_age_ms", "volatility_bp", "quantity", "note"),
    *("inventory_before", "score_before", "accepted", "reason", "fill_price", "slippage_bp"),
    *("tolerance_bp", "improvement_bp", "inventory", "score", "version", "hash"),
    "tier",  # last, since programs may read the others by their place
)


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
