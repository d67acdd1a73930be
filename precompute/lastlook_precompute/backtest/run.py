"""A whole backtest: its checks, its runs, and their summary."""

import logging
from collections.abc import Callable

import numpy as np

from lastlook.config import PROTOCOLS
from lastlook.errors import LastlookError, RequestError
from lastlook.policy import Policy
from lastlook.table import Floats, Table
from lastlook_precompute.backtest.crowd import Crowd
from lastlook_precompute.backtest.dealer import Dealer
from lastlook_precompute.backtest.ledger import Blotter, add_up
from lastlook_precompute.backtest.result import Backtest, Figures, PolicyName, lead, outcome
from lastlook_precompute.backtest.rivals import best_fixed_tolerance, solve_rivals
from lastlook_precompute.backtest.tape import Tape, Times, VolatilityFeed
from lastlook_precompute.logs import Ticks
from lastlook_precompute.logs.silences import HOUR_NS
from lastlook_precompute.simulate.arguments import MAX_SEED, real_number, whole_number

NOTE = "The prices are real, from the file. The clients are not: they are simulated from the model."
MAX_RUNS = 1000
MAX_REQUESTS = 20_000_000  # for each policy, over all runs
MAX_REQUESTS_A_RUN = 1_000_000
FAR_VOLATILITY = 1.5  # as a ratio, either way
INTERVALS = 480

log = logging.getLogger(__name__)


