"""A whole run: its limits, its batches of paths, and their summary."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import asdict

from lastlook.errors import LastlookError
from lastlook.tables.group import AnyTable, load_any_table
from lastlook.tables.table import Floats
from lastlook.text.files import StrPath
from lastlook_precompute.simulate.arguments import MAX_SEED, real_number, whole_number
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.history import History
from lastlook_precompute.simulate.logs import check_logs, write_logs
from lastlook_precompute.simulate.paths import Paths, advance
from lastlook_precompute.simulate.result import Simulation
from lastlook_precompute.simulate.timeline import Timeline
from lastlook_precompute.simulate.totals import RunTotals

MAX_PATHS = 10_000_000
MIN_HOURS, MAX_HOURS = 1e-6, 1_000_000
MAX_EVENTS = 5_000_000_000  # over the number of pairs, since every event prices every pair
MAX_EVENTS_A_PATH = 2_000_000
BATCH_PATHS = 8192  # a step's arrays then stay in the processor's cache
MAX_BATCH_TIERS = 500_000  # paths times tiers, which bounds a large portfolio's memory


def simulate(
    table: AnyTable | StrPath,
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
    desk = SimulatedDesk(table := load_any_table(table))
    if desk.portfolio and logs is not None:
        raise LastlookError(
            f"logs are written for one pair, and {table.config.name} is a portfolio. "
            "Solve one of its pairs alone, and simulate that."
        )
    if not desk.portfolio and (risk := table.tables[0].shared_risk):
        raise LastlookError(
            f"{table.config.name} is part of {risk.portfolio}. Simulate the portfolio itself."
        )
    _check_size(desk, paths, hours + warmup_hours)
    if logs is None:
        return run(desk, paths, hours, warmup_hours, seed, None, progress)
    logged, tick_every_us = History(desk, hours), round(1000 * tick_every_ms)
    check_logs(logged, Path(logs), tick_every_us)
    result = run(desk, paths, hours, warmup_hours, seed, logged, progress)
    write_logs(logged, Path(logs), tick_every_us, seed)
    return result


def run(
    desk: SimulatedDesk,
    paths: int,
    hours: float,
    warmup_hours: float,
    seed: int = 0,
    logged: History | None = None,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """`simulate` without its checks. The desk may also be a portfolio's pairs, solved apart."""
    pairs, tiers = len(desk.configs), len(desk.clients.tiers)
    batch_paths = min(BATCH_PATHS, MAX_BATCH_TIERS // tiers)
    timeline, totals = Timeline(hours, desk), RunTotals(desk)
    values, revaluations, reject_rates = np.empty(paths), np.empty(paths), np.empty(paths)

    def report(finished: int, count: int, running: Paths, earlier_hours: float) -> None:
        if progress:
            share = (earlier_hours + 24 * running.days.min()) / (warmup_hours + hours)
            progress((finished + count * share) / paths)

    for first in range(0, paths, batch_paths):
        count = min(batch_paths, paths - first)
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[first]))
        batch = Paths.start(np.zeros((pairs, count), np.intp), np.zeros((tiers, count)))
        for step in advance(desk, batch, warmup_hours / 24, random):
            report(first, count, step.paths, 0)
        batch = Paths.start(batch.steps, batch.score)
        timeline.start(batch)
        if logged and not first:
            logged.record(0, batch.steps, batch.score)
        for step in advance(desk, batch, hours / 24, random):
            timeline.watch(step)
            if logged and not first and not logged.config.market:  # that gets a path of its own
                logged.watch(step)
            report(first, count, step.paths, warmup_hours)

        part = slice(first, first + count)
        values[part], revaluations[part] = _objective(desk, batch, random)
        reject_rates[part] = batch.rejections.sum(0) / np.maximum(batch.requests.sum(0), 1)
        totals.add(batch, values[part])

    arrays: dict[str, Any] = timeline.series()
    arrays.update(values=values, revaluations=revaluations, reject_rates=reject_rates)
    for array in arrays.values():
        array.flags.writeable = False
    by_pair = {config.name: totals.of_pair(pair) for pair, config in enumerate(desk.configs)}
    return Simulation(
        **asdict(totals.of_desk()),
        table=desk.table,
        value_mean=totals.whole.mean("value"),
        value_stderr=totals.whole.stderr("value"),
        risk=math.sqrt(totals.whole.mean("variance")),
        pairs=by_pair if desk.portfolio else None,
        **arrays,
    )


def _objective(
    desk: SimulatedDesk, batch: Paths, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each path's objective, and the revaluation ∫ q dS within it."""
    gain = desk.risk.rates @ batch.gains(desk.configs, desk.millions(batch.steps))
    # Given the positions' path, ∫ q dS is normal with a known variance, so one draw is enough.
    revaluation = np.sqrt(np.maximum(batch.variance, 0)) * random.standard_normal(gain.size)
    return gain + revaluation - 0.5 * desk.risk.risk_aversion * batch.variance, revaluation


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
