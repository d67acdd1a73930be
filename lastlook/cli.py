"""The `lastlook` command: its subcommands, and how their errors reach the user."""

import logging
import os
import sys
from pathlib import Path

import click

from lastlook.commands import (
    audit,
    backtest,
    calibrate,
    demo,
    export,
    paper,
    report,
    serve,
    simulate,
    solve,
)
from lastlook.errors import LastlookError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="lastlook")
def cli() -> None:
    """Optimal quotes and last-look decisions for spot FX dealers. Try `lastlook demo`."""


for _module in (audit, backtest, calibrate, demo, export, paper, report, serve, simulate, solve):
    cli.add_command(_module.command)


def main() -> None:
    _unshadow_packages()
    logging.addLevelName(logging.WARNING, "Warning")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        cli(prog_name="lastlook")
    except (LastlookError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Use a smaller grid or file, or a larger machine.")


def _unshadow_packages() -> None:
    """Keep a `service.py` or `precompute.py` in the user's folder from standing in for ours."""
    here = Path.cwd()
    if here != Path(__file__).resolve().parents[1]:
        sys.path[:] = [entry for entry in sys.path if Path(os.path.realpath(entry)) != here]