def backtest(
    table: Table,
    ticks: Ticks,
    *,
    runs: int = 8,
    seed: int = 0,
    fixed_tolerance_bp: float | None = None,
    progress: Callable[[float], None] | None = None,
) -> Backtest:
    """Replay `ticks` for each of `runs` draws of the clients, under the table and its rivals."""
    runs = whole_number("runs", runs, 2, MAX_RUNS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    config, tape = table.config, Tape(ticks)
    feed = VolatilityFeed(tape, config.volatility_bp)
    _check_fit(table, tape)
    tables: dict[PolicyName, Table] = {"optimal": table}
    crowd = Crowd(table, tape, feed)
    _check_size(crowd.expected_requests, runs)
    unquoted_share = float(np.isnan(_priced_volatility_bp(table, feed.bp)).mean())
    _warn(table, crowd, unquoted_share)

    if fixed_tolerance_bp is not None:
        fixed_tolerance_bp = real_number("the fixed tolerance", fixed_tolerance_bp, 0, 1000)
    if PROTOCOLS[config.protocol].rejects:
        if fixed_tolerance_bp is None:
            fixed_tolerance_bp = best_fixed_tolerance(table, tape.volatility_bp)
        tables["firm"], tables["fixed_tolerance"] = solve_rivals(
            config, fixed_tolerance_bp, feed.bp
        )
    elif fixed_tolerance_bp is not None:
        raise LastlookError(
            f"{config.name} has firm quotes, which take no tolerance. "
            "Solve it with another protocol, or leave the fixed tolerance out."
        )

    times_ns = np.array([tape.end_ns * index // INTERVALS for index in range(INTERVALS + 1)])
    ledgers = _replay(tables, crowd, times_ns, runs, seed, progress)
    outcomes = {name: outcome(ledger) for name, ledger in ledgers.items()}
    predicted = _predicted_reject_rate(table, feed.bp)
    figures = Figures(
        model=config.name,
        version=table.version,
        note=NOTE,
        ticks=ticks.mid.size,
        hours=tape.end_ns / HOUR_NS,
        runs=runs,
        volatility_bp=tape.volatility_bp,
        reject_rate=outcomes["optimal"].reject_rate.mean,
        predicted_reject_rate=float(np.nanmean(predicted)),
        unquoted_share=unquoted_share,
        fixed_tolerance_bp=fixed_tolerance_bp,
        policies=outcomes,
        lead_over={name: lead(ledgers["optimal"], ledgers[name]) for name in list(tables)[1:]},
    )
    trailing_bp = feed.at(times_ns)
    return Backtest(
        figures,
        times_ns / HOUR_NS,
        tape.mid[tape.tick_at(times_ns)],
        trailing_bp,
        _priced_volatility_bp(table, trailing_bp),
        _predicted_reject_rate(table, trailing_bp),
        ledgers,
    )


def _replay(
    tables: dict[PolicyName, Table],
    crowd: Crowd,
    times_ns: Times,
    runs: int,
    seed: int,
    progress: Callable[[float], None] | None,
) -> dict[PolicyName, Blotter]:
    config = tables["optimal"].config
    dealers = {name: Dealer(table, crowd) for name, table in tables.items()}
    ledgers: dict[PolicyName, list[Blotter]] = {name: [] for name in tables}
    for run in range(runs):
        for spell in crowd.spells(seed, run):
            for dealer in dealers.values():
                dealer.trade(spell)
            if progress:
                progress((run + spell.span_ns[1] / crowd.tape.end_ns) / runs)
        for name, dealer in dealers.items():
            ledgers[name].append(add_up(dealer.entries, config, crowd.tape, times_ns))
            dealer.start()
    return {name: Blotter(*np.stack(each, axis=1)) for name, each in ledgers.items()}


def _priced_volatility_bp(table: Table, trailing_bp: Floats) -> Floats:
    low, high = table.volatility_bp[[0, -1]]
    return np.where((trailing_bp > high) & (low < high), np.nan, np.clip(trailing_bp, low, high))


def _predicted_reject_rate(table: Table, trailing_bp: Floats) -> Floats:
    priced_bp = _priced_volatility_bp(table, trailing_bp)
    rates = [summary.reject_rate for summary in table.summaries]
    return np.where(np.isnan(priced_bp), np.nan, np.interp(priced_bp, table.volatility_bp, rates))


def _check_fit(table: Table, tape: Tape) -> None:
    config, lowest_mid = table.config, float(tape.mid.min())
    advice = "Check that the table and the ticks are of the same pair."
    try:
        for mid in (lowest_mid, float(tape.mid.max())):
            Policy(table).quote(mid, 0, 0)
    except RequestError as error:
        raise LastlookError(f"{config.name} cannot price these ticks ({error}). {advice}") from None
    tick_bp = 1e4 * config.tick / lowest_mid
    if tick_bp * max(config.ladder.price_sensitivity) > 8:
        raise LastlookError(
            f"{config.name}'s tick of {config.tick:g} is {tick_bp:.1f} bp at a mid of "
            f"{lowest_mid:g}, so rounding would swamp its quotes. {advice}"
        )
    spells_ns = np.diff(tape.openings_ns, append=tape.end_ns)
    if spells_ns.max() <= 1e6 * max(config.ladder.latency_ms):
        raise LastlookError(
            f"the ticks are shorter than {config.name}'s latency. Check latency_ms and --time-unit."
        )


def _check_size(requests: float, runs: int) -> None:
    if requests > MAX_REQUESTS_A_RUN or runs * requests > MAX_REQUESTS:
        raise LastlookError(
            f"the backtest would hold {runs} runs of about {requests:,.0f} requests, and the "
            f"limits are {MAX_REQUESTS_A_RUN:,} a run and {MAX_REQUESTS:,} in all. "
            "Use fewer runs, or split the file by date."
        )


def _warn(table: Table, crowd: Crowd, unquoted_share: float) -> None:
    name, measured_bp = table.config.name, crowd.tape.volatility_bp
    low, high = table.volatility_bp[[0, -1]]
    if not low / FAR_VOLATILITY <= measured_bp <= high * FAR_VOLATILITY:
        log.warning(
            "%s was solved for a volatility of %s bp a day, far from the file's %.1f. Solve it "
            "with volatility_bp = %.3g, or with a volatility_range_bp that covers the file.",
            *(name, f"{low:g} to {high:g}" if low < high else f"{low:g}", measured_bp, measured_bp),
        )
    if unquoted_share:
        log.warning(
            "%s does not quote for %.1f%% of the time, when the trailing volatility is above its "
            "%g. It peaks at %.0f: widen volatility_range_bp.",
            *(name, 100 * unquoted_share, high, crowd.feed.bp.max()),
        )
    reach_bp = np.array([lean.most_toxicity_bp for lean in crowd.leans])
    if (short := reach_bp < 0.95 * crowd.clients.toxicity_bp).any():
        column = int(short.argmax())
        log.warning(
            "%s: the mid moves too little within the latency for a toxicity of %g bp. Size %g "
            "gets %.3f bp, and its requests bunch on the largest moves.",
            *(
                name,
                crowd.clients.toxicity_bp[column],
                crowd.clients.size[column],
                reach_bp[column],
            ),
        )
