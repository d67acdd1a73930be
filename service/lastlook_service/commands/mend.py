"""`lastlook mend`"""

from pathlib import Path

import click

from lastlook.errors import LastlookError


@click.command("mend")
@click.argument("store", envvar="LASTLOOK_STORE")
@click.option("--tables", type=Path, metavar="DIR", help="Where to find a table that was lost.")
def command(store: str, tables: Path | None) -> None:
    """Rebuild from the journal what Redis has evicted from the books in STORE, a Redis URL.

    Servers may keep running. A book that is whole is left as it is.
    """
    import asyncio

    from lastlook_service.books.stores.location import is_url

    if not is_url(store):
        raise LastlookError(
            "only Redis evicts parts of a book. If `lastlook audit` finds a file damaged, restore "
            "a backup."
        )
    asyncio.run(_mend(store, tables))


async def _mend(url: str, folder: Path | None) -> None:
    from contextlib import aclosing

    from lastlook_service.books.journal import CONTROLS_BOOK
    from lastlook_service.books.stores.redis_mend import RedisMender
    from lastlook_service.books.stores.store import DamageError
    from lastlook_service.tables.registry import Registry

    models = Registry(folder).models if folder else []
    tables = {model.policy.version: model.policy.table for model in models}
    failures = []
    async with aclosing(RedisMender(url)) as store:
        await store.check_format()
        for book in (CONTROLS_BOOK, *await store.books()):
            try:
                done = await store.mend(book, tables)
            except DamageError as error:  # the other books may still be mended
                failures.append(str(error))
            else:
                click.echo(f"{book.lstrip('/')}: {'; '.join(done) or 'nothing is missing'}")
    if failures:
        raise LastlookError("\n".join(failures))
