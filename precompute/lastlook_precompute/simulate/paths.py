"""A batch of paths, each moved from one event to its next: a candidate request, or a hedge."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.config import SECONDS_PER_DAY
from lastlook.score import ScoreRule
from lastlook.table import Floats
from lastlook_precompute.simulate.clients import Flags, Indices
from lastlook_precompute.simulate.desk import SimulatedDesk, next_scores


@dataclass
class Paths:
    """Each path's state, and what it has gathered since its clock started. Money is in bp·M."""

    number: Indices  # within the batch
    steps: Indices  # of inventory
    days: Floats
    inventory_days: Floats  # ∫ q² dt
    hedged: Floats  # millions
    hedging_cost: Floats

    # By (tier, path).
    score: Floats
    score_days: Floats  # ∫ R dt
    edge: Floats  # made on fills, against the mid at the fill
    markout_cost: Floats  # lost on fills, as the mid goes on moving
    volume: Floats
    requests: Floats
    rejections: Floats

    @staticmethod
    def start(steps: Indices, score: Floats) -> "Paths":
        totals, tiers = np.zeros((4, steps.size)), np.zeros((7, *score.shape))
        tiers[0] = score
        return Paths(np.arange(steps.size), steps.copy(), *totals, *tiers)

    def select(self, chosen: Indices) -> "Paths":
        return Paths(*(getattr(self, field.name).take(chosen, axis=-1) for field in fields(self)))

    def store(self, part: "Paths") -> None:
        for field in fields(self):
            getattr(self, field.name)[..., part.number] = getattr(part, field.name)


class Step(NamedTuple):
    """One event on each running path. `paths` has waited for it, but not yet taken it."""

    paths: Paths
    score_before_wait: Floats
    days_before_wait: Floats
    column: Indices
    mark_bp: Floats
    kept_bp: Floats  # the mark, less any price improvement
    requested: Flags
    accepted: Flags
    steps_after: Indices
    score_after: Floats


def advance(
    desk: SimulatedDesk, batch: Paths, end_days: float, random: np.random.Generator
) -> Iterator[Step]:
    """Run `batch` in place until `end_days`, yielding each step for others to watch.

    The paper draws the mid's move Y in every step of the latency, and then requests at the tilted
    intensity λ·exp(−αY − α²ν²/2), with α = θ/ν². Over Y ~ N(0, ν²) that intensity averages λ, and
    given a request Y is N(−θ, ν²). So the wait is drawn at λ and the mark from that law, or from
    `[marks]`, and the empty steps in between cost nothing.
    """
    clients, hedging = desk.clients, desk.hedging
    tiers = np.arange(len(clients.tiers))[:, None]
    paths = batch.select(batch.number)
    while count := paths.number.size:
        days, score = paths.days, paths.score
        inventory = desk.millions(paths.steps)
        row, across = rows = desk.rows(paths.steps)
        start, weight = desk.locate(row, score)
        rates = desk.candidates_per_day(start)
        events_per_day = candidates_per_day = sum(rates[1:], rates[0])
        if hedging:
            hedge_rate, lot, lots_per_day = desk.hedge(paths.steps, rows)
            events_per_day = candidates_per_day + lots_per_day
        arrival = days + random.standard_exponential(count) / events_per_day
        height = random.random(count) * events_per_day
        running, is_candidate = arrival < end_days, height < candidates_per_day
        tier, height = _choose_tier(rates, height)
        own_column, height = desk.choose(_own(start, tier), height)
        column = tier * clients.tier_columns + own_column

        paths.days = np.minimum(arrival, end_days)
        wait = paths.days - days
        paths.inventory_days += inventory**2 * wait
        if clients.has_half_life:
            _decay_scores(paths, wait * SECONDS_PER_DAY, clients.rules)
            start, weight = desk.locate(row, paths.score)
        else:
            paths.score_days += score * wait

        cell = _own(start, tier) + own_column, _own(weight, tier), across
        offset_bp = desk.offset_bp(*cell)
        wanted = height < clients.intensity(column, offset_bp, _own(paths.score, tier))
        requested = running & is_candidate & wanted
        if across is not None:  # the limit may fall within a row
            requested &= desk.fits(paths.steps, column)
        mark_bp = desk.marks.draw(column, random) - clients.toxicity(column, offset_bp)
        acceptable, kept_bp = desk.fill(tier, mark_bp, desk.tolerance_bp(*cell))
        accepted, asked = requested & acceptable, requested & (tier == tiers)
        filled, rejected = asked & acceptable, asked & ~acceptable
        steps = paths.steps + desk.move[column] * accepted
        if hedging:
            lot *= running & ~is_candidate
            steps += lot
            millions = desk.millions(lot)
            paths.hedged += np.abs(millions)
            paths.hedging_cost += hedging.cost(millions, hedge_rate, inventory)
        scores = next_scores(clients.rules, paths.score, filled, rejected)
        yield Step(paths, score, days, column, mark_bp, kept_bp, requested, accepted, steps, scores)

        paths.steps, paths.score, volume = steps, scores, clients.size[column] * filled
        paths.volume += volume
        paths.edge += volume * (offset_bp + kept_bp)
        if clients.has_markouts:
            paths.markout_cost += volume * clients.markout_bp[column]
        paths.requests += asked
        paths.rejections += rejected
        # Finished paths idle until there are enough of them to be worth a copy.
        if np.count_nonzero(running) < 0.8 * count:
            batch.store(paths)
            paths = paths.select(np.flatnonzero(running))


def _choose_tier(rates: Floats, height: Floats) -> tuple[Indices, Floats]:
    """The tier in which each height falls, when their rates are stacked, and how far up it lies."""
    tier, past = np.zeros(height.size, np.intp), np.True_
    for index in range(len(rates) - 1):
        rate = rates[index]
        past = past & (height >= rate)
        tier += past
        height = height - rate * past
    return tier, height


def _own(by_tier: NDArray[Any], tier: Indices) -> NDArray[Any]:
    """Each path's entry for its own tier."""
    if len(by_tier) == 1:
        return np.asarray(by_tier[0])
    return by_tier.take(tier * tier.size + np.arange(tier.size))


def _decay_scores(paths: Paths, seconds: Floats, rules: list[ScoreRule]) -> None:
    decayed = np.empty(paths.score.shape)  # a new array, since a `Step` keeps the old scores
    for tier, rule in enumerate(rules):
        paths.score_days[tier] += rule.score_seconds(paths.score[tier], seconds) / SECONDS_PER_DAY
        decayed[tier] = rule.waited(paths.score[tier], seconds)
    paths.score = decayed
