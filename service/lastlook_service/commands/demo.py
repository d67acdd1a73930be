import tempfile
from pathlib import Path

import click

from lastlook_service.commands.serve import port_option


@click.command("demo")
@port_option
def command(port: int) -> None:
    """Solve the examples, serve them with a temporary store, and print requests to try."""
    import asyncio

    import lastlook
    from lastlook.config.file import EXAMPLE_PORTFOLIO, EXAMPLES
    from lastlook_service.demo_books import fill_books
    from lastlook_service.server import Settings, serve

    with tempfile.TemporaryDirectory(prefix="lastlook-demo-") as folder:
        tables, store = Path(folder, "tables"), str(Path(folder, "books.db"))
        for path in (*sorted(EXAMPLES.glob("*.toml")), EXAMPLE_PORTFOLIO):
            click.echo(f"Solving {path.stem}...", err=True)
            table = lastlook.solve(path)
            table.save(tables / table.file_name)
        asyncio.run(fill_books(tables, store))
        serve(Settings(tables, port=port, store=store))
