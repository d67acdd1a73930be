from pathlib import Path
from typing import Any

import click

port_option = click.option(
    "--port", type=click.IntRange(0, 65535), default=8000, help="TCP port; 0 takes a free one."
)


@click.command("serve")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--host", default="127.0.0.1", help="Address to listen on.")
@port_option
@click.option(
    "--uds", type=click.Path(path_type=Path), help="Listen on this Unix socket instead of a port."
)
@click.option("--workers", type=click.IntRange(1, 64), default=1, help="Processes that answer.")
@click.option("--no-auth", is_flag=True, help="Allow a --host beyond loopback without a token.")
@click.option(
    "--tokens",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Accept the named tokens in this file, and reload it when it changes.",
)
@click.option(
    "--store",
    metavar="PATH|URL",
    envvar="LASTLOOK_STORE",
    show_envvar=True,
    help="Keep books in this SQLite file, in redis://HOST:PORT, or in "
    "redis+sentinel://HOST:PORT,…/SERVICE.",
)
@click.option(
    "--fsync/--no-fsync",
    default=True,
    help="Sync a store in a file before each answer, so that it survives a power cut.",
)
@click.option(
    "--replicas",
    type=click.IntRange(0, 64),
    metavar="N",
    show_default="all that it has",
    help="Answer a trade only once N replicas of Redis hold it.",
)
@click.option("--unsafe-store", is_flag=True, help="Allow a Redis that may lose answered trades.")
def command(fsync: bool, replicas: int | None, unsafe_store: bool, **settings: Any) -> None:
    """Serve every table in DIR over HTTP, and reload them as they change.

    With --tokens, or with LASTLOOK_TOKEN set, callers must send a bearer token.
    """
    source = click.get_current_context().get_parameter_source
    typed, store = click.core.ParameterSource.COMMANDLINE, settings["store"]
    if settings["uds"] and typed in (source("host"), source("port")):
        raise click.UsageError("--uds replaces --host and --port. Give one or the other.")
    if store == "" or (not store and (replicas or unsafe_store or source("fsync") == typed)):
        raise click.UsageError("--store must name a file, such as books.db, or a Redis URL.")

    from lastlook_service.books.stores.store import StoreOptions
    from lastlook_service.server import Settings, serve

    serve(Settings(**settings, store_options=StoreOptions(fsync, replicas, unsafe_store)))
