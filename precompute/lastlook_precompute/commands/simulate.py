"""`lastlook simulate`: Monte Carlo of a table."""

from pathlib import Path
from typing import Any

import click


@click.command("simulate")
@click.argument("table_file", metavar="TABLE", type=click.Path(path_type=Path))
@click.option(
    "--paths",
    type=int,
    help="Paths to draw.  [default: 50000; 2000 for a portfolio; 1 with --logs]",
)
@click.option("--hours", default=2.4, help="The length of each path.")
@click.option("--warmup-hours", default=0.0, help="Hours to run first, without counting them.")
@click.option("--seed", default=0, help="The same seed gives the same result.")
@click.option(
    "--logs",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write the first path as quotes.csv, requests.csv and ticks.csv.",
)
@click.option("--tick-every-ms", default=1000.0, help="The longest wait between logged ticks.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    table_file: Path, paths: int | None, logs: Path | None, as_json: bool, **terms: Any
) -> None:
    """Trade on a solved pair or portfolio, with simulated prices and clients."""
    from lastlook.tables.group import load_any_table
    from lastlook.text.progress import progress_bar
    from lastlook_precompute.simulate import simulate

    table = load_any_table(table_file)
    if paths is None:
        paths = 1 if logs else 2000 if table.tables[0].shared_risk else 50_000
    with progress_bar("Simulating") as progress:
        result = simulate(table, paths=paths, logs=logs, progress=progress, **terms)
    click.echo(result.printed(as_json))
    if logs and not as_json:
        click.echo(f"Wrote quotes.csv, requests.csv and ticks.csv in {logs}")
