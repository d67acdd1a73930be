"""Choosing the volatilities at which to solve, so that lookup may be linear between them.

Along this axis the controls have a kink wherever an inventory starts to be hedged or guarded, and
a jump wherever two peaks tie. Each state has its own, so no number of nodes could meet them all.
Every test here therefore gives up on an interval that is narrow enough, which bounds the nodes.
"""

import math
from bisect import bisect
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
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
from lastlook_precompute.solver.tabulation.axes import AxisInterval, Served, serve

# With the score axis's error and a kink between checked points, lookup is then within 0.005 bp.
_ERROR_BP = 3e-3
_HEDGE_ERROR = 0.02  # of the fastest rate
_HALVING_GAIN = 2  # at a kink, and 4 elsewhere. Halves that it brings within bounds need no check
# The widths of intervals, as the ratio of their ends.
_FIRST_RATIO = 2.01
_JUMP_RATIO = 1.13
_NARROWEST_RATIO = 1.065
_NARROWEST_RATIO_UNDER_A_CAP = 1.001
_FAR_UNDER_A_CAP = 0.5  # at this share of it, lookup that fits the controls needs no other check
_GUESSED_FROM = 4
_CHECKED_SCORES = np.linspace(0, 1, 5)  # of the ceiling


def span(desk: DeskModel, method: Method) -> list[Solved]:
    """Solutions at rising volatilities. An interval is halved until lookup fits at its middle."""
    config, first = desk.config, _first_volatilities(desk.config)
    known: dict[Hashable, Served] = {}

    def solve_at(volatility_bp: float, *near: Solved) -> Solved:
        return solve_one(replace(desk, config=config, volatility_bp=volatility_bp), method, near)

    def attempt(volatility_bp: float) -> Solved | SolveError:
        try:
            found = solve_at(volatility_bp)
            for tier in found.tiers:  # refuse quotes that are too wide now, before the long work
                serve(tier, np.zeros(1), tier.grid.steps)
        except SolveError as error:
            return error
        return found

    def halve(low: float, high: float) -> tuple[Solved | None, bool]:
        """The solution in the middle if the table needs it, and whether to check the halves."""
        at, ratio = (low + high) / 2, high / low
        # A polynomial through the nearest gives the first guess, but not across a row of marks.
        start, end = first[(place := bisect(first, at)) - 1], first[place]
        beside = (each for each in solved if start <= each <= end)
        near = {low, high, *sorted(beside, key=lambda each: abs(each - at))[:_GUESSED_FROM]}
        middle = solve_at(at, *(solved[each] for each in sorted(near)))
        tiers = list(zip(solved[low].tiers, middle.tiers, solved[high].tiers, strict=True))
        hedges, around = _hedge_excess(*tiers[0]), [_served_around(tier, known) for tier in tiers]

        def excess(ratio: float) -> float:
            each = (
                _excess(*own, ratio < _JUMP_RATIO) for own in zip(middle.tiers, around, strict=True)
            )
            return max(hedges, *each) if ratio > _NARROWEST_RATIO else 0.0

        if excess((1 + ratio) / 2) > _HALVING_GAIN:  # the wider half's ratio
            return middle, True
        if not all(_meets_cap(*tier) for tier in tiers):
            return middle, True
        return middle if excess(ratio) > 1 else None, False

    solved = _all_solved(config, {at: attempt(at) for at in first})
    if (config := as_served(config, solved.values())) != desk.config:
        solved = {at: solve_at(at, found) for at, found in solved.items()}
    has_cap = any(tier.max_reject_rate for tier in config.by_tier.values())
    narrowest = _NARROWEST_RATIO_UNDER_A_CAP if has_cap else _NARROWEST_RATIO
    intervals = deque(pairwise(first))
    while intervals:
        low, high = intervals.popleft()
        if high / low <= narrowest:
            continue
        found, check_halves = halve(low, high)
        if found:
            solved[middle := (low + high) / 2] = found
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
    """The range's ends, the usual volatility and the marks' rows, with more in any wide gap."""
    assert config.volatility_range_bp
    low, high = config.volatility_range_bp
    marks = (tier.marks for tier in config.by_tier.values() if tier.marks)
    rows = {row for each in marks for row in each.volatility_bp or () if low < row < high}
    first = [low]
    for start, end in pairwise(sorted({*rows, low, high, config.volatility_bp})):
        count = math.ceil(math.log(end / start, _FIRST_RATIO))
        first += [float(f"{at:.3g}") for at in np.geomspace(start, end, count + 1)[1:-1]] + [end]
    return first


