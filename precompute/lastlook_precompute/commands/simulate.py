"""`lastlook simulate`: Monte Carlo of a table."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from lastlook.table import Table
    from lastlook_precompute.simulate import Simulation

_JSON_KEYS = (
    "value_mean",
    "value_stderr",
    "reject_rate",
    "reject_rate_stderr",
    "score_mean",
    "requests",
)


@click.command("simulate")
@click.argument("table_file", metavar="TABLE", type=click.Path(path_type=Path))
@click.option("--paths", type=int, help="Paths to draw.  [default: 50000, or 1 with --logs]")
@click.option("--hours", default=2.4, help="The length of each path.")
@click.option("--warmup-hours", default=0.0, help="Hours to run first, which count for nothing.")
@click.option("--seed", default=0, help="The same seed gives the same result.")
@click.option(
    "--logs",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="Write the first path as quotes.csv, requests.csv and ticks.csv.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    table_file: Path,
    paths: int | None,
    hours: float,
    warmup_hours: float,
    seed: int,
    logs: Path | None,
    as_json: bool,
) -> None:
    """Trade on a table with simulated prices and clients, from no inventory and a score of 0."""
    from lastlook.progress import progress_bar
    from lastlook.table import Table
    from lastlook_precompute.simulate import simulate

    table = Table.load(table_file)
    if paths is None:
        paths = 1 if logs else 50_000
    with progress_bar("Simulating") as progress:
        result = simulate(
            table,
            paths=paths,
            hours=hours,
            seed=seed,
            warmup_hours=warmup_hours,
            logs=logs,
            progress=progress,
        )
    if as_json:
        click.echo(json.dumps({key: getattr(result, key) for key in _JSON_KEYS}))
        return
    click.echo(_describe(table, result, hours))
    if logs:
        click.echo(f"Wrote quotes.csv, requests.csv and ticks.csv in {logs}")


def _describe(table: "Table", result: "Simulation", hours: float) -> str:
    config, summary, paths = table.config, table.summary, result.values.size
    value, reject_rate = f"{result.value_mean:,.2f}", f"{result.reject_rate:.3%}"
    if paths > 1:
        value += f" ± {result.value_stderr:,.2f}"
        reject_rate += f" ± {result.reject_rate_stderr:.3%}"
    if config.horizon_days is None:
        promise = f"{summary.value * hours / 24:,.2f}"
    else:
        promise = f"{summary.value:,.2f} over its horizon of {config.horizon_days * 24:g} hours"
    rows = [
        ("", "simulated" + " ± standard error" * (paths > 1), "solver, long run"),
        ("objective, bp·M", value, promise),
        ("reject rate", reject_rate, f"{summary.reject_rate:.3%}"),
        ("score at the end", f"{result.score_mean:.4f}", f"{summary.stationary_score:.4f}"),
    ]
    title = (
        f"{config.name}: {paths:,} path{'s' * (paths > 1)} of {hours:g} hours, "
        f"{result.requests:,} requests"
    )
    return "\n".join([title, *(f"  {name:<18}{ours:<29}{theirs}" for name, ours, theirs in rows)])
