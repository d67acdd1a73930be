"""`lastlook calibrate`"""

from pathlib import Path
from typing import Any

import click

from lastlook_precompute.commands.log_options import LogCommand, desk_log_options, log_flag


@click.command("calibrate", cls=LogCommand)
@log_flag("--quotes", "The quotes streamed.")
@log_flag("--requests", "Clients' requests.")
@log_flag("--ticks", "The market, or else the quotes' mids.", required=False)
@click.option(
    "--clients", type=Path, metavar="FILE", help="Each client's tier, from `lastlook clients`."
)
@click.option("--like", type=Path, metavar="CONFIG", help="Any keys that logs cannot tell.")
@click.option(
    "--max-step",
    default=0.25,
    metavar="SHARE",
    show_default=True,
    help="How far beyond the offsets in the logs a tier may be moved.",
)
@click.option("--out", required=True, type=Path, metavar="CONFIG", help="The TOML file to write.")
@click.option(
    "--marks",
    type=click.Choice(["auto", "normal", "fitted"], case_sensitive=False),
    default="auto",
    help="The law of the move during the latency. auto fits it where it is clearly not normal.",
)
@click.option(
    "--markout-s", type=float, default=60.0, show_default=True, help="The horizon of mark-outs."
)
@click.option("--plot", type=Path, metavar="FILE.html", help="Draw the fit beside the logs.")
@click.option("--json", "print_json", is_flag=True, help="Print the estimates as JSON.")
@desk_log_options
def command(out: Path, print_json: bool, **arguments: Any) -> None:
    """Fit a config to a desk's logs, and propose a step in each tier's prices."""
    from lastlook.text.progress import working
    from lastlook_precompute.calibrate import calibrate

    with working("Calibrating"):
        calibration = calibrate(out=out, **arguments)
    click.echo(calibration.printed(print_json))
    if not print_json:
        click.echo(
            f"\nWrote {click.format_filename(out)}. Read it, and give it to `lastlook solve`."
        )