def _all_solved(config: Config, tried: Mapping[float, Solved | SolveError]) -> dict[float, Solved]:
    """Or else raise the failure nearest the usual volatility, with the range that does solve."""
    usual = config.volatility_bp
    solved = {at: each for at, each in tried.items() if isinstance(each, Solved)}
    if not (failed := tried.keys() - solved.keys()):
        return solved
    nearest = min(failed, key=lambda at: abs(math.log(at / usual)))
    sound = [
        at for at in solved if not any((at - bad) * (bad - usual) >= 0 for bad in failed - {usual})
    ]
    if nearest == usual or len(sound) < 2:
        raise SolveError(str(tried[nearest]))
    raise SolveError(
        f"{tried[nearest]} Or set volatility_range_bp = [{sound[0]:g}, {sound[-1]:g}]."
    )


def _served_around(three: Sequence[Solution], known: dict[Hashable, Served]) -> AxisInterval:
    """Each solution is an end of several intervals, so what is read from it is kept in `known`."""
    middle, steps = three[1], three[1].grid.sample
    scores = ceiling_of(middle) * (_CHECKED_SCORES if middle.desk.score_matters else np.zeros(1))
    keys = [(each.desk, scores.tobytes(), steps.tobytes()) for each in three]
    for key, each in zip(keys, three, strict=True):
        if key not in known:
            known[key] = serve(each, scores, steps)
    return AxisInterval(*(known[key] for key in keys))


def _excess(middle: Solution, interval: AxisInterval, is_narrow: bool) -> float:
    """The worst error at the middle volatility, as a multiple of what is allowed."""
    error_bp, steps = interval.lookup_error(middle.desk, is_narrow), middle.grid.sample
    if not middle.grid.is_exact:  # the solutions themselves are rougher beyond half the limit
        error_bp[..., 2 * steps > steps[-1], :] /= OUTER_SLACK
    return float(error_bp.max()) / _ERROR_BP


def _hedge_excess(*solutions: Solution) -> float:
    """The same for the hedge rates."""
    if not (hedging := solutions[0].desk.config.hedging):
        return 0.0
    steps = solutions[1].grid.steps
    below, truth, above = (
        each.hedge_millions_per_minute(steps) for each in cast(Sequence[ExactSolution], solutions)
    )
    # Where hedging only starts, even the fastest rate is too slow for its impact to matter.
    allowed = _HEDGE_ERROR * max(truth.max(), 0.01 / hedging.temporary_impact_bp)
    return float(np.abs((below + above) / 2 - truth).max() / allowed)


def _meets_cap(low: Solution, middle: Solution, high: Solution) -> bool:
    """Whether the policy that lookup gives at the middle volatility is within the cap."""
    desk = middle.desk
    if (cap := desk.config.max_reject_rate) is None or not desk.rejects:
        return True
    if max(each.reject_rate for each in (low, middle, high)) < _FAR_UNDER_A_CAP * cap:
        return True

    def interpolated(scores: Floats, steps: Steps) -> Controls:
        ends = (guarded(end, scores, steps)[0] for end in (low, high))
        return Controls(*((a + b) / 2 for a, b in zip(*ends, strict=True)))

    assert isinstance(middle, ExactSolution)  # the adiabatic method refuses a cap
    return middle.long_run_under(interpolated).reject_rate <= cap * (1 - AXIS_MARGIN / 2)
