"""`lastlook.pnl`: read the logs, and work out the period's profit."""

import logging
from collections.abc import Iterator
from datetime import UTC, date, datetime
from typing import Unpack

import numpy as np

from lastlook.config.model import model_key
from lastlook.errors import LastlookError, LogError
from lastlook.tables.group import AnyTable, load_any_table
from lastlook.tables.table import Table
from lastlook.text.files import StrPath
from lastlook_precompute.clients.figures import Earnings
from lastlook_precompute.clients.tier_file import NO_NAME
from lastlook_precompute.evidence.desk_logs import read_dealings
from lastlook_precompute.evidence.flow import MARKOUT_S, Flow, check_horizon
from lastlook_precompute.evidence.hours import period
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.pairs import check_pair
from lastlook_precompute.logs import (
    DAY_NS,
    Log,
    ReadKeywords,
    ReadOptions,
    Times,
    check_outputs,
    pair_of,
    read_time,
    some_of,
)
from lastlook_precompute.pages.result import with_page
from lastlook_precompute.profit.parts import PARTS, Dealings, by_day, by_name, parts_through_time
from lastlook_precompute.profit.result import ProfitReport
from lastlook_precompute.profit.trial import compare_arms
from lastlook_precompute.simulate.arguments import real_number

_POINTS = 500  # on the page's curve
_LUCKY_BP = 2  # a hedge is seldom dealt so much better than the mid

log = logging.getLogger(__name__)


