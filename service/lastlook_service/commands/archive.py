"""`lastlook archive`"""

from datetime import datetime
from pathlib import Path
from typing import cast

import click

archive_option = click.option(
    "--archive",
    "archives",
    metavar="DIR",
    multiple=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Also read the entries that `lastlook archive` moved here. It may be repeated.",
)


@click.command("archive")
@click.argument("store", envvar="LASTLOOK_STORE")
@click.option(
    "--before", required=True, metavar="DATE", help="A date or a time, in UTC by default."
)
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the files. It may hold earlier ones.",
)
def command(store: str, before: str, out: Path) -> None:
    """Move the older entries of STORE, a path or a Redis URL, to compressed files.

    Servers may be running meanwhile. If it is stopped, run it again.
    """
    import asyncio

    from lastlook_service.books.search import parse_time

    asyncio.run(_archive(store, parse_time("--before", before), out))


async def _archive(location: str, before: datetime, folder: Path) -> None:
    from lastlook.text.progress import working
    from lastlook_service.books.archive import BookArchiver
    from lastlook_service.books.export import checked_heads
    from lastlook_service.books.journal import CONTROLS_BOOK
    from lastlook_service.books.stores.location import reading
    from lastlook_service.books.stores.store import Trimmer

    async with reading(location, to_trim=True) as store:
        heads = await checked_heads(store)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        books = sorted(heads.keys() - {CONTROLS_BOOK})
        for book in books:
            last = heads[book].sequence
            with working(f"Archiving {book}"):
                moved = await BookArchiver(cast(Trimmer, store), book, folder).archive(before, last)
            click.echo(f"{book}: moved {moved:,} entries to {click.format_filename(folder)}.")
        if not books:
            click.echo(f"{store.label} has no entries yet.")
