"""`lastlook calibrate`"""

import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from lastlook.errors import LastlookError, SolveError
from lastlook_precompute.commands.log_options import log_options

if TYPE_CHECKING:
    from lastlook.config import Config
    from lastlook_precompute.logs import ReadOptions

log = logging.getLogger(__name__)


@click.command("calibrate")
@click.option("--quotes", required=True, type=Path, metavar="FILE", help="The quotes streamed.")
@click.option("--requests", required=True, type=Path, metavar="FILE", help="Clients' requests.")
@click.option("--ticks", type=Path, metavar="FILE", help="The market, or else the quotes' mids.")
@click.option("--like", type=Path, metavar="CONFIG", help="Supplies what logs cannot tell.")
@click.option("--out", required=True, type=Path, metavar="CONFIG", help="The TOML file to write.")
@click.option("--json", "print_json", is_flag=True, help="Print the estimates as JSON.")
@click.option(
    "--side-of",
    type=click.Choice(["dealer", "client"], case_sensitive=False),
    help="Who buys, where a request's side is buy or sell.",
)
@click.option(
    "--size-unit",
    type=click.Choice(["millions", "thousands", "units"], case_sensitive=False),
    help="The unit of sizes that do not show it.",
)
@log_options
def command(
    quotes: Path,
    requests: Path,
    ticks: Path | None,
    like: Path | None,
    out: Path,
    print_json: bool,
    side_of: Literal["dealer", "client"] | None,
    size_unit: Literal["millions", "thousands", "units"] | None,
    options: "ReadOptions",
) -> None:
    """Fit a config to a desk's logs, with confidence intervals."""
    import tomllib

    from lastlook.config_file import load_config, parse_config
    from lastlook.files import atomic_write
    from lastlook.progress import working
    from lastlook_precompute.calibrate import as_json, as_toml, calibrate, cautions
    from lastlook_precompute.logs import read_quotes, read_requests, read_ticks

    logs = [path for path in (quotes, requests, ticks) if path and path.exists()]
    if out.exists() and any(out.samefile(path) for path in logs):
        raise LastlookError(f"--out {out} is one of the logs. Name a TOML file to write.")
    template = load_config(like) if like else None
    options = replace(options, side_of=side_of, size_unit=size_unit)
    with working("Calibrating"):
        asked = read_requests(requests, options)  # first, as the smallest and most often ambiguous
        calibration = calibrate(
            read_quotes(quotes, options),
            asked,
            read_ticks(ticks, options) if ticks else None,
            template,
            out.stem,
        )
        text = as_toml(calibration)
        _check_solves(parse_config(tomllib.loads(text), source=str(out)), text)
    with atomic_write(out) as file:
        file.write(text.encode())
    for caution in cautions(calibration):
        log.warning("%s", caution)
    if print_json:
        click.echo(json.dumps(as_json(calibration), allow_nan=False))
    else:
        click.echo(f"{text}\nWrote {click.format_filename(out)}. Give it to `lastlook solve`.")


def _check_solves(config: "Config", text: str) -> None:
    from lastlook_precompute.solver.desk import Desk
    from lastlook_precompute.solver.solve import solve_desk

    try:
        solve_desk(Desk.of(config.replace(volatility_range_bp=None, max_reject_rate=None)))
    except SolveError as error:
        click.echo(text, err=True)
        raise SolveError(
            f"the fitted config, above, does not solve and was not written: {error}"
        ) from None
