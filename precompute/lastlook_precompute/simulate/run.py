"""A whole run: its limits, its batches of paths, and their summary."""

import math
from collections.abc import Callable

import numpy as np

from lastlook.errors import LastlookError
from lastlook.files import StrPath
from lastlook.table import Floats, Table
from lastlook_precompute.simulate.arguments import MAX_SEED, real_number, whole_number
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.logs import PathLog
from lastlook_precompute.simulate.paths import Paths, Step, advance
from lastlook_precompute.simulate.result import SimulatedTier, Simulation
from lastlook_precompute.simulate.timeline import INTERVALS, Timeline

MAX_PATHS = 10_000_000
MIN_HOURS, MAX_HOURS = 1e-6, 1_000_000
MAX_EVENTS = 5_000_000_000
MAX_EVENTS_A_PATH = 2_000_000
BATCH_PATHS = 8192  # a step's arrays then stay in the processor's cache


def simulate(
    table: Table | StrPath,
    *,
    paths: int = 50_000,
    hours: float = 2.4,
    seed: int = 0,
    warmup_hours: float = 0.0,
    logs: StrPath | None = None,
    tick_every_ms: float = 1000.0,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """Trade on a table, or a table file, from no inventory and a score of 0.

    Each path first runs `warmup_hours` that count for nothing. `logs` names a folder for the first
    path's quotes.csv, requests.csv and ticks.csv, which has a row at least each `tick_every_ms`.
    `progress` is called with the share done. Raises `LastlookError` for a wrong argument or a run
    past the limits.
    """
    paths = whole_number("paths", paths, 1, MAX_PATHS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    hours = real_number("hours", hours, MIN_HOURS, MAX_HOURS)
    warmup_hours = real_number("warmup_hours", warmup_hours, 0, MAX_HOURS)
    tick_every_ms = real_number("tick_every_ms", tick_every_ms, 1, 60_000)
    table = table if isinstance(table, Table) else Table.load(table)
    desk, tiers = SimulatedDesk(table), len(table.by_tier)
    _check_size(desk, paths, hours + warmup_hours)
    log = None if logs is None else PathLog(desk, logs, hours, tick_every_ms)

    timeline = Timeline(hours / 24, desk.clients.rules[0])
    values, revaluations, reject_rates = np.empty(paths), np.empty(paths), np.empty(paths)
    totals = _Totals(tiers)
    for first in range(0, paths, BATCH_PATHS):
        count = min(BATCH_PATHS, paths - first)
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[first]))
        batch = Paths.start(np.zeros(count, np.intp), np.zeros((tiers, count)))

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
    if log:
        log.write(np.random.default_rng(seed))

    score_means, score_stds = timeline.scores.means_and_stds()
    return Simulation(
        float(values.mean()),
        _standard_error(values),
        *_reject_rate(totals.products[-1]),
        float(score_means[-1]),
        int(totals.products[-1, 0, 1]),
        values,
        revaluations,
        reject_rates,
        np.linspace(0.0, hours, INTERVALS + 1),
        score_means,
        score_stds,
        *timeline.reject_rates.means_and_stds(),
        {name: totals.of_tier(tier) for tier, name in enumerate(table.tiers)} or None,
        totals.hedged_share if desk.hedging else None,
        totals.hedging_cost / paths if desk.hedging else None,
        table,
        sum(totals.of_tier(tier).markout_cost_mean for tier in range(tiers)),
    )


class _Totals:
    """Sums over the paths of every batch."""

    def __init__(self, tiers: int) -> None:
        self.products = np.zeros((tiers + 1, 3, 3))  # of (1, requests, rejections); the desk's last
        self._by_tier = np.zeros((4, tiers))  # edge, volume, score and cost of mark-outs
        self.hedging_cost = self._hedged = 0.0

    def add(self, batch: Paths) -> None:
        counts = np.array([batch.requests, batch.requests, batch.rejections])
        counts = np.append(counts, counts.sum(axis=1, keepdims=True), axis=1)
        counts[0] = 1
        self.products += np.einsum("itp,jtp->tij", counts, counts)
        self._by_tier += np.sum(
            [batch.edge, batch.volume, batch.score, batch.markout_cost], axis=-1
        )
        self._hedged += float(batch.hedged.sum())
        self.hedging_cost += float(batch.hedging_cost.sum())

    @property
    def hedged_share(self) -> float:
        return self._hedged / (float(self._by_tier[1].sum()) or math.inf)

    def of_tier(self, tier: int) -> SimulatedTier:
        products = self.products[tier]
        edge, volume, score, cost = (self._by_tier[:, tier] / products[0, 0]).tolist()
        return SimulatedTier(
            edge, volume, *_reject_rate(products), score, int(products[0, 1]), cost
        )


def _objective(
    desk: SimulatedDesk, batch: Paths, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each path's objective, and the revaluation ∫ q dS within it."""
    config = desk.config
    # Given the inventory's path, ∫ q dS is normal with this variance: one draw covers every step.
    variance = config.volatility_bp**2 * batch.inventory_days
    revaluation = np.sqrt(variance) * random.standard_normal(variance.size)
    penalties = 0.5 * config.risk_aversion * variance
    for index, tier in enumerate(desk.clients.tiers):
        penalties += tier.reputation.reject_penalty * batch.rejections[index]
        penalties += tier.reputation.score_penalty * batch.score_days[index]
    penalties += config.terminal_penalty * desk.millions(batch.steps) ** 2
    profit = (batch.edge - batch.markout_cost).sum(axis=0) - batch.hedging_cost + revaluation
    return profit - penalties, revaluation


def _standard_error(values: Floats) -> float | None:
    if values.size == 1:
        return None
    # By batch, since `values.std()` would copy them all.
    mean, starts = values.mean(), range(0, values.size, BATCH_PATHS)
    squares = sum(np.sum((values[first : first + BATCH_PATHS] - mean) ** 2) for first in starts)
    return math.sqrt(squares / (values.size - 1) / values.size)


def _reject_rate(products: Floats) -> tuple[float, float | None]:
    """Rejections over requests, and the standard error of that ratio across paths."""
    paths, requests, rejections = products[0].tolist()
    rate = rejections / max(requests, 1)
    if paths == 1:
        return rate, None
    residual = np.array([0, -rate, 1])
    squares = max(float(residual @ products @ residual), 0.0)
    return rate, math.sqrt(squares * paths / (paths - 1)) / max(requests, 1)


def _check_size(desk: SimulatedDesk, paths: int, hours: float) -> None:
    events_a_path = sum(desk.events_per_day()) * hours / 24
    events = "requests and hedges" if desk.hedging else "requests"
    if events_a_path > MAX_EVENTS_A_PATH:
        raise LastlookError(
            f"a path would hold about {events_a_path:.2g} {events}, and the limit is "
            f"{MAX_EVENTS_A_PATH:,}. Use fewer hours, and more paths."
        )
    if paths * events_a_path > MAX_EVENTS:
        raise LastlookError(
            f"the run would hold about {paths * events_a_path:.2g} {events}, and the limit is "
            f"{MAX_EVENTS:,}. Use fewer paths or hours."
        )
