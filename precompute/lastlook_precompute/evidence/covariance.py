"""Moves of several pairs over the same intervals, from ticks that arrive at different times.

A pair's last tick is always a little old. Over a step Δ, that shrinks a correlation by about
wait / Δ (the Epps effect), so the step is many times the slowest pair's wait. The intervals
overlap, which recovers some of the precision that a long step costs.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import DAY_NS, HOUR_NS, SECOND_NS, Times, utc

MIN_STEPS = 30
WAITS_PER_STEP = 50
_USUAL_STEP_S, _MAX_STEP_S = 300, 3600
OVERLAPS = 5
# How to search for a lag: the step in waits between ticks, the period, and the longest lag. A short
# step shows a short lag, a long one a weak correlation, and a short period a lag that soon ends.
_LAG_SEARCHES = (
    (1, DAY_NS, 26 * HOUR_NS),
    (6, DAY_NS, 26 * HOUR_NS),
    (1, DAY_NS // 4, 2 * HOUR_NS),
)


def mean_wait_s(path: MidPath) -> float:
    """The mean time between changes of the mid while the market is open."""
    waits = np.count_nonzero(~path.changes().reopens) - 1
    return path.hours.days * DAY_NS / SECOND_NS / max(int(waits), 1)


def log_moves_bp(path: MidPath, start_ns: Times, step_ns: int) -> Floats:
    """In logarithms, so that a cross's move is the sum of its legs'. NaN across a closure."""
    return 1e4 * np.log1p(path.moves_bp(start_ns, start_ns + step_ns) / 1e4)


def common_intervals(paths: Collection[MidPath]) -> tuple[Times, int]:
    """The starts of the intervals in which every path is open, and their length in nanoseconds."""

    def open_starts(step_s: float) -> Times:
        step_ns = round(step_s) * SECOND_NS
        starts = _all_starts(paths, step_ns)
        for path in paths:
            starts = starts[path.hours.cover(starts, starts + step_ns)]
        return starts

    open_s = len(open_starts(60)) * 60 / OVERLAPS
    # Some prices also follow others with a delay, so take five minutes if there are ticks to spare.
    step_s = max(WAITS_PER_STEP * max(map(mean_wait_s, paths)), min(_USUAL_STEP_S, open_s / 300))
    step_s = max(min(step_s, _MAX_STEP_S, open_s / MIN_STEPS), 10)
    return open_starts(step_s), round(step_s) * SECOND_NS


def _all_starts(paths: Collection[MidPath], step_ns: int) -> Times:
    start, end = max(p.time_ns[0] for p in paths), min(p.time_ns[-1] for p in paths)
    return np.arange(start, end, step_ns // OVERLAPS)


def loadings_bp(paths: Sequence[MidPath], step_ns: int) -> Floats:
    """L, by (path, independent factor), such that L·L′ is the covariance of a day's moves.

    The hours in which every pair trades may be the quietest. So the pair that is open longest is
    measured over all its hours, and each other one is regressed on those before it, over the hours
    that they share. With equal hours this is the plain sample covariance.
    """
    starts = _all_starts(paths, step_ns)
    moves = np.array([log_moves_bp(path, starts, step_ns) for path in paths])
    order = np.argsort(np.isnan(moves).sum(axis=1), kind="stable")
    loadings = np.zeros((len(paths), len(paths)))
    for factor, own in enumerate(order):
        moves, earlier = moves[:, ~np.isnan(moves[own])], order[:factor]
        betas = np.linalg.lstsq(moves[earlier].T, moves[own], rcond=None)[0]
        loadings[own] = betas @ loadings[earlier]
        loadings[own, factor] = np.sqrt(np.mean((moves[own] - betas @ moves[earlier]) ** 2))
    return np.asarray(loadings * np.sqrt(DAY_NS / step_ns))


def independent_steps(start_ns: Times) -> int:
    return len(start_ns) // OVERLAPS


def lags_s(paths: Sequence[MidPath]) -> Iterator[tuple[int, int, float, str]]:
    """Paths that move together only at a lag, as (first, second, the second's delay, day).

    The day is "" for a lag throughout. Each path is compared with the first five.
    """
    waits_s = [mean_wait_s(path) for path in paths]
    for second, other in enumerate(paths):
        for first, one in enumerate(paths[: min(second, 5)]):
            step_s = max(round(waits_s[first]), round(waits_s[second]), 10)
            for waits, period_ns, longest_ns in _LAG_SEARCHES:
                step_ns = waits * step_s * SECOND_NS
                for day, t_values in _agreement_by_lag(one, other, step_ns, period_ns, longest_ns):
                    lag = int(t_values.argmax()) - (unmoved := len(t_values) // 2)
                    least = max(7 if day else 6, 2 * t_values[unmoved])  # a day gets more tries
                    if abs(lag) > 1 and t_values.max() > least:
                        yield first, second, lag * step_ns / SECOND_NS, day


def _agreement_by_lag(
    one: MidPath, other: MidPath, step_ns: int, period_ns: int, longest_ns: int
) -> list[tuple[str, Floats]]:
    """In all and in each period: the t-value of how often the two move the same way, at each lag.

    Only the moves' signs count, so that no single piece of news decides it.
    """
    steps, reach = -(-period_ns // step_ns), longest_ns // step_ns
    starts_ns = np.arange(one.time_ns[0] // DAY_NS * DAY_NS, one.time_ns[-1] + 1, steps * step_ns)
    at_ns = starts_ns[0] + step_ns * np.arange(-reach, len(starts_ns) * steps + reach)
    own, others = (np.sign(np.nan_to_num(x.moves_bp(at_ns, at_ns + step_ns))) for x in (one, other))
    own = own[reach : len(own) - reach].reshape(len(starts_ns), steps)
    others = np.lib.stride_tricks.sliding_window_view(others, steps + 2 * reach)[::steps]
    size = next_fast_len(others.shape[1], real=True)
    net, count = (
        irfft(rfft(b, size) * rfft(a, size).conj(), size)[:, : 2 * reach + 1]
        for a, b in ((own, others), (own**2, others**2))
    )
    net, count = (np.vstack([each.sum(axis=0), each]) for each in (net, count))
    t_values = np.abs(net) / np.sqrt(count.clip(1))
    # Bounce makes neighbouring signs depend on each other, which widens the noise.
    t_values /= np.sqrt(np.mean(t_values**2, axis=1, keepdims=True)).clip(1)
    return list(zip(["", *(utc(ns, "D") for ns in starts_ns)], t_values, strict=True))
