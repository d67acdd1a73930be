"""Each request beside the offer that its client was shown a few minutes earlier.

Rival dealers are wide when the desk is, and flow has busy spells, so offers hours apart cannot be
compared. Within minutes, little differs but the price. If demand is f, then a request comes at the
relative offset x and not at the earlier x′ with the chance f(x) / (f(x) + f(x′)), whatever the
flow. This is a case-crossover design, fitted by conditional logistic regression.

Only earlier offers will do. A fill skews the later ones against its own side, so every request
would seem to have chosen a good price.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from lastlook.config.sections import MIN_WIDTH
from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Groups
from lastlook_precompute.evidence.pricing.habits import (
    LEAST_OFFSET_BP,
    Habits,
    Width,
    is_usual,
    known_mean,
)
from lastlook_precompute.logs import SECOND_NS, Mask, Requests

# Rows of `Comparisons.changes`: the four parts of a change in the relative offset, and the change
# in the log of the market's spread. MISMATCH is there if the desk did not keep its rivals' width.
SKEW, WIDENING, ROUNDING, MISMATCH, MARKET = range(5)
NEAR_S = (25, 70, 130, 250, 430, 710)
# Fills are forgotten after these times, so later offers will do too.
FAR_S = (2833, -2833, 5101, -5101, 86_400, -86_400)
_MAX_PAIRS = 600_000
_MAX_REQUESTS = 2_000_000
_REPEAT_S = 60


@dataclass(frozen=True)
class Comparisons:
    """Arrays by pair of moments. A first axis of 2 has the request's moment, then the other."""

    request: Groups  # its row in the flow
    rung: Groups
    size: Floats
    offset_bp: Floats  # (2, pair): relative to the width
    spread: Floats  # (2, pair): the market's, over the usual one
    log_volatility: Floats  # over the usual one, at both moments together
    usual_bp: Floats  # the stream's offset for the size, that week
    changes: Floats  # (5, pair): since the other moment. Offsets are shares of `usual_bp`
    is_far: Mask

    def __len__(self) -> int:
        return len(self.request)

    def only(self, pairs: Mask) -> Self:
        if pairs.all():
            return self
        return replace(self, **{name: v.compress(pairs, -1) for name, v in vars(self).items()})

    @property
    def dearer(self) -> Floats:
        """How much wider the offer was at the request, as a share of the usual offset."""
        return _change(self.offset_bp) / self.usual_bp


def compare(habits: Habits, width: Width) -> Comparisons:
    flow = habits.flow
    is_used = flow.is_open & ~np.isnan(flow.offset_bp) & ~_is_repeat(flow.requests)
    rows = np.flatnonzero(is_used)[:: len(flow) // _MAX_REQUESTS + 1]
    week = habits.week[habits.moment_at(flow.requests.quote_time_ns[rows])]
    # Many requests need fewer comparisons each, so they take the lags in turn.
    lags_s = np.array(NEAR_S + FAR_S * (width == Width()))
    turns = int(np.clip(np.ceil(len(rows) * len(lags_s) / _MAX_PAIRS), 1, len(lags_s)))
    parts = [
        vars(_of_one_habit(habits, width, stream, number, rows[own], lags_s, turns))
        for stream, number in product(range(len(flow.streams)), range(habits.weeks))
        if (own := (flow.stream[rows] == stream) & (week == number)).any() or stream == number == 0
    ]
    return Comparisons(*(np.concatenate([part[name] for part in parts], -1) for name in parts[0]))


def _of_one_habit(
    habits: Habits, width: Width, stream: int, week: int, rows: Groups, lags_s: Groups, turns: int
) -> Comparisons:
    """The pairs of one stream in one week, but for those at which it was far from its habit."""
    flow, own_width = habits.flow, habits.own_width[stream][week] or width
    lag, case = np.nonzero(np.add.outer(np.arange(len(lags_s)), np.arange(len(rows))) % turns == 0)
    quoted_ns = flow.requests.quote_time_ns[rows]
    offers = habits.at(stream, np.append(quoted_ns, quoted_ns[case] - lags_s[lag] * SECOND_NS))
    moments, request = np.array([case, len(rows) + np.arange(len(case))]), rows[case]
    rung, side = flow.rung[request], flow.requests.side[request]

    level_bp = np.fmax(habits.level_bp(stream, week, own_width), LEAST_OFFSET_BP)
    ladder = offers.relative_bp(own_width) / level_bp[:, None, None]
    share, spread = ladder[rung, side, moments], offers.spread[rung, moments]
    # The mean over the ladder leaves out most of the rounding, which differs from size to size.
    skew = known_mean(ladder[:, 0] - ladder[:, 1])[moments] / 2 * flow.sign[request]
    widening = known_mean(ladder[:, 0] + ladder[:, 1])[moments] / 2
    volatility = offers.volatility[moments]
    scale = own_width(spread, volatility) / width(spread, volatility)
    # A table's skew is curved, so it widens the spread too.
    causes = np.nan_to_num([_change(x * scale) for x in (skew, skew**2, widening - 1)])
    changes = np.zeros((5, len(request)))
    changes[MISMATCH:] = _change(scale), _change(np.log(np.maximum(spread, MIN_WIDTH)))

    # A desk that is far from its habit knows something that the logs do not hold.
    is_kept = ~np.isnan(share).any(axis=0)
    if (known := is_kept & ~np.isnan(widening).any(axis=0)).any():
        is_kept[known] = is_usual(np.log(np.maximum(widening[:, known], 0.01))).all(axis=0)
    whole = _change((share - 1) * scale)
    for number in range(len(level_bp)):
        own = np.flatnonzero(is_kept & (rung == number))
        by_skew, by_both = (_explained(whole[own], each[:, own]) for each in (causes[:2], causes))
        changes[:MISMATCH, own] = by_skew, by_both - by_skew, whole[own] - by_both
    seen = share * scale * level_bp[rung], spread, np.log(volatility).mean(axis=0), level_bp[rung]
    size = flow.requests.size[request]
    return Comparisons(request, rung, size, *seen, changes, lag >= len(NEAR_S)).only(is_kept)


def _change(values: Floats) -> Floats:
    return np.asarray(values[0] - values[1])


def _explained(values: Floats, causes: Floats) -> Floats:
    """By least squares."""
    return np.asarray(np.linalg.pinv(causes @ causes.T) @ (causes @ values) @ causes)


def _is_repeat(requests: Requests) -> Mask:
    """The later pieces of split orders, which come whatever the first did to the price.

    They show as quick repeats that are mostly on the same side. Repeats on the other side then go
    too, or the rest would seem to shun the skew of their own fills.
    """
    is_repeat = np.zeros(len(requests.size), bool)
    if requests.client is None:
        return is_repeat
    order = np.argsort(requests.client, kind="stable")
    client, side = requests.client[order], requests.side[order]
    wait_ns = np.diff(requests.time_ns[order])
    # A busy client would otherwise have no requests left.
    usual_ns = np.ptp(requests.time_ns) / np.bincount(client)[client[1:]]
    is_quick = (np.diff(client) == 0) & (wait_ns < np.minimum(_REPEAT_S * SECOND_NS, usual_ns / 5))
    agreement = np.where(side[1:] == side[:-1], 1, -1)[is_quick]
    if agreement.sum() > 3 * len(agreement) ** 0.5:
        is_repeat[order[1:]] = is_quick
    return is_repeat
