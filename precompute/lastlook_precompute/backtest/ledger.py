"""One dealer's run, added up through time. Money is in bp·M."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.tables.table import Floats
from lastlook_precompute.backtest.tape import Tape, Times
from lastlook_precompute.logs import SECOND_NS

NO_TIER = -1


class Event(Struct, gc=False):
    """A request or a hedge, and the state after it. From `edge` on it matches `RequestTotals`."""

    time_ns: int
    inventory: float
    tier: int = NO_TIER
    score: float = 0.0  # of that tier
    hedged: float = 0.0  # millions
    hedging_cost: float = 0.0
    tape_markout: float = 0.0  # the part of `markout_cost` that the tape's own drift accounts for
    edge: float = 0.0  # the fill against the mid at the fill
    markout_cost: float = 0.0
    volume: float = 0.0
    improvement: float = 0.0
    mark_bp: float = 0.0
    requested: bool = False
    rejected: bool = False  # for slippage
    refused: bool = False  # for any other reason


class RequestTotals(NamedTuple):
    """Totals over requests."""

    edge: Floats
    markout_cost: Floats
    volume: Floats
    improvement: Floats
    marks_bp: Floats
    requests: Floats
    rejections: Floats
    refusals: Floats


class Blotter(NamedTuple):
    """The inventory at each of some times, and the totals up to each. Axis 0 is the run."""

    inventory: Floats
    revaluation: Floats
    variance: Floats  # of the revaluation, given the inventory: ∫ q² σ² dt
    hedged: Floats
    hedging_cost: Floats
    objective: Floats
    requests: Floats
    rejections: Floats
    tier_totals: Floats  # at the end only, by (tier, field of `RequestTotals`)


def add_up(events: list[Event], config: Config, tape: Tape, times_ns: Times) -> Blotter:
    """The totals at `times_ns`, which must end with the tape, for the terminal penalty."""
    rows = map(structs.astuple, [Event(0, 0.0), *events])
    since_ns, inventory, tier, score, *flows = map(np.array, zip(*rows, strict=True))
    last = np.searchsorted(since_ns, times_ns, side="right") - 1
    hedged, hedging_cost, tape_markout, *totals = np.cumsum(flows, axis=1)[:, last]
    desk = RequestTotals(*totals)

    def integral(held: Floats, by_tick: Floats) -> Floats:
        then, now = by_tick[tape.tick_at(since_ns)], by_tick[tape.tick_at(times_ns)]
        between = np.append(0, np.cumsum(held[:-1] * np.diff(then)))
        return np.asarray(between[last] + held[last] * (now - then[last]))

    revaluation = integral(inventory, tape.level_bp) + tape_markout
    variance = integral(inventory**2, tape.variance_bp2)
    profit = desk.edge - desk.markout_cost - hedging_cost + revaluation
    objective = profit - 0.5 * config.risk_aversion * variance
    objective[-1] -= config.terminal_penalty * inventory[-1] ** 2
    tier_totals = []
    for index, own_config in enumerate(config.by_tier.values()):
        own = np.append(0, np.flatnonzero(tier == index))
        own_flows = RequestTotals(*(flow[own] for flow in flows[3:]))
        objective -= _penalty(own_config, since_ns[own], score[own], own_flows.rejections, times_ns)
        tier_totals.append(np.sum(own_flows, axis=1))
    return Blotter(
        inventory[last],
        revaluation,
        variance,
        hedged,
        hedging_cost,
        objective,
        desk.requests,
        desk.rejections,
        np.array(tier_totals),
    )


def _penalty(
    config: Config, since_ns: Times, score: Floats, rejected: Floats, times_ns: Times
) -> Floats:
    """What one tier's rejections and score have cost by each time."""
    reputation, last = config.reputation, np.searchsorted(since_ns, times_ns, side="right") - 1

    def score_days(start: Floats, wait_ns: Times) -> Floats:
        return reputation.rule.score_seconds(start, wait_ns / SECOND_NS) / SECONDS_PER_DAY

    scored = np.append(0, np.cumsum(score_days(score[:-1], np.diff(since_ns))))[last]
    scored += score_days(score[last], times_ns - since_ns[last])
    rejections = np.cumsum(rejected)[last]
    return np.asarray(reputation.reject_penalty * rejections + reputation.score_penalty * scored)
