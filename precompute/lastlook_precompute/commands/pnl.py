"""`lastlook pnl`"""

from pathlib import Path
from typing import Any

import click

from lastlook.errors import LastlookError
from lastlook_precompute.commands.log_options import LogCommand, desk_log_options, log_flag


@click.command("pnl", cls=LogCommand)
@log_flag("--requests", "Clients' requests, at the prices that they dealt.")
@log_flag("--ticks", "The market over the same period.")
@log_flag("--adjustments", "Hedges and the opening position.", required=False)
@click.option("--table", type=Path, metavar="FILE", help="Compare the flow with this table's.")
@click.option("--from", "start", metavar="TIME", help="Start here, with what earlier rows leave.")
@click.option("--to", "end", metavar="TIME", help="End before this time.  [default: the last tick]")
@click.option("--markout-s", default=60.0, metavar="S", help="The horizon of mark-outs.")
@click.option("--slot-s", default=600.0, metavar="S", help="The length of a trial's slots.")
@click.option("--plot", type=Path, metavar="FILE.html", help="Write the report as a page.")
@click.option("--json", "print_json", is_flag=True, help="Print the figures as JSON.")
@desk_log_options
def command(print_json: bool, **arguments: Any) -> None:
    """Say what was earned and why, and which arm of a trial leads."""
    from lastlook.text.progress import working
    from lastlook_precompute.profit.run import pnl

    with working("Counting"):
        report = pnl(**arguments)
    click.echo(report.printed(print_json))
    if report.trial and report.trial.refused:  # the profit holds all the same
        raise LastlookError(report.trial.problem)
