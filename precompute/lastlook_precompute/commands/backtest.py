"""`lastlook backtest`: a table and its rivals on real ticks."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lastlook_precompute.commands.log_options import log_options

if TYPE_CHECKING:
    from lastlook_precompute.logs import ReadOptions


@click.command("backtest")
@click.argument("table_file", metavar="TABLE", type=click.Path(path_type=Path))
@click.option(
    "--ticks",
    "ticks_file",
    required=True,
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="CSV of time, bid, ask or of time, mid; plain, zipped or gzipped.",
)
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
    ticks_file: Path,
    options: "ReadOptions",
    runs: int,
    seed: int,
    fixed_tolerance_bp: float | None,
    as_json: bool,
    out: Path | None,
) -> None:
    """Replay real ticks with simulated clients, beside firm quotes and a fixed tolerance."""
    import msgspec

    from lastlook.errors import LastlookError
    from lastlook.files import atomic_write
    from lastlook.progress import progress_bar
    from lastlook.table import Table
    from lastlook_precompute.backtest import backtest
    from lastlook_precompute.backtest.describe import describe
    from lastlook_precompute.logs import read_ticks

    if out and out.resolve() in (table_file.resolve(), ticks_file.resolve()):
        raise LastlookError(f"--out would overwrite the input {out}. Name another file.")
    table = Table.load(table_file)
    with progress_bar("Replaying") as progress:
        result = backtest(
            table,
            read_ticks(ticks_file, options),
            runs=runs,
            seed=seed,
            fixed_tolerance_bp=fixed_tolerance_bp,
            progress=progress,
        )
    if as_json:
        click.echo(msgspec.json.encode(result.figures).decode())
    else:
        for block in describe(result.figures):
            click.echo(block if isinstance(block, str) else _tabulate(block))
    if out:
        from lastlook_precompute.backtest.page import render

        page = render(result)
        with atomic_write(out) as file:
            file.write(page)
        click.echo(f"Wrote {out}", err=as_json)


def _tabulate(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
    return "\n" + "".join(f"  {line}\n" for line in lines)
