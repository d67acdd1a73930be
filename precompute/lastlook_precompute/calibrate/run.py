"""`lastlook.calibrate`: read the logs, fit them, show that the config solves, and write it."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack, get_args

from lastlook.config.file import load_config, parse_config
from lastlook.config.model import Config
from lastlook.errors import LastlookError, SolveError
from lastlook.tables.table import Table
from lastlook.text.files import StrPath, would_replace
from lastlook_precompute.calibrate.assumptions import Brief, Choice
from lastlook_precompute.calibrate.config import as_config
from lastlook_precompute.calibrate.desk import DeskFit, fit_desk
from lastlook_precompute.calibrate.marks.law import refit_law
from lastlook_precompute.calibrate.marks.live_weights import marks_vary, weigh
from lastlook_precompute.calibrate.output.as_toml import as_toml
from lastlook_precompute.calibrate.result import Calibration
from lastlook_precompute.clients.tier_file import read_tiers
from lastlook_precompute.evidence.desk_logs import read_desk_logs
from lastlook_precompute.evidence.flow import MARKOUT_S, check_horizon
from lastlook_precompute.logs import Log, ReadKeywords, ReadOptions, check_outputs
from lastlook_precompute.pages.result import save_with_page
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import solve_desk
from lastlook_precompute.solver.threads import one_blas_thread

_HEADROOM_STEP = 0.6  # if the top of the volatility range does not solve, lower it by this factor

log = logging.getLogger(__name__)


def calibrate(
    quotes: Log,
    requests: Log,
    ticks: Log | None = None,
    like: StrPath | Mapping[str, Any] | Config | None = None,
    *,
    clients: Any = None,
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
            dict of keys, or a `Config`.
        clients: Each client's tier, in place of the requests' `tier` column: a clients file, a
            frame, a dict, or the result of `lastlook.clients`.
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
    if isinstance(like, Mapping):
        like = parse_config({"name": "model", **like}, source="like")
    elif like is not None and not isinstance(like, Config):
        like = load_config(like)
    tier_of = None if clients is None else read_tiers(clients, reading.encoding)
    brief = Brief(like, Path(out).stem if out else "model", marks, markout_s, tier_of, reading.tier)
    # With a clients file, --tier names one of that file's tiers, and none of the logs'.
    logs = read_desk_logs(
        quotes, requests, ticks, replace(reading, tier=None) if tier_of else reading
    )
    with one_blas_thread():
        desk = fit_desk(*logs, brief)
        calibration = Calibration.of(_with_ceilings(_with_live_marks(desk)))
    save_with_page(calibration, plot, out, calibration.toml.encode)
    for caution in calibration.cautions:
        log.warning("%s", caution)
    return calibration


def _with_live_marks(desk: DeskFit) -> DeskFit:
    """Where marks change with the offset or the size, fit them again for the solved policy."""
    varied = {
        name: tier.law.marks
        for name, tier in desk.tiers.items()
        if tier.law.marks and tier.law.tail and marks_vary(tier.sample)
    }
    if not varied:
        return desk
    tiers, tables = dict(desk.tiers), _solve(desk, max_reject_rate=None).by_tier
    for name, marks in varied.items():
        law, sample = tiers[name].law, tiers[name].sample
        live = weigh(sample, marks, tables[name])
        tiers[name] = replace(tiers[name], law=refit_law(law, sample, live))
    return replace(desk, tiers=tiers)


def _with_ceilings(desk: DeskFit) -> DeskFit:
    """Solve the fit, to prove that it solves and to find the scores that would reward a client."""
    desk, tables = _solve_the_ends(desk)
    tiers = dict(desk.tiers)
    for name, tier in desk.tiers.items():
        if tier.assumptions.reputation.max_priced_score is None:
            own = (table.by_tier[name].config.reputation for table in tables)
            advised = filter(None, (each.max_priced_score for each in own))
            tiers[name] = replace(tier, max_priced_score=min(advised, default=None))
    return replace(desk, tiers=tiers)


def _solve_the_ends(desk: DeskFit) -> tuple[DeskFit, list[Table]]:
    """Solve at the config's volatility and both ends of its range, lowering the top if it fails."""
    tables = [_solve(desk)]
    if not (bounds := as_config(desk).volatility_range_bp):
        return desk, tables
    tables.append(_solve(desk, volatility_bp=bounds[0]))
    while True:
        try:
            return desk, [*tables, _solve(desk, volatility_bp=bounds[1])]
        except SolveError:
            desk = replace(desk, headroom=desk.headroom * _HEADROOM_STEP)
            lower = as_config(desk).volatility_range_bp
            if lower is None or lower == bounds:
                raise
            bounds = lower


def _solve(desk: DeskFit, **changes: float | None) -> Table:
    """Solve at one volatility, because a whole range takes far longer."""
    try:
        config = as_config(desk).replace(volatility_range_bp=None, **changes)
        return solve_desk(DeskModel.of(config))[0]
    except SolveError as error:
        problem = f"the fitted config, below, does not solve and was not written: {error}"
        raise SolveError(f"{problem}\n\n{as_toml(desk)}") from None
