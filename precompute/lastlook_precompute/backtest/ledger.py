"""One dealer's run, added up through time. Money is in bp·M.

Each fill is charged `markout_bp`. If that is not 0, the file's own mean drift over the next 60
seconds is taken out of the revaluation, so as not to count twice.
"""

from dataclasses import fields
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from lastlook.config.model import SECONDS_PER_DAY, Config
from lastlook.config.score import ScoreRule
from lastlook.tables.table import Floats
from lastlook_precompute.backtest.tape import Tape
from lastlook_precompute.logs import SECOND_NS, Times
from lastlook_precompute.simulate.accounts import Account

Totals = dict[str, Floats]  # under the names of the fields of an `Event`


class Event(Struct, gc=False):
    """A request or a hedge: the state after it, and from `requests` on, what it adds to a total."""

    time_ns: int
    inventory: float
    tier: int = 0
    score: float = 0.0  # of that tier, after a request
    requests: int = 0
    rejections: int = 0  # for slippage
    other_rejections: int = 0
    volume: float = 0.0
    edge: float = 0.0
    markout_cost: float = 0.0
    tape_markout: float = 0.0  # the part of `markout_cost` that the tape's own drift accounts for
    improvement: float = 0.0
    adverse_bp: float = 0.0
    hedged: float = 0.0
    hedging_cost: float = 0.0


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


def add_up(
    events: list[Event], config: Config, tape: Tape, times_ns: Times
) -> tuple[Blotter, Totals]:
    """The desk at `times_ns`, which end with the tape, and each total at the end, by tier."""
    events = [Event(0, 0.0), *events]
    since_ns, inventory, tier, score, *flows = (
        np.fromiter(map(attrgetter(field.name), events), field.type, len(events))
        for field in structs.fields(Event)
    )
    added = dict(zip(Event.__struct_fields__[4:], flows, strict=True))
    last = np.searchsorted(since_ns, times_ns, side="right") - 1
    shape = len(config.by_tier), times_ns.size
    cell = tier * times_ns.size + np.searchsorted(times_ns, since_ns)
    totals: Totals = {
        name: np.bincount(cell, flow, np.prod(shape)).reshape(shape).cumsum(axis=1)
        for name, flow in added.items()
    }
    totals["score_days"] = np.zeros(shape)
    for index, own_config in enumerate(config.by_tier.values()):
        own = np.append(0, np.flatnonzero((tier == index) * added["requests"]))
        rule = own_config.reputation.rule
        totals["score_days"][index] = _score_days(rule, since_ns[own], score[own], times_ns)
    desk = {name: by_tier.sum(axis=0) for name, by_tier in totals.items()}

    def integral(held: Floats, by_tick: Floats) -> Floats:
        then, now = by_tick[tape.tick_at(since_ns)], by_tick[tape.tick_at(times_ns)]
        between = np.append(0, np.cumsum(held[:-1] * np.diff(then)))
        return np.asarray(between[last] + held[last] * (now - then[last]))

    desk["inventory"] = inventory[last]
    desk["revaluation"] = integral(inventory, tape.level_bp) + desk["tape_markout"]
    desk["variance"] = integral(inventory**2, tape.variance_bp2)
    # Hedges are the pair's, and are all in the first row.
    account = Account(*(totals[field.name] for field in fields(Account)))
    gain = account.gains([config], (desk["inventory"] * (times_ns == tape.end_ns))[None])[0]
    desk["objective"] = gain + desk["revaluation"] - 0.5 * config.risk_aversion * desk["variance"]
    blotter = Blotter(*(desk[name] for name in Blotter._fields))
    return blotter, {name: by_tier[:, -1] for name, by_tier in totals.items()}


def _score_days(rule: ScoreRule, since_ns: Times, score: Floats, times_ns: Times) -> Floats:
    """One tier's ∫ R dt up to each time."""

    def over(start: Floats, wait_ns: Times) -> Floats:
        return rule.score_seconds(start, wait_ns / SECOND_NS) / SECONDS_PER_DAY

    last = np.searchsorted(since_ns, times_ns, side="right") - 1
    between = np.append(0, np.cumsum(over(score[:-1], np.diff(since_ns))))
    return np.asarray(between[last] + over(score[last], times_ns - since_ns[last]))
