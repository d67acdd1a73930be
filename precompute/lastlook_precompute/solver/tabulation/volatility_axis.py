"""Choosing the volatilities at which to solve, so that lookup may be linear between them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from lastlook.config.model import Config
from lastlook.errors import SolveError
from lastlook.tables.table import Floats
from lastlook_precompute.solver.grids.inventory import OUTER_SLACK, Steps
from lastlook_precompute.solver.methods.cap import AXIS_MARGIN
from lastlook_precompute.solver.methods.solution import ExactSolution, Solution, ceiling_of, guarded
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.search import Controls
from lastlook_precompute.solver.results.summary import Method, Solved, as_served, solve_one
from lastlook_precompute.solver.tabulation.axes import SKEW_RULES, AxisInterval, serve
from lastlook_precompute.solver.threads import thread_pool

# This keeps lookup within 0.005 bp, with the score axis's error and a kink between checked points.
_ERROR_BP = 2e-3
_LAST_HALVING_BP = 5e-3  # halving divides an error by about four, so these halves need no check
_HEDGE_ERROR = 0.01  # of the rate, or of half the fastest
MAX_VOLATILITIES = 200
_FIRST_RATIO = 1.5
_JUMP_RATIO = 1.2  # how closely a jump between two peaks, or a kink of the guard, is placed
_INTERVALS_WITH_JUMPS = 20  # a wide range is cut no finer than about this, since marks solve slowly
_STEEP_RATIO = 1.04  # the narrowest interval on the steep stretch before a jump
_CHECKED_SCORES = np.linspace(0, 1, 21)


def span(desk: DeskModel, method: Method) -> list[Solved]:
    """Solutions at rising volatilities. An interval is halved until lookup fits at its middle."""
    config = desk.config
    first = _first_volatilities(config)

    def solve_at(volatility_bp: float, near: Solved | None) -> Solved:
        return solve_one(replace(desk, config=config, volatility_bp=volatility_bp), method, near)

    def halve(interval: tuple[float, float]) -> tuple[Solved | None, bool]:
        """The solution in the middle if the table needs it, and whether to check the halves."""
        below, above = (solved[end] for end in interval)
        has_cap = any(tier.max_reject_rate for tier in config.by_tier.values())
        is_narrowest = interval[1] / interval[0] < _narrowest_ratio([*below.tiers, *above.tiers])
        if is_narrowest and not (has_cap or config.hedging):
            return None, False
        middle = solve_at(sum(interval) / 2, below)
        tiers = list(zip(below.tiers, middle.tiers, above.tiers, strict=True))
        error_bp = 0.0 if is_narrowest else max(_lookup_error_bp(*tier) for tier in tiers)
        if not _hedges_straight(*tiers[0]):
            return middle, True
        if error_bp > _ERROR_BP:
            return middle, has_cap or error_bp > _LAST_HALVING_BP
        return (None, False) if all(_meets_cap(*tier) for tier in tiers) else (middle, True)

    with thread_pool() as pool:
        cold = pool.imap(lambda volatility: solve_at(volatility, None), first)
        solved = dict(zip(first, cold, strict=True))
        if (config := as_served(config, solved.values())) != desk.config:
            again = pool.imap(lambda volatility: solve_at(volatility, solved[volatility]), first)
            solved = dict(zip(first, again, strict=True))
        intervals = list(pairwise(first))
        while intervals:
            if len(solved) > MAX_VOLATILITIES:
                raise SolveError(
                    f"{config.name} needs over {MAX_VOLATILITIES} volatilities. "
                    "Narrow volatility_range_bp."
                )
            checked = list(zip(intervals, pool.imap(halve, intervals), strict=True))
            intervals = []
            for (low, high), (found, check_halves) in checked:
                if found:
                    middle = found.summary.volatility_bp
                    solved[middle] = found
                    intervals += [(low, middle), (middle, high)] if check_halves else []
    return [solved[volatility] for volatility in sorted(solved)]


def with_default_ceilings(config: Config) -> Config:
    """The config with the ceilings that its table would have, found without making the table."""
    desk = DeskModel.of(config)
    unstated = (
        t.score_matters and t.config.reputation.max_priced_score is None for t in desk.tiers
    )
    if not (config.volatility_range_bp and any(unstated)):
        return config  # each solution finds its own
    desks = (replace(desk, volatility_bp=each) for each in _first_volatilities(config))
    return as_served(config, map(solve_one, desks))


def _first_volatilities(config: Config) -> list[float]:
    assert config.volatility_range_bp
    low, high = config.volatility_range_bp
    marks = (tier.marks for tier in config.by_tier.values() if tier.marks)
    kinks = {row for each in marks for row in each.volatility_bp or () if low < row < high}
    count = int(np.ceil(np.log(high / low) / np.log(_FIRST_RATIO))) + 1
    spread = np.geomspace(low, high, count)[1:-1].tolist() if len(kinks) < count / 3 else ()
    return sorted({*spread, *kinks, low, high, config.volatility_bp})


def _narrowest_ratio(solutions: Sequence[Solution]) -> float:
    """Controls that jump would be halved for ever, so their intervals have a least width."""
    if not any(each.desk.search.controls_jump for each in solutions):
        return 1.0
    low, high = solutions[0].desk.config.volatility_range_bp or (1, 1)
    least = _JUMP_RATIO if any(each.has_kink for each in solutions) else _STEEP_RATIO
    return float(max(least, (high / low) ** (1 / _INTERVALS_WITH_JUMPS)))


def _lookup_error_bp(low: Solution, middle: Solution, high: Solution) -> float:
    """The worst error at the middle volatility, scaled down in states that are allowed more."""
    desk, is_narrow = middle.desk, high.desk.volatility_bp < _JUMP_RATIO * low.desk.volatility_bp
    scores, steps = _CHECKED_SCORES * ceiling_of(middle), middle.grid.sample
    interval = AxisInterval(*(serve(each, scores, steps) for each in (low, middle, high)))
    error_bp = interval.lookup_error(desk, is_narrow)
    if is_narrow:
        error_bp[interval.has_kink(*SKEW_RULES)] = 0
    if not middle.grid.is_exact:  # the solutions themselves are rougher beyond half the limit
        error_bp[:, :, 2 * steps > steps[-1]] /= 2 * OUTER_SLACK
    return float(error_bp.max())


def _meets_cap(low: Solution, middle: Solution, high: Solution) -> bool:
    """Whether the policy that lookup gives at the middle volatility is within the cap."""
    desk = middle.desk
    if (cap := desk.config.max_reject_rate) is None or not desk.rejects:
        return True

    def interpolated(scores: Floats, steps: Steps) -> Controls:
        ends = (guarded(end, scores, steps)[0] for end in (low, high))
        return Controls(*((a + b) / 2 for a, b in zip(*ends, strict=True)))

    assert isinstance(middle, ExactSolution)  # the adiabatic method refuses a cap
    return middle.long_run_under(interpolated).reject_rate <= cap * (1 - AXIS_MARGIN / 2)


def _hedges_straight(*solutions: Solution) -> bool:
    if not solutions[0].desk.config.hedging:
        return True
    steps = solutions[1].grid.steps
    below, truth, above = (
        each.hedge_millions_per_minute(steps) for each in cast(list[ExactSolution], solutions)
    )
    # Each inventory has a kink where hedging starts, so slow rates cannot be held to a share.
    allowed = _HEDGE_ERROR * np.maximum(truth, truth.max() / 2) + 1e-3
    return bool((np.abs((below + above) / 2 - truth) <= allowed).all())
