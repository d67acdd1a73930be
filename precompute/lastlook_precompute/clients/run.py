"""`lastlook.clients`: read the logs, measure each client, and write the file and the page."""

import difflib
import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any, Unpack

import numpy as np
import polars as pl

from lastlook.config.tiers import MAX_TIERS
from lastlook.errors import LastlookError, LogError
from lastlook.names import EVERYONE_ELSE, as_seen
from lastlook.text.files import StrPath
from lastlook_precompute.clients.figures import Outcomes
from lastlook_precompute.clients.homes import last_streams, previous_tiers
from lastlook_precompute.clients.result import ClientReport
from lastlook_precompute.clients.sensitivity import Sensitivity
from lastlook_precompute.clients.statement import by_move
from lastlook_precompute.clients.tier_file import NO_NAME, as_csv, read_tiers
from lastlook_precompute.clients.tiers import propose_tiers
from lastlook_precompute.evidence.desk_logs import read_dealings, read_desk_logs
from lastlook_precompute.evidence.flow import MARKOUT_S, Flow, check_horizon
from lastlook_precompute.evidence.intervals import Groups
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.streams import join_quotes, quoted_mids
from lastlook_precompute.logs import (
    SECOND_NS,
    Log,
    Mask,
    ReadKeywords,
    ReadOptions,
    Requests,
    check_outputs,
    read_time,
    some_of,
)
from lastlook_precompute.pages.result import save_with_page

MAX_CLIENTS = 100_000
LOOK_BACK_S = 1  # the mark of a request with no quote time is the move over this long
_SPARSE_TICKS_S = 10

log = logging.getLogger(__name__)


