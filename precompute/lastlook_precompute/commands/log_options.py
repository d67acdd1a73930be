"""The flags of the commands that read logs."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

Command = Callable[..., None]


def _choice(name: str, choices: list[str], text: str) -> Callable[[Command], Command]:
    return click.option(name, type=click.Choice(choices, case_sensitive=False), help=text)


_FLAGS = [
    click.option(
        "--columns",
        metavar="NAME=HEADER,…",
        multiple=True,
        callback=lambda _context, _option, values: ",".join(values) or None,
        help="Columns by header or by place from 1, as in time=SendingTime,bid=3,ask=2.",
    ),
    click.option(
        "--where",
        metavar="COLUMN=VALUE",
        multiple=True,
        callback=lambda _context, _option, values: values or None,
        help="Keep the rows with this value, as in tenor=SP, or without it, as in "
        "requests.status!=TEST. May be repeated.",
    ),
    _choice(
        "--time-unit",
        ["s", "ms", "us", "ns", "days"],
        "The unit of times that are numbers too small to show it.",
    ),
    _choice(
        "--date-order", ["dmy", "mdy", "ymd"], "Whether 05/01/2026 has the day or the month first."
    ),
    click.option(
        "--timezone",
        metavar="ZONE",
        help="The zone of dates that name none, such as Europe/London, "
        "or one log's, as in ticks=NY+7 for MetaTrader's usual clock.  [default: UTC]",
    ),
    click.option(
        "--price-unit", type=float, help="What 1 stands for in prices that are whole numbers."
    ),
    click.option(
        "--instrument", metavar="PAIR", help="The one to read, where a log holds several."
    ),
    click.option(
        "--encoding", metavar="NAME", help="Of text that is not Unicode or Windows-1252: cp1251."
    ),
]
_DESK_FLAGS = [
    _choice("--side-of", ["dealer", "client"], "Who buys, where a request's side is buy or sell."),
    _choice(
        "--size-unit", ["millions", "thousands", "units"], "The unit of sizes that do not show it."
    ),
    click.option("--tier", metavar="NAME", help="Read this tier's rows alone."),
]


class LogCommand(click.Command):
    """A command that reads logs, and says on standard error how it read each."""

    def invoke(self, ctx: click.Context) -> Any:
        from lastlook_precompute.logs import readings

        def echo(record: logging.LogRecord) -> bool:
            click.echo(f"Read {record.getMessage()}", err=True)
            return False

        ctx.call_on_close(partial(readings.setLevel, readings.level))
        ctx.call_on_close(partial(readings.removeFilter, echo))
        readings.setLevel(logging.INFO)
        readings.addFilter(echo)
        return super().invoke(ctx)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Accepts `--ticks days/*.csv` after the shell has expanded it into several arguments."""
        _, spare, _ = self.make_parser(ctx).parse_args(list(args))
        flags = {flag for each in self.params if each.metavar == "PATH" for flag in each.opts}
        spelt_out: list[str] = []
        for word in args:
            follows_log = len(spelt_out) >= 2 and spelt_out[-2] in flags
            may_be_log = not word.startswith("-") and not word.endswith((".npz", ".toml"))
            if spare and follows_log and may_be_log:
                spelt_out.append(spelt_out[-2])
            spelt_out.append(word)
        return super().parse_args(ctx, spelt_out)


def log_flag(name: str, text: str, *, required: bool = True) -> Callable[[Command], Command]:
    """A flag that names a log and may be repeated. The command receives its paths, or None."""
    return click.option(
        name,
        required=required,
        multiple=True,
        metavar="PATH",
        type=Path,
        callback=lambda _context, _option, paths: paths or None,
        help=text,
    )


def log_options(command: Command) -> Command:
    """Add the flags for ticks to a command, which receives them as `ReadKeywords`."""
    for flag in reversed(_FLAGS):
        command = flag(command)
    return command


def desk_log_options(command: Command) -> Command:
    """The same, with the flags for quotes and requests too."""
    for flag in reversed(_DESK_FLAGS):
        command = flag(command)
    return log_options(command)
