"""The long-run solution: V and the gain a day with income(V) = gain + running cost."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.equation.hjb import Hjb, Trading
from lastlook_precompute.solver.grids.chebyshev import ScoreNodes
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import maximise

_MAX_RESIDUAL = 1e-7  # relative, at every state
_AXIS_RESIDUAL, _AXIS_ERROR_BP = 1e-4, 1e-4  # the most on an axis, whose lookup errs far more
_STEP_RESIDUALS = 1e-5, 3e-3  # a step may be rough, since the next corrects its error
_CLOSE_RESIDUAL = 1e-3
_NEWTON_STEPS = 30
_SMALLEST_DAMPING = 1 / 64
_CONTINUATION_STEPS = 40
_RELAXATION_STEPS = 100


class Stationary(NamedTuple):
    value: Floats
    gain: float
    trading: Trading


def newton(
    hjb: Hjb, value: Floats, gain: float, residual: float | None = None
) -> Stationary | None:
    """Solve log income(V) = log(gain + running cost) from a guess, or give None.

    Income is a sum of exponentials of V. Newton's method on it directly, which is policy
    iteration, gains only 1/κ a step from a poor guess; its logarithm is close to linear.

    A step is shortened until it lowers the residual. But on linear score nodes every step is
    taken whole: policy iteration on a Markov chain converges even though the residual may rise.
    """
    with np.errstate(all="ignore"):
        trading = hjb.trade(value)
        error = _residual(hjb, trading, gain)
        for _ in range(_NEWTON_STEPS):
            if not np.isfinite(error).all():
                return None
            if np.abs(error).max() < (residual or _allowed_residual(hjb, trading)):
                return Stationary(value, gain, trading)
            step, gain_step = _step(hjb, trading, error)
            if not np.isfinite(step).all():
                return None
            damping, norm = 1.0, np.linalg.norm(error)
            while True:
                tried_value = value + damping * step
                tried_gain = gain * np.exp(damping * gain_step / gain)
                tried = hjb.trade(tried_value, trading)
                error = _residual(hjb, tried, tried_gain)
                if np.linalg.norm(error) < norm or hjb.nodes.is_linear:
                    break
                if (damping := damping / 2) < _SMALLEST_DAMPING:
                    return None
            value, gain, trading = tried_value, tried_gain, tried
    return None


def solve_without_feedback(desk: DeskModel, grid: InventoryGrid) -> Stationary | None:
    """The score then has no effect, so one score node is exact."""
    plain = Hjb(with_feedback(desk, 0.0), grid, ScoreNodes(1))
    guess = _first_guess(plain)
    return (
        newton(plain, *guess)
        or newton(plain, *_relax(plain, *guess))
        or newton(plain, *_iterate_policies(plain, *guess))
    )


def solve_cold(hjb: Hjb) -> Stationary | None:
    """With no guess: solve without feedback, then raise the feedback by stages."""
    desk = hjb.desk
    found = solve_without_feedback(desk, hjb.grid)
    if found is None or hjb.nodes.count == 1:
        return found
    value, gain = np.broadcast_to(found.value, hjb.shape), found.gain
    if hjb.nodes.is_linear:
        return newton(hjb, value, gain) or newton(hjb, *_relax(hjb, value, gain))
    reached, stride = 0.0, 1.0
    for _ in range(_CONTINUATION_STEPS):
        share = min(reached + stride, 1.0)
        stage = hjb if share == 1 else Hjb(with_feedback(desk, share), hjb.grid, hjb.nodes)
        if (found := newton(stage, value, gain)) is None:
            stride = (share - reached) / 4
            if stride < max(0.02 * reached, 1e-6):
                break
        elif share == 1:
            return found
        else:
            value, gain, reached, stride = found.value, found.gain, share, 3 * stride
    return None


def _residual(hjb: Hjb, trading: Trading, gain: float) -> Floats:
    return np.log(trading.income / (gain + hjb.running_cost))


def _allowed_residual(hjb: Hjb, trading: Trading) -> float:
    """Income that is unaccounted for falls on this tier's requests, and most on a small one."""
    if not hjb.desk.has_axis:
        return _MAX_RESIDUAL
    flows, smallest = trading.flows, hjb.desk.config.sizes[0]
    bearers = flows.total_requests if hjb.nodes.count > 1 else flows.total_events
    allowed = _AXIS_ERROR_BP * smallest * bearers[0, 0] / trading.income[0, 0]
    return float(np.clip(allowed, _MAX_RESIDUAL, _AXIS_RESIDUAL))


