"""One dealer's run, added up through time. Money is in bp·M."""

from typing import NamedTuple

import numpy as np

from lastlook.config import Config
from lastlook.table import Floats
from lastlook_precompute.backtest.tape import Tape, Times
from lastlook_precompute.logs.silences import DAY_NS
from lastlook_precompute.simulate.market import Requesters


class Entry(NamedTuple):
    """One request, and the state after it."""

    time_ns: int
    inventory: float
    score: float
    edge: float  # the fill against the mid at the fill
    improvement: float
    mark_bp: float
    rejected: bool  # for slippage
    refused: bool  # for any other reason


class Blotter(NamedTuple):
    """The inventory at each of some times, and the totals up to each. Runs stack on axis 0."""

    inventory: Floats
    edge: Floats
    revaluation: Floats
    variance: Floats  # of the revaluation, given the inventory: ∫ q² σ² dt
    objective: Floats
    improvement: Floats
    marks_bp: Floats
    requests: Floats
    rejections: Floats
    refusals: Floats


def add_up(entries: list[Entry], config: Config, tape: Tape, times_ns: Times) -> Blotter:
    """The last of `times_ns` must be the tape's end, where the terminal penalty falls."""
    opening = Entry(0, 0.0, 0.0, 0.0, 0.0, 0.0, False, False)
    since_ns, inventory, score, *flows = map(np.array, zip(opening, *entries, strict=True))
    last = np.searchsorted(since_ns, times_ns, side="right") - 1
    edge, improvement, marks_bp, rejections, refusals = np.cumsum(flows, axis=1)[:, last]

    def accrued(between_entries: Floats, since_last: Floats) -> Floats:
        return np.asarray(np.append(0, np.cumsum(between_entries))[last] + since_last)

    def integral(held: Floats, by_tick: Floats) -> Floats:
        then, now = by_tick[tape.tick_at(since_ns)], by_tick[tape.tick_at(times_ns)]
        return accrued(held[:-1] * np.diff(then), held[last] * (now - then[last]))

    def score_days(start: Floats, wait_ns: Times) -> Floats:
        decay, days = Requesters(config).score_decay_per_day, wait_ns / DAY_NS
        return np.asarray(start * (-np.expm1(-decay * days) / decay if decay else days))

    revaluation = integral(inventory, tape.level_bp)
    variance = integral(inventory**2, tape.variance_bp2)
    scored = accrued(
        score_days(score[:-1], np.diff(since_ns)),
        score_days(score[last], times_ns - since_ns[last]),
    )
    objective = (
        edge
        + revaluation
        - 0.5 * config.risk_aversion * variance
        - config.reputation.reject_penalty * rejections
        - config.reputation.score_penalty * scored
    )
    objective[-1] -= config.terminal_penalty * inventory[-1] ** 2
    return Blotter(
        inventory[last],
        edge,
        revaluation,
        variance,
        objective,
        improvement,
        marks_bp,
        last.astype(np.float64),
        rejections,
        refusals,
    )
