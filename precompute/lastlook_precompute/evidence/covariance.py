"""Moves of several pairs over the same intervals, from ticks that arrive at different times.

A pair's last tick is always a little old. Over a step Δ, that shrinks a correlation by about
wait / Δ (the Epps effect), so the step is many times the slowest pair's wait. The intervals
overlap, which recovers some of the precision that a long step costs.
"""

from collections.abc import Collection, Sequence

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import DAY_NS, SECOND_NS, Times

MIN_STEPS = 30
WAITS_PER_STEP = 50
_USUAL_STEP_S, _MAX_STEP_S = 300, 3600
OVERLAPS = 5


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
