"""Choosing the volatilities at which to solve, so that lookup may be linear between them."""

import os
from collections.abc import Callable
from itertools import pairwise
from multiprocessing.pool import ThreadPool

import numpy as np

from lastlook.config import Config
from lastlook.errors import SolveError
from lastlook.table import Floats, Summary
from lastlook_precompute.solver.exact import ExactSolution
from lastlook_precompute.solver.guard import guard
from lastlook_precompute.solver.hamiltonian import Controls
from lastlook_precompute.solver.tabulation.cells import Solution, serve

# Errors in bp. Their sum, with room for a kink between the points checked, is within 0.005.
SCORE_ERROR_BP = 3e-4
_VOLATILITY_ERROR_BP = 2e-3
CAP_MARGIN = 0.01  # nodes aim this share below a cap, so that it holds between them too
MAX_VOLATILITIES = 200
_FIRST_RATIO = 1.5
_CHECKED_SCORES = np.linspace(0, 1, 21)

Solved = tuple[Solution, Summary]


def span(config: Config, solve_at: Callable[[float], Solved]) -> list[Solved]:
    """Solutions over the config's range, rising. An interval is halved until its middle agrees."""
    assert config.volatility_range_bp
    low, high = config.volatility_range_bp
    count = int(np.ceil(np.log(high / low) / np.log(_FIRST_RATIO))) + 1
    first = sorted(
        {*np.geomspace(low, high, count)[1:-1].tolist(), low, high, config.volatility_bp}
    )
    # Unlike an executor, this pool does not wait for running solves after Ctrl-C.
    with ThreadPool(min(os.cpu_count() or 1, 4)) as pool:
        solved = dict(zip(first, pool.imap(solve_at, first), strict=True))
        intervals = list(pairwise(first))
        while intervals:
            if len(solved) > MAX_VOLATILITIES:
                raise SolveError(
                    f"{config.name} needs over {MAX_VOLATILITIES} volatilities. "
                    "Narrow volatility_range_bp."
                )
            middles = [(low + high) / 2 for low, high in intervals]
            checked = list(zip(intervals, middles, pool.imap(solve_at, middles), strict=True))
            intervals = []
            for (low, high), middle, found in checked:
                if not _is_straight(solved[low][0], found[0], solved[high][0]):
                    solved[middle] = found
                    intervals += [(low, middle), (middle, high)]
    return [solved[volatility] for volatility in sorted(solved)]


def _is_straight(low: Solution, middle: Solution, high: Solution) -> bool:
    below, truth, above = (serve(s, _CHECKED_SCORES).values_bp for s in (low, middle, high))
    if np.abs((below + above) / 2 - truth).max() > _VOLATILITY_ERROR_BP:
        return False
    if (cap := middle.desk.config.max_reject_rate) is None:
        return True

    def interpolated(scores: Floats) -> Controls:
        ends = (guard(end.desk, end.controls(scores))[0] for end in (low, high))
        return Controls(*((a + b) / 2 for a, b in zip(*ends, strict=True)))

    assert isinstance(middle, ExactSolution)  # the adiabatic method refuses a cap
    return middle.long_run_under(interpolated).reject_rate <= cap * (1 - CAP_MARGIN / 2)