def pnl(
    requests: Log,
    ticks: Log,
    *,
    adjustments: Log | None = None,
    table: AnyTable | StrPath | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    markout_s: float = MARKOUT_S,
    slot_s: float = 600,
    plot: StrPath | None = None,
    **options: Unpack[ReadKeywords],
) -> ProfitReport:
    """Say what a desk earned and why, and which arm of a trial leads.

    Args:
        requests: a log of requests, as a path or a polars or pandas frame.
        ticks: the market's prices over the same period.
        adjustments: a log of hedges, with the opening position. Without it, the desk starts flat.
        table: the table that priced the requests, or its file, to compare them with.
        start, end: the period, such as "2026-01-05". Earlier rows give the position at `start`.
        markout_s: the horizon of mark-outs, in seconds.
        slot_s: the length of a trial's slots, in seconds.
        plot: an HTML page to write.
        options: how to read the logs, as for `calibrate`.

    Raises a `LastlookError` for logs that cannot be read. Warnings go to the `logging` module.

    Example:
        report = lastlook.pnl("requests.csv", "ticks.csv", adjustments="adjustments.csv")
        report.total, report.clients.head()
    """
    markout_s, reading = check_horizon(markout_s), ReadOptions.of(options)
    slot_s = real_number("--slot-s", slot_s, 1, 86_400)
    if reading.tier and adjustments is not None:
        raise LastlookError("adjustments are the whole desk's. Give --adjustments or --tier.")
    check_outputs([requests, ticks, adjustments, table], plot=plot)
    start_ns, end_ns = (
        None if time is None else read_time(str(time), flag, reading)
        for flag, time in (("--from", start), ("--to", end))
    )
    solved = None if table is None else load_any_table(table)
    read, market, adjusted = read_dealings(requests, ticks, reading, adjustments)
    named = read.instrument or market.instrument or adjusted.instrument or reading.instrument
    named = named or market.pair_in_name
    priced_by = None if solved is None else _table_of(solved, named)
    if priced_by:
        check_pair(market, priced_by.config.name, priced_by.config.tick)
        named = named or priced_by.config.name

    dealt = Dealings(whole := Flow(read, MidPath(market)), adjusted)
    edges_ns = _edges(dealt, start_ns, end_ns)
    flow = whole.only(slice(*read.time_ns.searchsorted(edges_ns[[0, -1]])))
    earnings, asked = Earnings(flow, markout_s), flow.requests
    cautions = [*_cautions(flow, dealt, edges_ns, markout_s)]
    parts = parts_through_time(dealt, earnings, edges_ns)
    if (trial := compare_arms(dealt, earnings, slot_s)) and trial.slot_s != slot_s:
        cautions.append(
            f"The arms take turns in slots of {trial.slot_s:g} s, and not the {slot_s:g} s of "
            "--slot-s, so the trial is judged by those."
        )
    model = None
    if priced_by:
        from lastlook_precompute.profit.model import compare_with_table  # scipy loads slowly

        model = compare_with_table(priced_by, flow, markout_s, reading.tier) if len(flow) else []
    first, last = (datetime.fromtimestamp(ns // 10**9, UTC) for ns in edges_ns[[0, -1]])
    markups = None if asked.markup_bp is None else np.nansum(asked.markup_bp * asked.filled_size)
    report = ProfitReport(
        **parts.select("total", *PARTS).sum().row(0, named=True),
        markups=None if markups is None else float(markups),
        days=by_day(parts),
        tiers=by_name(earnings, "tier", asked.tier, asked.tier_names),
        clients=by_name(
            earnings, "client", asked.client, tuple(x or NO_NAME for x in asked.clients)
        ),
        model=model,
        trial=trial,
        instrument=pair_of(named or "") or named,
        start=first,
        end=last,
        last_mid=whole.mids.at(edges_ns[-1:] - 1).item(),
        markout_s=markout_s,
        has_adjustments=adjustments is not None,
        cautions=tuple(cautions),
        through_time=parts,
    )
    with_page(plot, lambda: report)
    for caution in cautions:
        log.warning("%s", caution)
    return report


def _table_of(solved: AnyTable, named: str | None) -> Table:
    """The table of the logs' pair. A lone table will do, unless it is named for another pair."""
    tables = {pair_of(t.config.name) or model_key(t.config.name): t for t in solved.tables}
    if named in tables:
        return tables[named]
    if len(tables) == 1 and not (pair_of(named or "") and pair_of(solved.tables[0].config.name)):
        return solved.tables[0]
    advice = "Name the logs' pair with --instrument."
    if named:
        advice = f"The logs are of another pair, so give the table of {named}."
    raise LastlookError(f"--table holds {some_of(tables)}. {advice}")


def _edges(dealt: Dealings, start_ns: int | None, end_ns: int | None) -> Times:
    """The period, cut at each midnight and into short spans. It ends by the last tick or trade."""
    dealt_ns = np.append(dealt.flow.requests.time_ns[[0, -1]], dealt.adjusted_ns)
    logged_ns = np.array([dealt_ns.min(), max(dealt_ns.max(), dealt.flow.mids.time_ns[-1]) + 1])
    first, last = np.clip([start_ns or logged_ns[0], end_ns or logged_ns[1]], *logged_ns)
    if first >= last:
        raise LogError(
            f"no logged time is from --from and before --to. The logs run from {period(logged_ns)}."
        )
    midnights_ns = np.arange(first // DAY_NS + 1, (last - 1) // DAY_NS + 1) * DAY_NS
    return np.union1d(np.arange(first, last, (last - first) // _POINTS + 1), [*midnights_ns, last])


def _cautions(flow: Flow, dealt: Dealings, edges_ns: Times, markout_s: float) -> Iterator[str]:
    mids, is_fill = flow.mids, flow.requests.filled_size > 0
    is_hedge = (
        dealt.is_hedge & (edges_ns[0] <= dealt.adjusted_ns) & (dealt.adjusted_ns < edges_ns[-1])
    )
    dealt_ns = np.append(filled_ns := flow.requests.time_ns[is_fill], dealt.adjusted_ns[is_hedge])
    if unseen := np.count_nonzero(~mids.hours.contain(dealt_ns)):
        problem = f"{unseen:,} of {len(dealt_ns):,} trades met no live mid"
        prices = np.append(flow.requests.dealt_price[is_fill], dealt.price[is_hedge])
        if mids.can_value(dealt_ns, prices).mean() < 0.5:
            raise LogError(
                f"{problem}. The ticks run from {period(mids.time_ns)}. Give ticks of the whole "
                "period, or --from and --to."
            )
        yield (
            f"{problem}, as the ticks had stopped or stuck. Those priced near the "
            "last mid are valued against it, and the others count under inventory."
        )
    gains_bp = 1e4 * (np.sign(dealt.moved) * dealt.saved)[is_hedge]
    if (lucky := np.sum(gains_bp > _LUCKY_BP)) > gains_bp.size / 5:
        yield (
            f"{lucky:,} of {gains_bp.size:,} hedges beat the mid by over {_LUCKY_BP} bp. Check the "
            "clock of the adjustments, and that a positive quantity is bought."
        )
    is_cut = mids.hours.contain(filled_ns) & ~mids.hours.contain(filled_ns + round(markout_s * 1e9))
    if is_cut.sum() > len(filled_ns) / 100:
        yield (
            f"{is_cut.sum():,} of {len(filled_ns):,} fills have a mark-out of under "
            f"{markout_s:g} s, since the ticks stop sooner."
        )
