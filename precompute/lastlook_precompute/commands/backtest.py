"""`lastlook backtest`: a table and its rivals on a file of ticks."""

from pathlib import Path
from typing import Any

import click

from lastlook_precompute.commands.log_options import LogCommand, log_flag, log_options


def _numbers(
    _context: click.Context, _flag: click.Parameter, text: str | None
) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter("must be a number, or several with commas between.") from None


@click.command("backtest", cls=LogCommand)
@click.argument("table_file", metavar="TABLE", type=click.Path(path_type=Path))
@log_flag("--ticks", "A file or folder of time, bid, ask or of time, mid. May be repeated.")
@log_options
@click.option("--runs", default=8, help="Draws of the clients. More narrow the error bars.")
@click.option("--seed", default=0, help="The same seed gives the same result.")
@click.option("--fixed-tolerance-bp", type=float, help="Also compare with this fixed tolerance.")
@click.option(
    "--plain-spread-bp",
    metavar="BP[,BP…]",
    callback=_numbers,
    help="The plain rule's spread, or one for each size.  [default: tuned]",
)
@click.option(
    "--plain-skew-bp", type=float, help="Its skew for each million of inventory.  [default: tuned]"
)
@click.option("--plain-tolerance-bp", type=float, help="Its tolerance.  [default: tuned]")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--out", metavar="FILE.html", type=click.Path(path_type=Path), help="Draw the day in one page."
)
def command(
    table_file: Path, ticks: tuple[Path, ...], as_json: bool, out: Path | None, **terms: Any
) -> None:
    """Replay ticks with simulated clients, for a table's reject rate and risk."""
    from lastlook.text.progress import progress_bar
    from lastlook_precompute.backtest import backtest

    with progress_bar("Replaying") as progress:
        result = backtest(table_file, ticks, out=out, progress=progress, **terms)
    click.echo(result.printed(as_json))
    if out:
        click.echo(f"Wrote {out}", err=as_json)
