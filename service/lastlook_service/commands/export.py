"""`lastlook export`"""

import io
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TextIO

import click

from lastlook.errors import LastlookError
from lastlook.text.files import atomic_write, check_replaceable, replacing_own, would_replace
from lastlook_service.commands.archive import archive_option

if TYPE_CHECKING:
    from lastlook_service.books.search import EntryFilter

_LOGS = ("requests.csv", "quotes.csv", "adjustments.csv")


@click.command("export")
@click.argument("source", metavar="TABLE|STORE", envvar="LASTLOOK_STORE")
@click.option("--out", type=Path, metavar="FILE", help="Write here instead of to stdout.")
@click.option(
    "--logs",
    type=Path,
    metavar="DIR",
    help="Write a book's requests, quotes and adjustments here, for `pnl` and `calibrate`.",
)
@click.option("--book", metavar="MODEL", help="The book for --logs, if the store has several.")
@click.option("--client", metavar="NAME", help="Only this client's entries.")
@click.option("--request-id", metavar="ID", help="Only the entries with this request_id.")
@click.option("--from", "start", metavar="TIME", help="Only entries from this time or date on.")
@click.option("--to", "end", metavar="TIME", help="Only entries before this time. Times are UTC.")
@archive_option
def command(
    source: str,
    out: Path | None,
    logs: Path | None,
    book: str | None,
    archives: Sequence[Path],
    **filters: str | None,
) -> None:
    """Write a table's cells, or a store's journal, as CSV. Name a store by file or Redis URL."""
    import asyncio

    from lastlook.tables.export import write_table
    from lastlook.tables.table import Table
    from lastlook_service.books.search import EVERYTHING, EntryFilter
    from lastlook_service.books.stores.location import is_store
    from lastlook_service.books.stores.sqlite_lock import files_of

    wanted = EntryFilter.parse(**filters)
    if would_replace(out, files_of(Path(source).resolve())):
        raise LastlookError(f"--out {out} would replace what is being exported. Name a CSV file.")
    if out and out.is_file() and (is_store(str(out.resolve())) or out.suffix in (".npz", ".gz")):
        raise LastlookError(
            f"--out {out} would replace a store, table or archive. Name a CSV file."
        )
    if book and not logs:
        raise LastlookError("--book picks the book for --logs. Give --logs DIR too.")
    if logs and (out or wanted.client or wanted.request_id):
        raise LastlookError(
            "--logs writes a whole book to its own files. Leave out --out, --client and "
            "--request-id; `lastlook clients --client NAME` picks a client from the logs."
        )
    if logs and not is_store(source):
        raise LastlookError(f"{source} is no store. Give --logs the --store of `lastlook serve`.")
    if is_store(source):
        asyncio.run(_export_store(source, archives, wanted, out, logs, book))
    elif wanted != EVERYTHING or archives:
        raise LastlookError(f"{source} is a table, and the filters are for a store's journal.")
    else:
        table = Table.load(source)
        with _output(out) as file:
            write_table(table, file)


async def _export_store(
    location: str,
    archives: Sequence[Path],
    wanted: "EntryFilter",
    out: Path | None,
    folder: Path | None,
    book: str | None,
) -> None:
    from lastlook_service.books.archive_files import WithArchives
    from lastlook_service.books.export import checked_heads, write_journals
    from lastlook_service.books.export_logs import write_logs
    from lastlook_service.books.history import BookHistory
    from lastlook_service.books.stores.location import reading

    async with reading(location) as store:
        if folder is None:
            with _output(out) as file:
                await write_journals(WithArchives(store, archives), file, wanted)
            return
        check_replaceable(folder, _LOGS, "export")
        await checked_heads(store)
        history = await BookHistory.of(WithArchives(store, archives), book, wanted)
        with replacing_own(folder, _LOGS, "export", is_private=True) as files, ExitStack() as stack:
            texts = (stack.enter_context(_as_text(file)) for file in files)
            written = await write_logs(history, *texts)
    where = click.format_filename(folder)
    click.echo(f"Wrote {', '.join(_LOGS)} in {where}: {written:,} requests of {history.book}.")


@contextmanager
def _output(path: Path | None) -> Iterator[TextIO]:
    """Whole or not at all, even on stdout, since a pipe's reader may never see the exit code."""
    with atomic_write(path, is_private=True) if path else tempfile.TemporaryFile() as binary:
        with _as_text(binary) as text:
            yield text
        if path is None:
            binary.seek(0)
            shutil.copyfileobj(binary, sys.stdout.buffer)


@contextmanager
def _as_text(binary: BinaryIO) -> Iterator[TextIO]:
    """UTF-8 whatever the locale, with the CSV's own line ends."""
    text = io.TextIOWrapper(binary, encoding="utf-8", newline="")
    try:
        yield text
    finally:
        text.detach()
