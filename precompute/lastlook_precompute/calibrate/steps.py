"""How far each tier's prices move, and the config whose solved table quotes just those.

A fitted curve is trusted only near the offsets that it was fitted at. So where the step stops short
of the curve's best offset, the config gets a steeper or flatter curve, with the same flow there,
whose best offset is where the step ends. What a fill costs in risk and last look is known only from
the solved table, so this solves a few times.
"""

import logging
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import isotonic_regression

from lastlook.errors import SolveError
from lastlook.tables.table import BID, Floats, Table
from lastlook_precompute.calibrate.config import as_config
from lastlook_precompute.calibrate.desk import DeskFit
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.marks.law import refit_law
from lastlook_precompute.calibrate.marks.live_weights import marks_vary, weigh
from lastlook_precompute.calibrate.output.as_toml import as_toml
from lastlook_precompute.calibrate.tier import TierFit
from lastlook_precompute.evidence.intervals import Interval
from lastlook_precompute.logs import Mask
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import solve_desk
from lastlook_precompute.solver.results.summary import solve_one

_DOUBT = 0.8  # among rivals, a step of fewer standard errors is not taken, and others are cut
_PRECISION = 0.007  # the solved offsets are within this share of the steps' ends
_ROUGH = 0.06  # a best offset whose standard error is over this share of it wants more evidence
_AIMED_SOLVES = 5  # by then the costs are known, and the skew is matched or is all due to the limit
_PATIENT_SOLVES = 10  # a tier that is still lost then goes back to the desk's own prices
_MAX_SOLVES = 15
_LOST = 0.04  # the share by which solved offsets miss, if steering them has failed

log = logging.getLogger(__name__)

Limit = Literal["nothing", "max step", "evidence", "no evidence"]


@dataclass(frozen=True)
class PriceStep:
    """One tier's, by size. Offsets are those with no inventory, in the usual market."""

    today_bp: Floats
    proposed_bp: Floats
    earned: float  # bp·M a day at today's offsets
    gains: Floats  # likewise, for each draw of what the logs leave possible
    limit: Limit  # on most of the volume
    max_priced_score: float | None

    @property
    def gain(self) -> Interval:
        return _interval(self.gains)


def whole_gain(steps: dict[str | None, PriceStep]) -> Interval:
    return _interval(np.sum([step.gains for step in steps.values()], axis=0))


def needs_price_test(steps: dict[str | None, PriceStep]) -> bool:
    """Whether a third of the earnings come from tiers whose best price the logs leave vague."""
    vague = sum(abs(step.earned) for step in steps.values() if "evidence" in step.limit)
    return vague > sum(abs(step.earned) for step in steps.values()) / 3


def _interval(draws: Floats) -> Interval:
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    return Interval(float(draws.mean()), float(draws.std()), low, high)


