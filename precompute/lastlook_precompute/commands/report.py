"""`lastlook report`"""

from pathlib import Path

import click


@click.command("report")
@click.argument("config", type=Path)
@click.option("--out", required=True, type=Path, metavar="FILE.html", help="The page to write.")
def command(config: Path, out: Path) -> None:
    """Draw a pair or a portfolio on one page."""
    from lastlook.text.progress import working
    from lastlook_precompute.figures.report import report

    with working(f"Drawing {config.name}"):
        report(config, out)
    click.echo(f"Wrote {out}")