def _step(hjb: Hjb, trading: Trading, error: Floats, discount: float = 0.0) -> tuple[Floats, float]:
    reward = (trading.income * error)[None]
    residual = np.clip(np.abs(error).max(), *_STEP_RESIDUALS)
    (step,), (gain_step,) = hjb.poisson(trading.flows, reward, np.exp(error), discount, residual)
    return step, gain_step


def _relax(hjb: Hjb, value: Floats, gain: float) -> tuple[Floats, float]:
    """A better guess, by discounted steps whose discount falls toward zero.

    Where a rarely traded size is the only link between inventories, a full step overshoots.
    """
    with np.errstate(all="ignore"):
        for discount in np.geomspace(1, 1e-8, _RELAXATION_STEPS):
            trading = hjb.trade(value)
            if not np.isfinite(error := _residual(hjb, trading, gain)).all():
                break
            step, gain_step = _step(hjb, trading, error, discount)
            value, gain = value + step, gain * np.exp(gain_step / gain)
    return value, gain


def _iterate_policies(hjb: Hjb, value: Floats, gain: float) -> tuple[Floats, float]:
    """Another, by plain policy iteration. That is slow but sure where demand saturates."""
    with np.errstate(all="ignore"):
        for _ in range(_RELAXATION_STEPS):
            trading = hjb.trade(value)
            if np.abs(_residual(hjb, trading, gain)).max() < _CLOSE_RESIDUAL:
                break
            reward = (trading.income - hjb.running_cost)[None]
            (step,), (gain,) = hjb.poisson(trading.flows, reward, np.ones(hjb.shape))
            if not np.isfinite(value := value + step).all():
                break
    return value, gain


def with_feedback(desk: DeskModel, share: float) -> DeskModel:
    full = desk.config.reputation
    config = desk.config.replace(
        flow_decay=share * full.flow_decay, score_penalty=share * full.score_penalty
    )
    return replace(desk, config=config)


def _first_guess(hjb: Hjb) -> tuple[Floats, float]:
    """Treat trades as small: at each q, take the slope of V at which income pays for the risk."""
    desk = hjb.desk
    slopes = np.append(0.0, np.geomspace(1e-3, 1e4, 100)) / desk.clients.sensitivity.max()
    marginal_bp = np.multiply.outer((1.0, -1.0), slopes)[..., None]
    tiers = (desk, *(other.desk for other in desk.others))
    best = [maximise(tier, marginal_bp, np.zeros((1, 1))) for tier in tiers]
    with np.errstate(all="ignore"):
        log_incomes = [each.log_rate + np.log(each.payoff) for each in best]
        log_income = np.logaddexp.reduce(log_incomes, axis=(0, 1, 2))[:, 0]
        gain = np.exp(log_income[0])
        slope = np.interp(np.log(gain + hjb.running_cost[:, 0]), log_income, slopes)
    if hedger := hjb.surroundings.hedger:
        alone = hedger.cost_bp + 2 * np.sqrt(hedger.impact * hjb.running_cost)
        slope = np.minimum(slope, alone[:, 0])
    falls = np.diff(hjb.inventory) * (slope[:-1] + slope[1:]) / 2
    return -np.cumulative_sum(falls, include_initial=True)[:, None], gain
