"""The `lastlook` command: its subcommands, and how their errors reach the user."""

import logging
import sys
from importlib import import_module

import click

from lastlook import __version__
from lastlook.errors import LastlookError
from lastlook.offline import MissingLibraryError, needing_offline_libraries

# Each is `command` in the module of its name, in that package.
_COMMANDS = {
    "lastlook_precompute.commands": (
        "backtest",
        "calibrate",
        "paper",
        "report",
        "simulate",
        "solve",
    ),
    "lastlook_service.commands": ("audit", "demo", "export", "serve"),
}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def cli() -> None:
    """Optimal quotes and last-look decisions for spot FX dealers. Try `lastlook demo`."""


for _package, _names in _COMMANDS.items():
    for _name in _names:
        cli.add_command(import_module(f"{_package}.{_name}").command)


def main() -> None:
    logging.addLevelName(logging.WARNING, "Warning")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        with needing_offline_libraries("this command"):
            cli(prog_name="lastlook")
    except (LastlookError, MissingLibraryError, OSError) as error:
        sys.exit(f"Error: {error}")
    except MemoryError:
        sys.exit("Error: out of memory. Use a smaller grid or file, or a larger machine.")
