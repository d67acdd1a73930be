"""A batch of paths, each moved from one event to its next: a candidate request, or a hedge.

The paper steps through time by the latency τ, and tilts the intensity of requests by the mid's move
Y ~ N(0, σ²τ). That intensity averages λ, and given a request Y has the mean −θ. So the empty steps
can be skipped: the wait is drawn at λ, and the mark from that law or from `[marks]`.

Hedges come in lots at random times, at the table's rate on average, and never take the position
past zero. The revaluation is normal given the positions, so it is drawn once for each path.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lastlook.config.model import SECONDS_PER_DAY
from lastlook.config.score import ScoreRule
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.accounts import Account, hedge_cost
from lastlook_precompute.simulate.clients import Flags, Indices, pick
from lastlook_precompute.simulate.desk import SimulatedDesk, next_scores, own


@dataclass(kw_only=True)
class Paths(Account):
    """Each path's state, and its totals so far."""

    number: Indices  # within the batch
    days: Floats
    variance: Floats  # of the revaluation, ∫ q′Σq dt, in a portfolio's home currency
    steps: Indices  # the position, by (pair, path)
    score: Floats  # by (tier, path)

    @staticmethod
    def start(steps: Indices, score: Floats) -> "Paths":
        number, (days, variance) = np.arange(steps.shape[1]), np.zeros((2, steps.shape[1]))
        totals = *np.zeros((2, *steps.shape)), *np.zeros((6, *score.shape))  # by pair, and by tier
        steps, score = steps.copy(), score.copy()
        return Paths(*totals, number=number, days=days, variance=variance, steps=steps, score=score)

    def select(self, chosen: Indices) -> "Paths":
        return Paths(**{name: array.take(chosen, axis=-1) for name, array in vars(self).items()})

    def store(self, part: "Paths") -> None:
        for name, array in vars(self).items():
            array[..., part.number] = getattr(part, name)


class Step(NamedTuple):
    """One event on each running path. `paths` is as it stands just before the event."""

    paths: Paths
    score_before_wait: Floats
    days_before_wait: Floats
    column: Indices
    offset_bp: Floats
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
    clients = desk.clients
    tiers, pairs = (np.arange(len(each))[:, None] for each in (clients.tiers, desk.configs))
    paths = batch.select(batch.number)
    while count := paths.number.size:
        days, score = paths.days, paths.score
        positions, place = desk.millions(paths.steps), desk.on_axis(paths.steps)
        start, weight = desk.locate(place.row, score)
        rates = desk.candidates_per_day(start)
        events_per_day = candidates_per_day = sum(rates[1:], rates[0])
        if desk.hedging:
            hedge_rate, lot, lots_per_day = desk.hedge(place)
            events_per_day = sum(lots_per_day, candidates_per_day)
        arrival = days + random.standard_exponential(count) / events_per_day
        height = random.random(count) * events_per_day
        running, is_candidate = arrival < end_days, height < candidates_per_day
        tier, tier_height = _choose(rates, height)
        own_column, column_height = desk.choose(own(start, tier), tier_height)
        column, pair = tier * clients.tier_columns + own_column, pick(clients.pair_of_tier, tier)

        paths.days = np.minimum(arrival, end_days)
        wait = paths.days - days
        paths.variance += desk.risk.variance_a_day(positions) * wait
        if clients.has_half_life:
            _decay_scores(paths, wait * SECONDS_PER_DAY, clients.rules)
            start, weight = desk.locate(place.row, paths.score)
        else:
            paths.score_days += score * wait

        across = None if place.across is None else own(place.across, pair)
        cell = own(start, tier) + own_column, own(weight, tier), across
        offset_bp, tolerance_bp = desk.controls_bp(tier, *cell)
        move = desk.move[column] * (pair == pairs)
        wanted = column_height < clients.intensity(column, offset_bp, own(paths.score, tier))
        requested = running & is_candidate & wanted & desk.allows(paths.steps, move, column)
        mark_bp = desk.marks.draw(column, random) - clients.toxicity(column, offset_bp)
        acceptable, kept_bp = desk.fill(tier, mark_bp, tolerance_bp)
        accepted, asked = requested & acceptable, requested & (tier == tiers)
        filled, rejected = asked & acceptable, asked & ~acceptable
        steps = paths.steps + move * accepted
        if desk.hedging:
            hedged_pair, _ = _choose(lots_per_day, height - candidates_per_day)
            lot *= running & ~is_candidate & (hedged_pair == pairs)
            steps += lot
            _charge_hedges(desk, paths, desk.millions(lot), hedge_rate, positions)
        scores = next_scores(clients.rules, paths.score, filled, rejected)
        request = column, offset_bp, mark_bp, kept_bp, requested, accepted
        yield Step(paths, score, days, *request, steps, scores)

        paths.steps, paths.score, volume = steps, scores, clients.size[column] * filled
        paths.volume += volume
        paths.edge += volume * (offset_bp + kept_bp)
        if clients.has_markouts:
            paths.markout_cost += volume * clients.markout_bp[column]
        paths.requests += asked
        paths.rejections += rejected
        # Drop finished paths in batches, because compacting the arrays copies them.
        if np.count_nonzero(running) < 0.8 * count:
            batch.store(paths)
            paths = paths.select(np.flatnonzero(running))


def _choose(rates: Floats, height: Floats) -> tuple[Indices, Floats]:
    """With the rows of `rates` stacked: the row that each height falls in, and how far up."""
    chosen, past = np.zeros(height.size, np.intp), np.True_
    for rate in rates[:-1]:
        past = past & (height >= rate)
        chosen += past
        height = height - rate * past
    return chosen, height


def _charge_hedges(
    desk: SimulatedDesk, paths: Paths, lots: Floats, rates: Floats, positions: Floats
) -> None:
    paths.hedged += np.abs(lots)
    exposed = desk.risk.exposed_to(positions)
    for pair, terms in desk.hedging.items():
        paths.hedging_cost[pair] += hedge_cost(terms, lots[pair], rates[pair], exposed[pair])


def _decay_scores(paths: Paths, seconds: Floats, rules: list[ScoreRule]) -> None:
    decayed = np.empty(paths.score.shape)  # a new array, since a `Step` keeps the old scores
    for tier, rule in enumerate(rules):
        paths.score_days[tier] += rule.score_seconds(paths.score[tier], seconds) / SECONDS_PER_DAY
        decayed[tier] = rule.waited(paths.score[tier], seconds)
    paths.score = decayed
