"""A whole backtest: its inputs, its runs, and their summary."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Unpack

import numpy as np

from lastlook.errors import LastlookError
from lastlook.tables.group import AnyTable, load_any_table
from lastlook.tables.table import Table
from lastlook.text.files import StrPath
from lastlook_precompute.backtest import checks, plain_rule
from lastlook_precompute.backtest.crowd import Crowd
from lastlook_precompute.backtest.dealer import Dealer
from lastlook_precompute.backtest.figures import (
    Performance,
    PolicyName,
    RejectRates,
    lead,
    performance,
)
from lastlook_precompute.backtest.ledger import Blotter, Totals, add_up
from lastlook_precompute.backtest.prediction import predict, priced_volatility_bp, reject_rates_at
from lastlook_precompute.backtest.result import Backtest
from lastlook_precompute.backtest.rivals import solve_rivals
from lastlook_precompute.backtest.tape import STEP_NS, Tape
from lastlook_precompute.evidence.clocks import check_latency
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.pairs import check_pair
from lastlook_precompute.logs import (
    HOUR_NS,
    Log,
    ReadKeywords,
    ReadOptions,
    Ticks,
    Times,
    check_outputs,
    read_ticks,
)
from lastlook_precompute.pages.result import with_page
from lastlook_precompute.simulate.arguments import MAX_SEED, real_number, whole_number

NOTE = (
    "The prices are the file's. The clients are simulated from the table's own model, so any lead "
    "assumes that the model is right, and cannot show which policy earns more on your flow. For "
    "that, run a trial (POST /v1/trials) and read it with `lastlook pnl`."
)
MAX_RUNS = 1000
INTERVALS = 480

Progress = Callable[[float], None] | None


def backtest(
    table: Table | StrPath,
    ticks: Log | Ticks,
    *,
    runs: int = 8,
    seed: int = 0,
    fixed_tolerance_bp: float | None = None,
    plain_spread_bp: float | Sequence[float] | None = None,
    plain_skew_bp: float | None = None,
    plain_tolerance_bp: float | None = None,
    out: StrPath | None = None,
    progress: Progress = None,
    **reading: Unpack[ReadKeywords],
) -> Backtest:
    """Replay ticks for each of `runs` draws of the clients, under a table and its rivals.

    Args:
        table: a solved pair, or the path of its file.
        ticks: a file, a folder, several files, or a polars or pandas frame.
        runs: how many times to draw the simulated clients.
        seed: the same seed gives the same result.
        fixed_tolerance_bp: adds a rival with this one tolerance, and the best quotes for it.
        plain_spread_bp: the plain rule's spread, or one for each size.
        plain_skew_bp: how far the plain rule moves both prices for each million of inventory.
        plain_tolerance_bp: the plain rule's tolerance. A term that is None is tuned.
        out: an HTML page to write.
        progress: a function to call with the share of the work that is done.
        reading: keywords such as `time_unit` and `columns`, which say how to read the ticks.

    Raises:
        LastlookError: for a wrong input, or a run past the limits.

    Example:
        result = lastlook.backtest("tables/EURUSD.npz", "ticks.csv")
        print(result.predicted_reject_rate, result.policies["optimal"].risk.mean)
    """
    runs = whole_number("runs", runs, 2, MAX_RUNS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    if fixed_tolerance_bp is not None:
        fixed_tolerance_bp = real_number("the fixed tolerance", fixed_tolerance_bp, 0, 1000)
    options = ReadOptions.of(reading)
    check_outputs([ticks, table], out=out)
    table = _one_pair(table)
    given = plain_rule.GivenTerms.checked(
        table.config, plain_spread_bp, plain_skew_bp, plain_tolerance_bp
    )

    ticks = read_ticks(ticks, options)
    check_pair(ticks, table.config.name, table.config.tick)
    latency_ms = min(min(tier.ladder.latency_ms) for tier in table.config.by_tier.values())
    check_latency(path := MidPath(ticks), latency_ms)
    work = partial(_run, table, path, runs, seed, fixed_tolerance_bp, given, progress)
    return with_page(out, work)


def _one_pair(source: AnyTable | StrPath) -> Table:
    table = load_any_table(source)
    if not table.tables[0].shared_risk:
        return table.tables[0]
    raise LastlookError(
        f"{table.config.name}: a backtest replays one pair solved alone, not a portfolio or a part "
        "of one. Solve the pair's own config and backtest that, or use `lastlook simulate`."
    )


def _run(
    table: Table,
    path: MidPath,
    runs: int,
    seed: int,
    tolerance_bp: float | None,
    given: plain_rule.GivenTerms,
    progress: Progress,
) -> Backtest:
    tape = Tape(path, table.config)
    checks.check_fit(table, tape)
    crowd = Crowd(table, tape)
    checks.check_size(crowd, runs)
    too_volatile = np.isnan(priced_volatility_bp(table, tape.trailing_bp))
    too_wide = tape.spreads_bp > (table.config.market.halt_spread_bp if table.config.market else 0)
    checks.warn_of_volatility(table, crowd, float(too_volatile.mean()))
    checks.warn_of_spread(table.config, tape)
    checks.warn_of_toxicity(table, crowd)
    rivals = solve_rivals(table.config, tolerance_bp, tape.trailing_bp)
    if rule := plain_rule.tune(table, tape.volatility_bp, given):
        rivals["plain"] = plain_rule.as_table(rule, table)

    times_ns = np.array([tape.end_ns * index // INTERVALS for index in range(INTERVALS + 1)])
    ledgers, policies = _replay({"optimal": table, **rivals}, crowd, times_ns, runs, seed, progress)
    ours, (mids, trailing_bp, _) = policies["optimal"], tape.market_at(times_ns)
    widest_bp = np.maximum.reduceat(tape.spreads_bp, times_ns // STEP_NS)
    predicted, by_tier = predict(table, crowd)
    tiers = {
        name: RejectRates(own.reject_rate.mean, rate)
        for (name, own), rate in zip((ours.tiers or {}).items(), by_tier, strict=False)
    }
    return Backtest(
        model=table.config.name,
        version=table.version,
        note=NOTE,
        ticks=path.mid.size,
        hours=tape.end_ns / HOUR_NS,
        runs=runs,
        volatility_bp=tape.volatility_bp,
        reject_rate=ours.reject_rate.mean,
        predicted_reject_rate=predicted,
        unquoted_share=float(np.mean(too_volatile | too_wide)),
        fixed_tolerance_bp=tolerance_bp,
        policies=policies,
        lead_over={name: lead(ledgers["optimal"], ledgers[name]) for name in rivals},
        tiers=tiers or None,
        plain_rule=rule,
        times_hours=times_ns / HOUR_NS,
        mids=mids,
        market_spreads_bp=widest_bp if table.config.market else None,
        trailing_volatilities_bp=trailing_bp,
        table_volatilities_bp=priced_volatility_bp(table, trailing_bp),
        predicted_reject_rates=reject_rates_at(table, trailing_bp),
        ledgers=ledgers,
    )


def _replay(
    tables: dict[PolicyName, Table],
    crowd: Crowd,
    times_ns: Times,
    runs: int,
    seed: int,
    progress: Progress,
) -> tuple[dict[PolicyName, Blotter], dict[PolicyName, Performance]]:
    config = tables["optimal"].config
    dealers = {name: Dealer(table, crowd) for name, table in tables.items()}
    by_run: dict[PolicyName, list[tuple[Blotter, Totals]]] = {name: [] for name in tables}
    for run in range(runs):
        for dealer in dealers.values():
            dealer.start(seed, run)
        for period in crowd.periods(seed, run):
            for dealer in dealers.values():
                dealer.trade(period)
            if progress:
                progress((run + period.span_ns[1] / crowd.tape.end_ns) / runs)
        for name, dealer in dealers.items():
            by_run[name].append(add_up(dealer.events, config, crowd.tape, times_ns))
    ledgers, policies = {}, {}
    for name, each in by_run.items():
        blotters, totals = zip(*each, strict=True)
        ledgers[name] = Blotter(*np.stack(blotters, axis=1))
        stacked = {key: np.array([own[key] for own in totals]) for key in totals[0]}
        policies[name] = performance(ledgers[name], stacked, config.tiers or ())
    return ledgers, policies
