import tempfile
from pathlib import Path

import click

from lastlook_service.commands.serve import port_option


@click.command("demo")
@port_option
def command(port: int) -> None:
    """Solve the example models, serve them, and print requests to try."""
    import lastlook
    from lastlook.config_file import EXAMPLES, load_config
    from lastlook_service.server import Settings, serve

    with tempfile.TemporaryDirectory(prefix="lastlook-demo-") as folder:
        for path in sorted(EXAMPLES.glob("*.toml")):
            click.echo(f"Solving {path.stem}...", err=True)
            table = lastlook.solve(load_config(path))
            table.save(Path(folder, table.file_name))
        serve(Settings(Path(folder), port=port))
