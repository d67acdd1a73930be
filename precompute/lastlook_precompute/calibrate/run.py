"""`lastlook.calibrate`: read the logs, fit them, step toward the best prices, and write it."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Unpack, get_args

from lastlook.config.model import Config
from lastlook.errors import LastlookError
from lastlook.text.files import StrPath, would_replace
from lastlook_precompute.calibrate.assumptions import MAX_STEP, Assumptions, Brief, Choice
from lastlook_precompute.calibrate.desk import fit_desk
from lastlook_precompute.calibrate.result import Calibration
from lastlook_precompute.calibrate.steps import take_steps
from lastlook_precompute.clients.tier_file import read_tiers
from lastlook_precompute.evidence.desk_logs import read_desk_logs
from lastlook_precompute.evidence.flow import MARKOUT_S, check_horizon
from lastlook_precompute.logs import Log, ReadKeywords, ReadOptions, check_outputs
from lastlook_precompute.pages.result import save_with_page
from lastlook_precompute.solver.threads import one_blas_thread

log = logging.getLogger(__name__)


def calibrate(
    quotes: Log,
    requests: Log,
    ticks: Log | None = None,
    like: StrPath | Mapping[str, Any] | Config | None = None,
    *,
    clients: Any = None,
    max_step: float = MAX_STEP,
    marks: Choice = "auto",
    markout_s: float = MARKOUT_S,
    out: StrPath | None = None,
    plot: StrPath | None = None,
    **options: Unpack[ReadKeywords],
) -> Calibration:
    """Fit a config to a desk's logs. docs/calibration.md is the guide.

    Args:
        quotes: The quotes streamed. Each log is a path, or a polars or pandas frame.
        requests: The clients' requests, and whether each was accepted.
        ticks: The market's prices. Without them, the quotes' mids are used.
        like: A config that supplies what logs cannot tell, such as the risk aversion: a path, a
            dict of keys, or a `Config`. It may hold only some keys.
        clients: Each client's tier, in place of the requests' `tier` column: a clients file, a
            frame, a dict, or the result of `lastlook.clients`.
        max_step: How far beyond the offsets in the logs a tier may be moved, as a share of them.
        marks: The law of the move during the latency: "normal", "fitted", or "auto" to choose.
        markout_s: The horizon of mark-outs, in seconds.
        out: A TOML file to write the config to.
        plot: An HTML file to write, which draws the fit beside the logs.
        options: How to read the logs, such as `timezone`; see docs/logs.md.

    Raises:
        LastlookError: for logs that cannot be read or that disagree, and for a fit that does not
            solve. Warnings go to the `logging` module.

    Example:
        fit = lastlook.calibrate("quotes.csv", "requests.csv", "ticks.csv", clients="clients.csv")
        print(fit.toml)  # the config, with each value's interval
        table = lastlook.solve(fit.config)
    """
    if marks not in get_args(Choice):
        raise LastlookError(f"marks is {marks!r:.40}. Give one of {', '.join(get_args(Choice))}.")
    reading, markout_s = ReadOptions.of(options), check_horizon(markout_s)
    if would_replace(plot, [out, like]):
        raise LastlookError(f"--plot {plot} is the config of --out or --like. Name an HTML file.")
    check_outputs([quotes, requests, ticks, clients], out=out, plot=plot)
    tier_of = None if clients is None else read_tiers(clients, reading.encoding)
    brief = Brief(
        Assumptions.read(like),
        Path(out).stem if out else "model",
        marks,
        markout_s,
        tier_of,
        reading.tier,
        _check_step(max_step),
        _as_named_in(out, clients),
    )
    # With a clients file, --tier names one of that file's tiers, and none of the logs'.
    logs = read_desk_logs(
        quotes, requests, ticks, replace(reading, tier=None) if tier_of else reading
    )
    with one_blas_thread():
        calibration = Calibration.of(*take_steps(fit_desk(*logs, brief)))
    save_with_page(calibration, plot, out, calibration.toml.encode)
    for caution in calibration.cautions:
        log.warning("%s", caution)
    return calibration


def _check_step(max_step: object) -> float:
    if isinstance(max_step, Real) and not isinstance(max_step, bool) and 0 <= float(max_step) <= 10:
        return float(max_step)
    raise LastlookError(
        f"--max-step is {max_step!r:.40}. Give a share from 0 to 10, such as 0.25 for a quarter."
    )


def _as_named_in(config: StrPath | None, clients: object) -> str | None:
    """A config finds its clients file from its own folder. With no file, it holds the tiers."""
    if config is None or not isinstance(clients, str | os.PathLike):
        return None
    path, folder = Path(clients).resolve(), Path(config).resolve().parent
    return Path(os.path.relpath(path, folder) if path.anchor == folder.anchor else path).as_posix()
