"""A whole run: its limits, its batches of paths, and their summary."""

import math
from collections.abc import Callable

import numpy as np

from lastlook.errors import LastlookError
from lastlook.files import StrPath
from lastlook.table import Floats, Table
from lastlook_precompute.simulate.arguments import MAX_SEED, real_number, whole_number
from lastlook_precompute.simulate.logs import PathLog
from lastlook_precompute.simulate.market import Market
from lastlook_precompute.simulate.paths import Paths, advance
from lastlook_precompute.simulate.result import Simulation
from lastlook_precompute.simulate.timeline import INTERVALS, Timeline

MAX_PATHS = 10_000_000
MIN_HOURS, MAX_HOURS = 1e-6, 1_000_000
MAX_REQUESTS = 5_000_000_000
MAX_REQUESTS_A_PATH = 2_000_000
BATCH_PATHS = 8192  # a step's arrays then stay in the processor's cache


def simulate(
    table: Table | StrPath,
    *,
    paths: int = 50_000,
    hours: float = 2.4,
    seed: int = 0,
    warmup_hours: float = 0.0,
    logs: StrPath | None = None,
    progress: Callable[[float], None] | None = None,
) -> Simulation:
    """Trade on a table, or a table file, from no inventory and a score of 0.

    Each path first runs `warmup_hours` that count for nothing. `logs` names a folder for the first
    path's quotes.csv, requests.csv and ticks.csv. `progress` is called with the share done.
    Raises `LastlookError` for a wrong argument or a run past the limits.
    """
    paths = whole_number("paths", paths, 1, MAX_PATHS)
    seed = whole_number("seed", seed, 0, MAX_SEED)
    hours = real_number("hours", hours, MIN_HOURS, MAX_HOURS)
    warmup_hours = real_number("warmup_hours", warmup_hours, 0, MAX_HOURS)
    market = Market(table if isinstance(table, Table) else Table.load(table))
    start, _ = market.locate(np.array([market.flat_row]), np.zeros(1))
    requests_an_hour = float(market.candidates_per_day(start)[0]) / 24
    _check_size(paths, requests_an_hour * (hours + warmup_hours))
    log = None if logs is None else PathLog(market, logs, hours, requests_an_hour * hours)

    timeline = Timeline(hours / 24, market.clients.score_decay_per_day)
    values, revaluations, reject_rates = np.empty(paths), np.empty(paths), np.empty(paths)
    products = np.zeros((3, 3))  # of (1, requests, rejections), summed over paths
    for first in range(0, paths, BATCH_PATHS):
        count = min(BATCH_PATHS, paths - first)
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[first]))
        batch = Paths.start(np.full(count, market.flat_row), np.zeros(count))

        def report(hours_done: float, first: int = first, count: int = count) -> None:
            if progress:
                progress((first + count * hours_done / (warmup_hours + hours)) / paths)

        for step in advance(market, batch, warmup_hours / 24, random):
            report(24 * step.paths.days.min())
        batch = Paths.start(batch.row, batch.score)
        timeline.start(batch.score)
        for step in advance(market, batch, hours / 24, random):
            timeline.watch(step)
            if log and first == 0:
                log.watch(step)
            report(warmup_hours + 24 * step.paths.days.min())

        part = slice(first, first + count)
        values[part], revaluations[part] = _objective(market, batch, random)
        reject_rates[part] = batch.rejections / np.maximum(batch.requests, 1)
        counts = np.array([np.ones(count), batch.requests, batch.rejections])
        products += np.einsum("ip,jp->ij", counts, counts)
    if log:
        log.write(np.random.default_rng(seed))

    score_means, score_stds = timeline.scores.means_and_stds()
    return Simulation(
        float(values.mean()),
        _standard_error(values),
        *_reject_rate(products),
        float(score_means[-1]),
        int(products[0, 1]),
        values,
        revaluations,
        reject_rates,
        np.linspace(0.0, hours, INTERVALS + 1),
        score_means,
        score_stds,
        *timeline.reject_rates.means_and_stds(),
    )


def _objective(market: Market, batch: Paths, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Each path's objective, and the revaluation ∫ q dS within it."""
    config = market.config
    # Given the inventory's path, ∫ q dS is normal with this variance: one draw covers every step.
    variance = config.volatility_bp**2 * batch.inventory_days
    revaluation = np.sqrt(variance) * random.standard_normal(variance.size)
    penalties = (
        0.5 * config.risk_aversion * variance
        + config.reputation.reject_penalty * batch.rejections
        + config.reputation.score_penalty * batch.score_days
        + config.terminal_penalty * market.inventory[batch.row] ** 2
    )
    return batch.edge + revaluation - penalties, revaluation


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


def _check_size(paths: int, requests_a_path: float) -> None:
    if requests_a_path > MAX_REQUESTS_A_PATH:
        raise LastlookError(
            f"a path would hold about {requests_a_path:.2g} requests, and the limit is "
            f"{MAX_REQUESTS_A_PATH:,}. Use fewer hours, and more paths."
        )
    if paths * requests_a_path > MAX_REQUESTS:
        raise LastlookError(
            f"the run would hold about {paths * requests_a_path:.2g} requests, and the limit is "
            f"{MAX_REQUESTS:,}. Use fewer paths or hours."
        )
