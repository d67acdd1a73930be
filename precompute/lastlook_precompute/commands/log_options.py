"""The flags that settle what a log file leaves ambiguous, for each command that reads one."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

_FLAGS = {
    "time_unit": click.option(
        "--time-unit",
        type=click.Choice(["s", "ms", "us", "ns"], case_sensitive=False),
        help="The unit of times that are numbers too small to show it.",
    ),
    "date_order": click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy"], case_sensitive=False),
        help="Whether 05/01/2026 has the day or the month first.",
    ),
    "timezone": click.option(
        "--timezone",
        default="UTC",
        metavar="ZONE",
        help="The zone of dates that name none, such as Europe/London.",
    ),
    "instrument": click.option(
        "--instrument", metavar="PAIR", help="The one to read, where a file holds several."
    ),
}


def log_options(function: Callable[..., None]) -> Callable[..., None]:
    """Add the flags to a command, which receives them as `options: ReadOptions`."""

    @wraps(function)
    def with_options(**arguments: Any) -> None:
        from lastlook_precompute.logs import ReadOptions

        options = ReadOptions(**{name: arguments.pop(name) for name in _FLAGS})
        function(options=options, **arguments)

    command: Callable[..., None] = with_options
    for flag in reversed(_FLAGS.values()):
        command = flag(command)
    return command
