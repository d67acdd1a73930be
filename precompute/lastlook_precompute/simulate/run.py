"""A whole run: its limits, its batches of paths, and their summary."""

import math
from collections.abc import Callable

import numpy as np

from lastlook.errors import LastlookError
from lastlook.tables.group import PortfolioTable, load_any_table
from lastlook.tables.table import Floats, Table
from lastlook.text.files import StrPath
from lastlook_precompute.simulate.arguments import MAX_SEED, real_number, whole_number
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.logs import PathLog
from lastlook_precompute.simulate.paths import Paths, Step, advance
from lastlook_precompute.simulate.result import Simulation
from lastlook_precompute.simulate.timeline import INTERVALS, Timeline
from lastlook_precompute.simulate.totals import RunTotals

MAX_PATHS = 10_000_000
MIN_HOURS, MAX_HOURS = 1e-6, 1_000_000
MAX_EVENTS = 5_000_000_000  # over the number of pairs, since every event prices every pair
MAX_EVENTS_A_PATH = 2_000_000
BATCH_PATHS = 8192  # a step's arrays then stay in the processor's cache
MAX_BATCH_TIERS = 500_000  # paths times tiers, which bounds a large portfolio's memory


def simulate(
    table: Table | PortfolioTable | StrPath,
    *,
    paths: int = 50_000,
    hours: float = 2.4,
    seed: int = 0,
    warmup_hours: float = 0.0,
    logs: StrPath | None = None,
    tick_every_ms: float = 1000.0,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """Trade on a solved pair or portfolio, from no inventory and scores of 0.

    Args:
        table: what `solve` returned, or the path of a file that it wrote.
        paths: how many independent paths to draw.
        hours: the length of each path.
        seed: the same seed gives the same result.
        warmup_hours: how long each path runs first, without being counted.
        logs: a folder for the first path's quotes.csv, requests.csv and ticks.csv.
        tick_every_ms: the longest wait between two rows of ticks.csv.
        progress: a function to call with the share of the work that is done.

    Raises:
        LastlookError: for a wrong argument, or a run past the limits.

    Example:
        result = lastlook.simulate("tables/EURUSD.npz", paths=10_000, hours=2.4)
        print(result.value_mean, result.value_stderr)
    """
    paths = whole_number("paths", paths, 1, MAX_PATHS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    hours = real_number("hours", hours, MIN_HOURS, MAX_HOURS)
    warmup_hours = real_number("warmup_hours", warmup_hours, 0, MAX_HOURS)
    tick_every_ms = real_number("tick_every_ms", tick_every_ms, 1, 60_000)
    if not isinstance(table, Table | PortfolioTable):
        table = load_any_table(table)
    if isinstance(table, PortfolioTable):
        if logs is not None:
            raise LastlookError(
                f"logs are written for one pair, and {table.config.name} is a portfolio. "
                "Solve one of its pairs alone, and simulate that."
            )
        desk = SimulatedDesk(*table.tables, portfolio=table.config)
    elif risk := table.shared_risk:
        raise LastlookError(
            f"{table.config.name} is part of {risk.portfolio}. Simulate the portfolio itself."
        )
    else:
        desk = SimulatedDesk(table)
    _check_size(desk, paths, hours + warmup_hours)
    log = None if logs is None else PathLog(desk, logs, hours, tick_every_ms)
    return run(table, desk, paths, hours, warmup_hours, seed, log, progress)


def run(
    table: Table | PortfolioTable,
    desk: SimulatedDesk,
    paths: int,
    hours: float,
    warmup_hours: float,
    seed: int = 0,
    log: PathLog | None = None,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """`simulate` without its checks. The desk may also be a portfolio's pairs, solved apart."""
    pairs, tiers = len(desk.configs), len(desk.clients.tiers)
    batch_paths = min(BATCH_PATHS, MAX_BATCH_TIERS // tiers)
    timeline = Timeline(hours / 24, desk.clients.rules[0])
    values, revaluations, reject_rates = np.empty(paths), np.empty(paths), np.empty(paths)
    totals, variance = RunTotals(desk), 0.0
    for first in range(0, paths, batch_paths):
        count = min(batch_paths, paths - first)
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[first]))
        batch = Paths.start(np.zeros((pairs, count), np.intp), np.zeros((tiers, count)))

        def report(step: Step, earlier: float, first: int = first, count: int = count) -> None:
            if progress:
                hours_done = earlier + 24 * step.paths.days.min()
                progress((first + count * hours_done / (warmup_hours + hours)) / paths)

        for step in advance(desk, batch, warmup_hours / 24, random):
            report(step, 0)
        batch = Paths.start(batch.steps, batch.score)
        timeline.start(batch.score[0])
        for step in advance(desk, batch, hours / 24, random):
            timeline.watch(step)
            if log and first == 0:
                log.watch(step)
            report(step, warmup_hours)

        part = slice(first, first + count)
        values[part], revaluations[part] = _objective(desk, batch, random)
        reject_rates[part] = batch.rejections.sum(0) / np.maximum(batch.requests.sum(0), 1)
        totals.add(batch)
        variance += float(batch.variance.sum()) / paths
    if log:
        log.write(np.random.default_rng(seed))

    score_means, score_stds = timeline.scores.means_and_stds()
    whole, by_pair = totals.whole_desk(), totals.pairs()
    is_portfolio = isinstance(table, PortfolioTable)
    return Simulation(
        float(values.mean()),
        _standard_error(values),
        whole.reject_rate,
        whole.reject_rate_stderr,
        float(score_means[-1]),
        whole.requests,
        values,
        revaluations,
        reject_rates,
        np.linspace(0.0, hours, INTERVALS + 1),
        score_means,
        score_stds,
        *timeline.reject_rates.means_and_stds(),
        tiers=None if is_portfolio else by_pair[table.config.name].tiers,
        hedged_share=whole.hedged_share,
        hedging_cost_mean=whole.hedging_cost_mean,
        table=table,
        markout_cost_mean=whole.markout_cost_mean,
        risk=math.sqrt(variance),
        pairs=by_pair if is_portfolio else None,
    )


def _objective(
    desk: SimulatedDesk, batch: Paths, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each path's objective, and the revaluation ∫ q dS within it."""
    by_tier, by_pair = batch.edge - batch.markout_cost, -batch.hedging_cost
    for index, tier in enumerate(desk.clients.tiers):
        by_tier[index] -= tier.reputation.reject_penalty * batch.rejections[index]
        by_tier[index] -= tier.reputation.score_penalty * batch.score_days[index]
    by_pair -= [[c.terminal_penalty] for c in desk.configs] * desk.millions(batch.steps) ** 2
    gain = desk.risk.rates[desk.clients.pair_of_tier] @ by_tier + desk.risk.rates @ by_pair
    # Given the positions' path, ∫ q dS is normal with a known variance, so one draw is enough.
    revaluation = np.sqrt(np.maximum(batch.variance, 0)) * random.standard_normal(gain.size)
    return gain + revaluation - 0.5 * desk.risk.risk_aversion * batch.variance, revaluation


def _standard_error(values: Floats) -> float | None:
    if values.size == 1:
        return None
    # By batch, since `values.std()` would copy them all.
    mean, starts = values.mean(), range(0, values.size, BATCH_PATHS)
    squares = sum(np.sum((values[first : first + BATCH_PATHS] - mean) ** 2) for first in starts)
    return math.sqrt(squares / (values.size - 1) / values.size)


def _check_size(desk: SimulatedDesk, paths: int, hours: float) -> None:
    events_a_path = sum(desk.events_per_day()) * hours / 24
    events = "requests and hedges" if desk.hedging else "requests"
    if events_a_path > MAX_EVENTS_A_PATH:
        raise LastlookError(
            f"a path would hold about {events_a_path:.2g} {events}, and the limit is "
            f"{MAX_EVENTS_A_PATH:,}. Use fewer hours, and more paths."
        )
    if paths * events_a_path > (limit := MAX_EVENTS // len(desk.configs)):
        raise LastlookError(
            f"the run would hold about {paths * events_a_path:.2g} {events}, and the limit is "
            f"{limit:,}. Use fewer paths or hours."
        )
