"""Solving a desk's tiers in turn, each with the others at rest, until none moves.

A grid over every tier's score would grow exponentially with the number of tiers. Here each tier has
a grid of (q, its own score), and a round costs the square of that number. `background` has the
equation. A desk with one tier is solved in one turn.
"""

import math
from collections.abc import Callable, Sequence
from itertools import cycle, islice

import numpy as np
import scipy

from lastlook.errors import SolveError
from lastlook.tables.table import Floats
from lastlook_precompute.solver.methods.cap import charged, meet_cap
from lastlook_precompute.solver.methods.exact import Guess, solve_exact
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.model.desk import DeskModel, Resting

_MAX_ROUNDS = 40
# Turns stop below this relative change in a tier's shadow price, and in what its score adds to V.
_SETTLED, _SETTLED_ON_AN_AXIS = 1e-3, 1e-2
_SAME_SCORE = 2e-3  # 0.1 of another tier's score moves a quote by about 0.0005 bp
_ROUNDS_TO_FIND_SCORES = 8  # after these the scores are held, since R* can jump back and forth

Tiers = Sequence[ExactSolution]


def solve_tiers(desk: DeskModel, near: Sequence[Tiers] = (), within_caps: bool = False) -> Tiers:
    """Solve every tier, starting from the same desk's `near` solutions and their shadow prices."""
    tiers, around = list(desk.tiers), list(zip(*near, strict=True))
    weights = _weights(desk.volatility_bp, near)
    for place, own in enumerate(around):
        price = max(float(weights @ [each.desk.shadow_price for each in own]), 0.0)
        tiers[place] = tiers[place].at_shadow_price(price)
    resting = [_first_rest(t, around[at] if near else (), weights) for at, t in enumerate(tiers)]
    guesses = {
        place: Guess.of(*own, weights=weights)
        for place, own in enumerate(around)
        if place == 0 or tiers[place].score_matters
    }

    def solve(place: int, others: tuple[Resting, ...]) -> ExactSolution:
        solution = solve_exact(tiers[place].beside(others), guesses.get(place))
        if within_caps:
            solution = meet_cap(solution)
        tiers[place], guesses[place] = solution.desk, Guess.of(solution)
        # V at rest is the same for every tier. It is the whole answer for one without feedback.
        after, rest = (place + 1) % len(tiers), _resting_score(solution) if others else 0.0
        if others and after in guesses and tiers[after].score_matters:
            guesses[after] = guesses[after].sharing(solution, resting[after].score, rest)
        elif others:
            guesses[after] = Guess(solution.grid, solution.by_inventory(rest), solution.gain)
        return solution

    return _take_turns(resting, solve)


def earned(tiers: Tiers) -> float:
    """The desk's objective at the stationary scores, without the caps' shadow prices."""
    return value_at(tiers, [tier.stationary_score for tier in tiers]) + sum(map(charged, tiers))


def value_at(tiers: Tiers, scores: Sequence[float]) -> float:
    """The desk's objective, starting from any scores."""
    first, *later = tiers
    moved = zip(later, scores[1:], first.desk.others, strict=True)
    return first.value_at(scores[0]) + sum(
        tier.value_at(score) - tier.value_at(rest.score) for tier, score, rest in moved
    )


def _weights(volatility_bp: float, near: Sequence[Tiers]) -> Floats:
    """Those of the polynomial through the `near` solutions' volatilities."""
    known = [tiers[0].desk.volatility_bp for tiers in near]
    return np.array(
        [math.prod((volatility_bp - b) / (a - b) for b in known if b != a) for a in known], float
    )


def _take_turns(
    resting: list[Resting], solve: Callable[[int, tuple[Resting, ...]], ExactSolution]
) -> Tiers:
    count, solved = len(resting), {}
    stale = set(range(count))
    for turn, place in enumerate(islice(cycle(range(count)), _MAX_ROUNDS * count)):
        if place in stale:
            solved[place] = solve(place, (*resting[:place], *resting[place + 1 :]))
            stale.remove(place)
            if count > 1:
                before, score = resting[place], _resting_score(solved[place])
                if abs(score - before.score) < _SAME_SCORE or turn > _ROUNDS_TO_FIND_SCORES * count:
                    score = before.score
                if _has_moved(before, after := _rest(solved[place], score)):
                    resting[place], stale = after, set(range(count)) - {place}
        if not stale:
            return [solved[place] for place in range(count)]
    raise SolveError(
        f"the tiers of {resting[0].desk.config.name} did not settle. Lower the largest "
        "flow_decay, or raise the tightest max_reject_rate."
    )


def _resting_score(solution: ExactSolution) -> float:
    """A score that changes nothing is left at 0, so that the others need not answer it."""
    return solution.stationary_score if solution.desk.score_matters else 0.0


def _first_rest(tier: DeskModel, near: Tiers, weights: Floats) -> Resting:
    """A tier's rest, between those of `near` solutions, or with none, a free score of 0."""
    if not (near and near[0].desk.others and tier.score_matters):
        nothing = np.zeros(((grid := tier.first_grid).steps.size, 3))
        return Resting(tier, 0.0, grid, lambda _: nothing, {})
    rests, grid = [_rest(each, _resting_score(each)) for each in near], near[0].grid

    def gains(days_left: float) -> Floats:
        each = [rest.grid.at(grid.steps).read(rest.gains(days_left)) for rest in rests]
        return np.tensordot(weights, each, 1)

    score = float(np.clip(weights @ [rest.score for rest in rests], 0, 1))
    return Resting(tier, score, grid, gains, {})


def _rest(solution: ExactSolution, score: float = 0.0) -> Resting:
    desk, nodes, here = solution.desk, solution.hjb.nodes, np.array([score])
    scores = np.concatenate([here, desk.score_if_accepted(here), desk.score_if_rejected(here)])
    stays, accepted, rejected = nodes.at(scores)
    decay = -desk.score_decay_per_day * score
    decayed = decay * stays @ nodes.derivative() if decay else np.zeros(nodes.count)
    reading = np.column_stack([accepted - stays, rejected - stays, decayed])
    now = solution.value_function @ reading

    def constant(_: float) -> Floats:
        return now

    gains: Callable[[float], Floats] = constant
    if len(history := solution.history) > 1:
        each = np.array(list(history.values())) @ reading
        gains = scipy.interpolate.CubicSpline(list(history), each)
    return Resting(desk.beside(()), score, solution.grid, gains, {})


def _has_moved(before: Resting, after: Resting) -> bool:
    desk = after.desk
    settled = _SETTLED_ON_AN_AXIS if desk.has_axis else _SETTLED
    same_price = math.isclose(before.desk.shadow_price, desk.shadow_price, rel_tol=settled)
    if before.score != after.score or not same_price:
        return True
    days = desk.config.horizon_days or 0.0
    old, new = before.grid.at(after.grid.steps).read(before.gains(days)), after.gains(days)
    allowed = settled * np.abs(new[:, :2]).max() + 1e-7 * desk.config.ladder.sizes[0]
    return bool(np.abs(new - old)[:, :2].max() > allowed)
