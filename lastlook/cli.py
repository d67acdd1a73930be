"""The `lastlook` command: its subcommands, and how their errors reach the user."""

import logging
import sys
from importlib import import_module
from pkgutil import iter_modules

import click

from lastlook import __version__
from lastlook.errors import LastlookError
from lastlook.offline import MissingLibraryError, needing_offline_libraries

# Each subcommand is named `command`, in a module of its own in one of these packages.
_COMMAND_PACKAGES = ("lastlook_precompute.commands", "lastlook_service.commands")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def cli() -> None:
    """Optimal quotes and last-look decisions for spot FX dealers. Try `lastlook demo`."""


for _package in _COMMAND_PACKAGES:
    for _found in iter_modules(import_module(_package).__path__):
        _module = import_module(f"{_package}.{_found.name}")
        if hasattr(_module, "command"):  # the others hold options that several commands share
            cli.add_command(_module.command)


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
