"""`lastlook report`"""

from pathlib import Path

import click


@click.command("report")
@click.argument("config", type=Path)
@click.option("--out", required=True, type=Path, metavar="FILE.html", help="The page to write.")
def command(config: Path, out: Path) -> None:
    """Draw a model under each protocol, on one page."""
    from lastlook.config_file import load_config
    from lastlook.files import atomic_write
    from lastlook.progress import working

    model = load_config(config)
    if out.exists() and out.samefile(config):
        raise click.BadParameter("is the config itself. Name a new file.", param_hint="--out")

    from lastlook_precompute.figures.report import report

    with atomic_write(out) as file, working(f"Drawing {model.name}"):
        file.write(report(model))
    click.echo(f"Wrote {out}")
