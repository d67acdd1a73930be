"""`lastlook export`"""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click

from lastlook.errors import LastlookError
from lastlook.files import atomic_write

if TYPE_CHECKING:
    from lastlook_service.books.search import Filter


@click.command("export")
@click.argument("source", metavar="TABLE|STORE", envvar="LASTLOOK_STORE")
@click.option("--out", type=Path, metavar="FILE", help="Write here instead of to stdout.")
@click.option("--client", metavar="NAME", help="Only this client's entries.")
@click.option("--request-id", metavar="ID", help="Only the entries with this request_id.")
@click.option("--from", "start", metavar="TIME", help="Only entries from this time or date on.")
@click.option("--to", "end", metavar="TIME", help="Only entries before this time. Times are UTC.")
def command(source: str, out: Path | None, **filters: str | None) -> None:
    """Write a table's cells, or a store's journal, as CSV. Name a store by file or Redis URL."""
    import asyncio

    from lastlook.export import write_table
    from lastlook.table import Table
    from lastlook_service.books.search import EVERYTHING, Filter
    from lastlook_service.books.stores.location import is_store

    wanted = Filter.parse(**filters)
    if out and out.exists() and Path(source).exists() and out.samefile(source):
        raise LastlookError(f"--out {out} would replace what is being exported. Name a CSV file.")
    if is_store(source):
        asyncio.run(_export_store(source, out, wanted))
    elif wanted != EVERYTHING:
        raise LastlookError(f"{source} is a table, and the filters are for a store's journal.")
    else:
        table = Table.load(source)
        with _output(out) as file:
            write_table(table, file)


async def _export_store(location: str, out: Path | None, wanted: "Filter") -> None:
    from lastlook_service.books.export import write_journals
    from lastlook_service.books.stores.location import reading

    async with reading(location) as store:
        with _output(out) as file:
            await write_journals(store, file, wanted)


@contextmanager
def _output(path: Path | None) -> Iterator[TextIO]:
    """UTF-8 whatever the locale, with the CSV's own line ends."""
    with atomic_write(path) if path else nullcontext(sys.stdout.buffer) as binary:
        text = io.TextIOWrapper(binary, encoding="utf-8", newline="")
        try:
            yield text
        finally:
            text.detach()
