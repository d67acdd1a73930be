"""A batch of paths, each advanced from one candidate request to its next."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from lastlook.table import Floats
from lastlook_precompute.simulate.market import Flags, Indices, Market, fill, next_score


@dataclass
class Paths:
    """Each path's state, and what it has gathered since its clock started."""

    number: Indices  # within the batch
    row: Indices
    score: Floats
    days: Floats
    edge: Floats  # bp·M made on fills, against the mid at the fill
    inventory_days: Floats  # ∫ q² dt
    score_days: Floats  # ∫ R dt
    requests: Floats
    rejections: Floats

    @staticmethod
    def start(row: Indices, score: Floats) -> "Paths":
        return Paths(np.arange(row.size), row.copy(), score.copy(), *np.zeros((6, row.size)))

    def select(self, chosen: Indices) -> "Paths":
        return Paths(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def store(self, part: "Paths") -> None:
        for field in fields(self):
            getattr(self, field.name)[part.number] = getattr(part, field.name)


class Step(NamedTuple):
    """One candidate on each running path. `paths` has waited for it, but not yet answered it."""

    paths: Paths
    score_before_wait: Floats
    days_before_wait: Floats
    column: Indices
    mark_bp: Floats
    accepted: Flags
    rejected: Flags


def advance(
    market: Market, batch: Paths, end_days: float, random: np.random.Generator
) -> Iterator[Step]:
    """Run `batch` in place until `end_days`, yielding each step for others to watch.

    The paper draws the mid's move Y in every step of the latency, and then requests at the tilted
    intensity λ·exp(−αY − α²ν²/2), with α = θ/ν². Over Y ~ N(0, ν²) that intensity averages λ, and
    given a request Y is N(−θ, ν²). So the wait is drawn at λ and the mark from that law, and the
    empty steps in between cost nothing.
    """
    clients = market.clients
    decay = clients.score_decay_per_day
    squared_inventory = market.inventory**2
    paths = batch.select(batch.number)
    while count := paths.number.size:
        days, score = paths.days, paths.score
        start, weight = market.locate(paths.row, score)
        arrival = days + random.standard_exponential(count) / market.candidates_per_day(start)
        column, height = market.choose(start, random.random(count))
        running = arrival < end_days

        paths.days = np.minimum(arrival, end_days)
        wait = paths.days - days
        paths.inventory_days += squared_inventory[paths.row] * wait
        if decay:
            lost = -score * np.expm1(-decay * wait)
            paths.score_days += lost / decay
            paths.score = score - lost
            start, weight = market.locate(paths.row, paths.score)
        else:
            paths.score_days += score * wait

        at = start + column
        offset_bp = market.offset_bp(at, weight)
        requested = running & (height < clients.intensity(column, offset_bp, paths.score))
        mark_bp = market.mark_std_bp[column] * random.standard_normal(count)
        mark_bp -= clients.toxicity(column, offset_bp)
        acceptable, kept_bp = fill(market.rule, mark_bp, market.tolerance_bp(at, weight))
        accepted, rejected = requested & acceptable, requested & ~acceptable
        yield Step(paths, score, days, column, mark_bp, accepted, rejected)

        paths.edge += clients.size[column] * (offset_bp + kept_bp) * accepted
        paths.row += market.row_move[column] * accepted
        paths.score = next_score(market.config, paths.score, accepted, rejected)
        paths.requests += requested
        paths.rejections += rejected
        # Finished paths idle until there are enough of them to be worth a copy.
        if np.count_nonzero(running) < 0.8 * count:
            batch.store(paths)
            paths = paths.select(np.flatnonzero(running))
