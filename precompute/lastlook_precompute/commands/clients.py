"""`lastlook clients`"""

from pathlib import Path
from typing import Any

import click

from lastlook_precompute.commands.log_options import LogCommand, desk_log_options, log_flag


@click.command("clients", cls=LogCommand)
@log_flag("--requests", "Clients' requests, with a client column.")
@log_flag("--ticks", "The market over the same period.")
@log_flag("--quotes", "The quotes streamed, to measure price sensitivity.", required=False)
@click.option("--previous", type=Path, metavar="FILE.csv", help="The tiers so far, to start from.")
@click.option("--out", type=Path, metavar="FILE.csv", help="The file for `calibrate --clients`.")
@click.option("--tiers", type=int, metavar="N", help="[default: as many as the logs support]")
@click.option("--client", metavar="NAME", help="Give this client's statement, with no others.")
@click.option("--from", "start", metavar="TIME", help="Use the requests from this time.")
@click.option("--to", "end", metavar="TIME", help="Use the requests before this time.")
@click.option("--markout-s", default=60.0, metavar="S", help="The horizon of mark-outs.")
@click.option("--plot", type=Path, metavar="FILE.html", help="Write the report as a page.")
@click.option("--json", "print_json", is_flag=True, help="Print the figures as JSON.")
@desk_log_options
def command(print_json: bool, **arguments: Any) -> None:
    """Measure each client's mark-outs, fills and price sensitivity, and propose tiers."""
    from lastlook.text.progress import working
    from lastlook_precompute.clients.run import clients

    with working("Measuring"):
        report = clients(**arguments)
    click.echo(report.printed(print_json))
    if arguments["out"] and not print_json:
        out = click.format_filename(arguments["out"])
        click.echo(f"\nWrote {out}. Check it, and give it to `lastlook calibrate --clients`.")
