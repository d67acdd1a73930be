"""`lastlook portfolio`"""

from pathlib import Path
from typing import Any

import click

from lastlook_precompute.commands.log_options import LogCommand, log_flag, log_options


@click.command("portfolio", cls=LogCommand)
@click.argument("pairs", metavar="CONFIG...", nargs=-1, required=True, type=Path)
@log_flag("--ticks", "The pairs' ticks. A column or each file's name gives the pair.")
@click.option("--home", metavar="CURRENCY", help="Risk is measured in this.  [default: USD]")
@click.option("--out", required=True, type=Path, metavar="FILE.toml", help="The file to write.")
@click.option("--json", "print_json", is_flag=True, help="Print the estimates as JSON.")
@log_options
def command(out: Path, print_json: bool, **arguments: Any) -> None:
    """Estimate a portfolio's rates, volatilities and correlations from ticks.

    Give the pairs' configs. Or give a portfolio's file, to estimate it again and keep its limits.
    """
    from lastlook.text.progress import working
    from lastlook_precompute.estimate_portfolio import estimate_portfolio

    with working("Estimating"):
        estimate = estimate_portfolio(out=out, **arguments)
    click.echo(estimate.printed(print_json))
    if not print_json:
        click.echo(f"\nWrote {click.format_filename(out)}. Give it to `lastlook solve`.")
