"""`lastlook backtest`: a table and its rivals on a file of ticks."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lastlook_precompute.commands.log_options import LogCommand, log_flag, log_options

if TYPE_CHECKING:
    from lastlook_precompute.logs import ReadOptions


@click.command("backtest", cls=LogCommand)
@click.argument("table_file", metavar="TABLE", type=click.Path(path_type=Path))
@log_flag("--ticks", "A file or folder of time, bid, ask or of time, mid. May be repeated.")
@log_options
@click.option("--runs", default=8, help="Draws of the clients. More narrow the error bars.")
@click.option("--seed", default=0, help="The same seed gives the same result.")
@click.option(
    "--fixed-tolerance-bp",
    type=float,
    help="Compare with this fixed tolerance.  [default: the model's best]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--out", metavar="FILE.html", type=click.Path(path_type=Path), help="Draw the day in one page."
)
def command(
    table_file: Path,
    ticks: tuple[Path, ...],
    options: "ReadOptions",
    runs: int,
    seed: int,
    fixed_tolerance_bp: float | None,
    as_json: bool,
    out: Path | None,
) -> None:
    """Replay ticks with simulated clients, beside firm quotes and a fixed tolerance."""
    import msgspec

    from lastlook.progress import progress_bar
    from lastlook_precompute.backtest import backtest

    with progress_bar("Replaying") as progress:
        result = backtest(
            table_file,
            ticks,
            runs=runs,
            seed=seed,
            fixed_tolerance_bp=fixed_tolerance_bp,
            out=out,
            progress=progress,
            **vars(options),
        )
    click.echo(msgspec.json.encode(result.figures).decode() if as_json else result)
    if out:
        click.echo(f"Wrote {out}", err=as_json)
