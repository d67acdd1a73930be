"""A desk solved at one volatility, and its headline figures."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, cast

import numpy as np
from msgspec.structs import replace

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.tables.summary import Summary
from lastlook.tables.table import BID, inventory_at
from lastlook_precompute.solver.methods.adiabatic import AdiabaticSolution, solve_adiabatic
from lastlook_precompute.solver.methods.cap import is_within_cap
from lastlook_precompute.solver.methods.solution import FLAT, Solution, ceiling_of, served
from lastlook_precompute.solver.methods.tiers import Tiers, earned, solve_tiers, value_at
from lastlook_precompute.solver.model.ceiling import with_ceilings
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import outcome_under

Method = Literal["exact", "adiabatic"]


@dataclass(frozen=True, eq=False)
class Solved:
    config: Config
    tiers: Sequence[Solution]
    uncapped: Tiers = ()  # the same without caps, if any of them may bind

    @cached_property
    def summary(self) -> Summary:
        """Only when asked for, since a volatility axis discards some of its solutions."""
        if isinstance(first := self.tiers[0], AdiabaticSolution):
            return _headline(first)
        tiers = cast(Tiers, self.tiers)
        shared = {"value": (value := earned(tiers)), "cap_cost": 0.0, **_inventory(tiers)}
        if any(tier.desk.shadow_price for tier in tiers):
            scores = [tier.stationary_score for tier in tiers]
            shared["cap_cost"] = value_at(self.uncapped, scores) - value
        each = [
            replace(_headline(tier), guard_cost=tier.guard_cost, **_flow([tier]), **shared)
            for tier in tiers
        ]
        return _whole_desk(self.config, tiers, each)


def solve_one(desk: DeskModel, method: Method = "exact", near: Sequence[Solved] = ()) -> Solved:
    """Solve at the desk's own volatility, within its caps, starting from `near` solutions."""
    if method == "adiabatic":
        return Solved(desk.config, [solve_adiabatic(desk)])
    free = solve_tiers(desk, [each.uncapped or cast(Tiers, each.tiers) for each in near])
    binds = [any(tier.desk.shadow_price for tier in each.tiers) for each in near] or [False]
    if not all(binds) and all(map(is_within_cap, free)):
        return Solved(desk.config, free)
    capped = [cast(Tiers, each.tiers) for each in near] if any(binds) else [free]
    return Solved(desk.config, solve_tiers(desk, capped, within_caps=True), free)


def as_served(config: Config, solved: Iterable[Solved]) -> Config:
    """The config with the ceilings in force: each tier's lowest at any of these volatilities."""
    return with_ceilings(config, np.min([[*map(ceiling_of, s.tiers)] for s in solved], 0).tolist())


def _whole_desk(config: Config, tiers: Tiers, each: Sequence[Summary]) -> Summary:
    """The flow of all tiers together, and each tier's own figures."""
    requests = [max(tier.long_run.requests, 1e-300) for tier in tiers]
    rates = [tier.reject_rate for tier in tiers]
    named = {name: summary for name, summary in zip(config.by_tier, each, strict=True) if name}
    reject_rate = float(np.average(rates, weights=requests)) if len(tiers) > 1 else rates[0]
    return replace(each[0], reject_rate=reject_rate, tiers=named or None, **_flow(tiers))


def _flow(tiers: Tiers) -> dict[str, float | None]:
    runs = [tier.long_run for tier in tiers]
    return {
        "requests_per_day": _positive(sum(run.requests for run in runs)),
        "volume_per_day": _positive(sum(run.volume for run in runs)),
        "markout_cost": sum(run.markout_cost for run in runs) + 0.0,
    }


def _headline(solution: Solution) -> Summary:
    desk, smallest = solution.desk, (0, BID, 0, 0)
    controls, _ = served(solution, np.array([solution.stationary_score]), FLAT)
    accepted = float(outcome_under(desk, controls).accept_probability[smallest])
    return Summary(
        volatility_bp=desk.volatility_bp,
        spread_bp=2 * float(controls.offset_bp[smallest]),
        tolerance_bp=float(controls.tolerance_bp[smallest]) if desk.rejects else None,
        reject_probability=max(1 - accepted, 0.0),
        stationary_score=solution.stationary_score,
        value=solution.value,
        reject_rate=solution.reject_rate,
        shadow_price=desk.shadow_price,
    )


def _inventory(tiers: Tiers) -> dict[str, float | None]:
    """The position's figures. Its half-life follows from E[q²] being constant in the long run."""
    first, config = tiers[0], tiers[0].desk.config
    run, figures = first.long_run, dict[str, float | None]()
    if _positive(run.inventory_squared) and _positive(run.moves_squared):
        pull_per_day = run.moves_squared / (2 * run.inventory_squared)
        figures["typical_inventory"] = math.sqrt(run.inventory_squared)
        figures["inventory_half_life_s"] = math.log(2) / pull_per_day * SECONDS_PER_DAY
    if config.hedging:
        figures["hedge_band"] = float(inventory_at(config, first.hedge_band_steps))
        volume = _positive(sum(tier.long_run.volume for tier in tiers))
        figures["hedged_share"] = volume and max(run.hedged, 0.0) / volume
    return figures


def _positive(figure: float) -> float | None:
    """None for a figure that is meaningless, as on a desk that almost never trades."""
    return figure if 0 < figure < math.inf else None