def clients(
    requests: Log,
    ticks: Log,
    *,
    quotes: Log | None = None,
    previous: Any = None,
    tiers: int | None = None,
    client: str | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    markout_s: float = MARKOUT_S,
    out: StrPath | None = None,
    plot: StrPath | None = None,
    **options: Unpack[ReadKeywords],
) -> ClientReport:
    """Measure what each client's flow earns and costs, and propose tiers.

    Args:
        requests: a log of requests with a `client` column, as a path or a polars or pandas frame.
        ticks: the market's prices over the same period.
        quotes: the quotes streamed. With them, tiers follow price sensitivity as well as harm.
        previous: the tiers so far, as for `calibrate`'s `clients`. A client leaves its tier only
            on clear evidence.
        tiers: how many tiers to make. By default, as many as the logs support.
        client: give this client's statement, which holds nothing of other clients.
        start, end: use only the requests from `start` and before `end`, such as "2026-01-05".
        markout_s: the horizon of mark-outs, in seconds.
        out, plot: a CSV file and an HTML page to write.
        options: how to read the logs, as for `calibrate`.

    Raises a `LastlookError` for logs that cannot be read. Warnings go to the `logging` module.

    Example:
        report = lastlook.clients("requests.csv", "ticks.csv", quotes="quotes.csv")
        lastlook.calibrate("quotes.csv", "requests.csv", "ticks.csv", clients=report)
    """
    markout_s, reading = check_horizon(markout_s), ReadOptions.of(options)
    _check_tiers(tiers, client, previous)
    if client is not None and out is not None:
        raise LastlookError(
            "--out writes every client's tier, and one client's statement has none. Give --plot "
            "for a page, or --json."
        )
    check_outputs([requests, ticks, quotes], out=out, plot=plot)
    check_outputs([previous], plot=plot)
    period = [
        None if time is None else read_time(str(time), flag, reading)
        for flag, time in (("--from", start), ("--to", end))
    ]
    before = None if previous is None else read_tiers(previous, reading.encoding)
    if quotes is None or client is not None:
        shown, (whole, market, _) = None, read_dealings(requests, ticks, reading)
    else:
        shown, whole, given = read_desk_logs(quotes, requests, ticks, reading)
        market = given or quoted_mids(shown)
    mids = MidPath(market)
    chosen, read, names = _select(whole, None if client is None else as_seen(str(client)), *period)
    if tiers and tiers > len(names):
        raise LastlookError(f"--tiers {tiers} is more than the {len(names)} clients. Give fewer.")
    if not (has_quote_times := bool((read.quote_time_ns < read.time_ns).any())):
        read = replace(read, quote_time_ns=read.time_ns - LOOK_BACK_S * SECOND_NS)
    outcomes = Outcomes(Flow(read, mids), markout_s)
    if client is None and np.isnan(outcomes.path_bp[-1]).all():
        raise LogError(
            f"the ticks do not run on for {markout_s:g} s after any request. Give ticks of the "
            "same period, and check --timezone and --markout-s."
        )
    first, last = (datetime.fromtimestamp(ns // 10**9, UTC) for ns in read.time_ns[[0, -1]])
    cautions = tuple(_cautions(outcomes, has_quote_times))
    logged = read.instrument, first, last, outcomes.horizons_s, cautions
    if client is None:
        stream: Groups | None = read.tier
        sensitivity = None
        if shown:
            flow = join_quotes(whole, shown, mids)
            flow.check_answered()
            stream, sensitivity = flow.stream[chosen], Sensitivity(flow, chosen)
        if before:
            names += before.absent(names)
            homes = previous_tiers(before, names)
        else:
            homes = last_streams(outcomes, None if tiers else stream, len(names))
        by_client, by_tier, moved = propose_tiers(outcomes, names, homes, sensitivity, tiers)
        newcomers = before.tiers.get(EVERYONE_ELSE) if before else None
        newcomers = newcomers or by_tier["tier"][by_tier["clients"].arg_max() or 0]
        report = ClientReport(by_client, by_tier, None, *logged, newcomers, moved)
    else:
        figures = outcomes.figures(np.zeros(len(read.size), np.int8), 1).drop("profit", "profit_bp")
        figures = figures.insert_column(0, pl.Series("client", names))
        report = ClientReport(figures, None, by_move(outcomes), *logged)
    save_with_page(report, plot, out, lambda: as_csv(report.clients, report.newcomers))
    for caution in cautions:
        log.warning("%s", caution)
    return report


def _check_tiers(tiers: object, client: object, previous: object) -> None:
    if previous is not None and (tiers, client) != (None, None):
        raise LastlookError("--previous keeps that file's tiers. Leave out --tiers and --client.")
    if tiers is None:
        return
    if isinstance(tiers, bool) or tiers not in range(1, MAX_TIERS + 1):
        raise LastlookError(f"--tiers is {tiers!r:.40}. Give a whole number from 1 to {MAX_TIERS}.")
    if client is not None:
        raise LastlookError("one client's statement has no tiers. Give --client or --tiers.")


def _select(
    requests: Requests, client: str | None, start_ns: int | None, end_ns: int | None
) -> tuple[Mask, Requests, list[str]]:
    """The rows asked for, those requests with their clients numbered afresh, and those names."""
    if requests.client is None:
        raise LogError(
            "the requests have no column that names the client. Add `client`, or name one with "
            "--columns client=…."
        )
    names, time_ns = [name or NO_NAME for name in requests.clients], requests.time_ns
    chosen = (time_ns >= (start_ns or time_ns[0])) & (time_ns < (end_ns or time_ns[-1] + 1))
    if client is not None:
        if client not in names:
            close = difflib.get_close_matches(client, names, cutoff=0.5) or names
            raise LogError(f"the requests have no client {client!r}. They have {some_of(close)}.")
        chosen &= requests.client == names.index(client)
    if not chosen.any():
        first, last = np.datetime_as_string(time_ns[[0, -1]].astype("M8[ns]"), "s", "UTC")
        raise LogError(
            f"no request{f' of {client!r}' if client else ''} is from --from and before --to. "
            f"The log runs from {first} to {last}."
        )
    present = np.unique(requests.client[chosen])
    if len(present) > MAX_CLIENTS:
        raise LogError(
            f"the requests name {len(present):,} clients, and the limit is {MAX_CLIENTS:,}. If "
            "that column numbers the orders, name the clients' with --columns client=…."
        )
    code = np.zeros(len(names), np.int32)
    code[present] = np.arange(len(present))
    renumbered = replace(requests, client=code[requests.client])
    return (
        chosen,
        renumbered if chosen.all() else renumbered.only(chosen),
        [names[n] for n in present],
    )


def _cautions(outcomes: Outcomes, has_quote_times: bool) -> Iterator[str]:
    if left_out := np.count_nonzero(np.isnan(outcomes.path_bp[-1])):
        yield (
            f"{left_out:,} of {len(outcomes.flow):,} requests have no mark-out, because the "
            f"ticks do not cover the next {outcomes.horizons_s[-1]:g} s or the market closed."
        )
    if _SPARSE_TICKS_S <= (wait_s := outcomes.flow.mids.pace.usual_wait_s) < np.inf:
        yield (
            f"The ticks are about {wait_s:.0f} s apart, so a move before a request may be counted "
            "as one after it. Give every change of the mid."
        )
    if not has_quote_times:
        yield (
            "The requests have no quote times, so each mark is the mid's move over the "
            f"{LOOK_BACK_S} s before the request."
        )