class _Pricer:
    """Steers one tier's solved offsets to the end of its step."""

    def __init__(self, tier: TierFit, desk: DeskFit, seed: int) -> None:
        self.tier, self._demand, markouts = tier, tier.demand, tier.ladder["markout_bp"]
        self._markouts, self._sizes = markouts, np.array(desk.sizes)
        self._cost_bp = np.array([each.value for each in markouts])
        stderr_bp = [each.interval.stderr if each.interval else 0 for each in markouts]
        noise = np.random.default_rng(seed).standard_normal((len(self._demand.draws.odds) // 2, 1))
        self._cost_noise_bp = np.vstack([noise, -noise]) * stderr_bp
        self._by_score_bp, self._miss = np.zeros((2, len(markouts)))
        self._pace, self._tick_bp = np.ones(len(markouts)), desk.market.tick_bp
        self._doubt = 0 if desk.rivals.experiment.is_steady else _DOUBT

        demand, max_step, choices = tier.demand, desk.brief.max_step, tier.assumptions.choices
        varied_bp = np.maximum(demand.varied_bp - self._tick_bp, 0) * (max_step > 0)
        least_bp = max(choices.get("min_spread_bp", 0) / 2, choices.get("min_offset_bp", 0))
        low_bp = np.maximum((demand.lowest_bp - varied_bp) * (1 - max_step), demand.lowest_bp / 20)
        high_bp = (demand.highest_bp + varied_bp) * (1 + max_step)
        room_bp = np.minimum(_PRECISION * high_bp, (high_bp - low_bp) / 2)
        # A table's ladder is in order, even if the desk's was not.
        bounds_bp = np.maximum([low_bp + room_bp, high_bp - room_bp], least_bp)
        self._bounds_bp = np.maximum.accumulate(bounds_bp, axis=1)

    def aim(self) -> None:
        """Choose the step's end, at the costs known so far."""
        demand, today_bp = self._demand, self._demand.today_bp
        bests_bp = demand.draws.best_offset_bp(self._cost_bp + self._cost_noise_bp)
        low, best_bp, high = np.quantile(bests_bp, [0.16, 0.5, 0.84], axis=0)
        self._stderr_bp, wanted_bp = (high - low) / 2, best_bp - today_bp
        sure = np.maximum(1 - (self._doubt * self._stderr_bp) ** 2 / (wanted_bp**2 + 1e-12), 0)
        # Whatever the demand, it is better not to fill at a loss, or to lose half to the mark-out.
        luck_bp = np.quantile(self._cost_noise_bp, 0.975, axis=0)
        marked_bp = np.array([each.value * (each.source == "logs") for each in self._markouts])
        safe_bp = np.max([today_bp, 1.2 * (self._cost_bp - luck_bp), 2 * (marked_bp - luck_bp)], 0)
        self._free_bp = np.where(demand.is_known, today_bp + sure * wanted_bp, safe_bp)
        in_order = isotonic_regression(self._free_bp, weights=self._volume(today_bp) + 1e-9).x
        low_bp, high_bp = self._bounds_bp - np.sort([0 * today_bp, self._by_score_bp], axis=0)
        end_bp = np.maximum(np.clip(in_order, low_bp, high_bp), self._bounds_bp[0] / 2)
        self._end_bp = np.maximum.accumulate(end_bp)

    def retreat_if_lost(self) -> None:
        if np.abs(self._miss).max() > _LOST:
            self._end_bp = np.maximum.accumulate(np.clip(self._demand.today_bp, *self._bounds_bp))
            self._pace = np.full(len(self._pace), 0.5)

    def steer(self) -> None:
        """Write the curve whose best offset is the step's end."""
        demand, end_bp, cost_bp = self._demand, self._end_bp, self._cost_bp
        # Only the margin follows the market. So where costs would leave little of it, the step is
        # kept by counting less of the mark-out.
        natural_bp = demand.curve.best_offset_bp(cost_bp) - cost_bp
        margin_bp = np.maximum(end_bp - cost_bp, np.minimum(end_bp / 2, natural_bp))
        self._uncounted_bp = margin_bp - (end_bp - cost_bp)
        self._curve = demand.curve.with_margin(end_bp, margin_bp)
        pairs = zip(self._markouts, self._uncounted_bp.tolist(), strict=True)
        markouts = [replace(each, value=each.value - less_bp) for each, less_bp in pairs]
        ladder = demand.ladder(self._curve, end_bp) | {"markout_bp": markouts}
        self.tier = replace(self.tier, ladder=self.tier.ladder | ladder)

    def learn(self, table: Table) -> float:
        """Read what a fill costs off the solved offsets. Gives the share by which they missed."""
        flat_bp = table.offset_bp[:, BID, table.inventory.size // 2, :, 0]
        if table.config.rounding == "outward":  # the offsets in the logs are after rounding
            flat_bp = flat_bp + self._tick_bp / 2
        score = table.summary.only_tier.stationary_score
        solved_bp = np.array([np.interp(score, table.score, own) for own in flat_bp])
        # A size that is too large for the limit is never quoted.
        self._solved_bp = solved_bp = np.where(
            table.quoted.any(axis=(1, 2)), solved_bp, self._end_bp
        )
        self._by_score_bp = (flat_bp[:, 0] - solved_bp) * (solved_bp != self._end_bp)
        cost_bp = solved_bp - self._curve.margin_bp(solved_bp) + self._uncounted_bp
        # Where risk is dear, the cost grows with the margin, and a whole correction overshoots.
        before, self._miss = self._miss, solved_bp / self._end_bp - 1
        self._pace /= 1 + (self._miss * before < -(before**2) / 2) * (abs(before) > _PRECISION)
        self._cost_bp = self._cost_bp + self._pace * (cost_bp - self._cost_bp)
        return float(np.abs(self._miss).max())

    def step(self, table: Table) -> PriceStep:
        demand, today_bp, solved_bp = self._demand, self._demand.today_bp, self._solved_bp
        costs_bp, volume = self._cost_bp + self._cost_noise_bp, self._volume(today_bp)
        kept = np.exp(demand.draws.log_share(solved_bp) - demand.draws.log_share(today_bp))
        # Harmful clients who pay a wider price may be those who gain most, up to in proportion.
        growth = (solved_bp / today_bp) ** np.linspace([0], [1], len(costs_bp)) - 1
        new_costs_bp = costs_bp + growth * np.maximum(costs_bp, 0)
        gains = (kept * (solved_bp - new_costs_bp) - (today_bp - costs_bp)) @ volume
        is_stopped = (self._free_bp < self._bounds_bp[0]) | (self._free_bp > self._bounds_bp[1])
        limits: dict[Limit, Mask] = {
            "max step": is_stopped,
            "no evidence": ~demand.is_known,
            "evidence": self._stderr_bp > _ROUGH * today_bp,
            "nothing": today_bp > 0,
        }
        limit = next(name for name, holds in limits.items() if volume @ holds >= volume.sum() / 2)
        earned = float((today_bp - self._cost_bp) @ volume)
        return PriceStep(
            today_bp, solved_bp, earned, gains, limit, table.config.reputation.max_priced_score
        )

    def _volume(self, offset_bp: Floats) -> Floats:
        return np.asarray(2 * self._sizes * self._demand.flow_at(offset_bp))


def take_steps(desk: DeskFit) -> tuple[DeskFit, dict[str | None, PriceStep]]:
    """The desk as its config is to be written, and the steps that this config's table takes."""
    pricers = {name: _Pricer(tier, desk, n) for n, (name, tier) in enumerate(desk.tiers.items())}
    tried = []
    for solves in range(1, _MAX_SOLVES + 1):
        for pricer in pricers.values():
            if solves <= _AIMED_SOLVES:
                pricer.aim()
            elif solves == _PATIENT_SOLVES:
                pricer.retreat_if_lost()
            pricer.steer()
        desk = replace(desk, tiers={name: pricer.tier for name, pricer in pricers.items()})
        tables = (table := _solve(desk)).by_tier
        miss = max(pricer.learn(tables[name]) for name, pricer in pricers.items())
        if solves == 2:  # the first table's offsets are too rough to weigh the marks by
            for name, pricer in pricers.items():
                pricer.tier = _with_live_marks(pricer.tier, tables[name])
        is_current = all(pricer.tier is desk.tiers[name] for name, pricer in pricers.items())
        ratio = desk.skew_bp / _skew_bp(table) if desk.skew_bp and solves < _AIMED_SOLVES else 1
        if not 0.9 < ratio < 1.1:  # the skew grows as the root of the risk aversion
            value = desk.risk_aversion.value * float(np.clip(ratio, 0.1, 10)) ** 2
            desk = replace(desk, risk_aversion=Estimate(float(f"{value:.2g}")))
        elif solves > 1 and is_current:
            steps = {name: pricer.step(tables[name]) for name, pricer in pricers.items()}
            tried.append((miss, desk, steps))
            if miss < _PRECISION:
                break
    miss, desk, steps = min(tried, key=lambda each: each[0])
    if miss > _LOST:
        log.warning(
            "some of the table's offsets stay %.0f%% from where their step should end. Check the "
            "proposed spreads, and that risk_aversion and inventory_limit suit these sizes.",
            100 * miss,
        )
    return _with_range_that_solves(desk), steps


def _skew_bp(table: Table) -> float:
    """How far the smallest size's prices move for each million, out to the typical position."""
    reach = max(table.summary.typical_inventory or 0, float(table.size[0]))
    slopes, weights = [], []
    for tier in table.by_tier.values():
        long_bp, short_bp = np.interp(
            [reach, -reach], table.inventory, tier.offset_bp[0, BID, :, 0, 0]
        )
        slopes.append((long_bp - short_bp) / (2 * reach))
        weights.append(tier.summary.requests_per_day or 1e-9)
    return max(float(np.average(slopes, weights=weights)), 1e-12)


def _with_live_marks(tier: TierFit, table: Table) -> TierFit:
    """Where marks change with the offset or the size, fit them again for the solved policy."""
    law, sample = tier.law, tier.sample
    if not (law.marks and law.tail and marks_vary(sample)):
        return tier
    return replace(tier, law=refit_law(law, sample, weigh(sample, law.marks, table)))


def _solve(desk: DeskFit) -> Table:
    """Solve in the usual market alone, because a whole range of volatility takes far longer."""
    config = as_config(desk).replace(volatility_range_bp=None, market=None, clients=None)
    try:
        return solve_desk(DeskModel.of(config))[0]
    except SolveError as error:
        raise _unwritten(desk, error) from None


def _with_range_that_solves(desk: DeskFit) -> DeskFit:
    """Solve at both ends of the range, and lower a top of our own choosing until that works."""
    config = as_config(desk)
    try:
        for volatility_bp in reversed(config.volatility_range_bp or ()):
            solve_one(replace(DeskModel.of(config), volatility_bp=volatility_bp))
    except SolveError as error:
        lower = replace(desk, headroom=0.7 * desk.headroom)
        if as_config(lower) == config:
            raise _unwritten(desk, error) from None
        return _with_range_that_solves(lower)
    return desk


def _unwritten(desk: DeskFit, error: SolveError) -> SolveError:
    problem = f"the fitted config, below, does not solve and was not written: {error}"
    return SolveError(f"{problem}\n\n{as_toml(desk)}")
