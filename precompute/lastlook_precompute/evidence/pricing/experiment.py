"""Which changes in the desk's offers can be believed to have moved its flow.

An offer changes by the skew, by widening such as a price test, and by rounding to the tick. Each
can mislead. A spell of selling makes the bid wider and busier at once, a desk widens when it knows
that its rivals have, and a log may miss the rounding that a client saw. All of these hide price
sensitivity, and none feigns it. So a part that shows clearly less than the others is set aside.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Groups, Interval, standard_error
from lastlook_precompute.evidence.pricing.comparisons import (
    MARKET,
    MISMATCH,
    SKEW,
    WIDENING,
    Comparisons,
    compare,
)
from lastlook_precompute.evidence.pricing.curve import USUAL_ODDS, Curve
from lastlook_precompute.evidence.pricing.habits import LEAST_POWER, Habits, Width

# An elasticity is the share of flow that is lost for each share by which the offset is wider.
# These are the mean and deviation of desks' elasticities, and of how far a misleading part is off.
_ELASTICITY, _MISLEADING = (1.2, 0.7), (-1.0, 1.0)
_TRUSTED_SD = (0.08, 0.01, 0.01)  # by part. Most flow has some spells
_STEADY_SD = (0.02, 0.01, 0.01)
_ROUGH_PAIRS = 20_000  # a long log is first fitted on this many, which saves most of the steps
_FREE_SD = 30.0
_MOST_POWER = 0.5
_DOUBT_LOG_ODDS = -0.5
_LEAST_FOLLOW = 0.4  # busy markets are wide, so flow seems to follow a little even if it does not


class Slopes(NamedTuple):
    """A fit in which the log of demand falls in proportion to each of some columns."""

    value: Floats
    naive: Floats  # the covariance if every pair were independent
    pulls: Floats  # by (column, request): each request's part in the error
    worth: float

    @property
    def covariance(self) -> Floats:
        """For pairs of their `worth`, and wider where bursts of requests scatter more."""
        usual = self.naive / self.worth
        scale = np.maximum(_scatter(self.pulls) / np.sqrt(usual.diagonal()), 1)
        return np.asarray(usual * np.outer(scale, scale))

    def interval(self, column: int) -> Interval:
        return Interval.normal(
            float(self.value[column]), float(self.covariance[column, column]) ** 0.5
        )


def _scatter(pulls: Floats) -> Floats:
    return np.nan_to_num([standard_error(row) for row in pulls], posinf=0)


def fit_slopes(
    columns: Floats,
    request: Groups,
    prior_sd: Floats | float = _FREE_SD,
    worth: float = 1.0,
    log_odds: Floats | float = 0.0,
) -> Slopes:
    """By Newton's method, with a normal prior about zero. `log_odds` hold at slopes of 0."""
    value, prior = np.zeros(len(columns)), np.eye(len(columns)) / np.square(prior_sd)
    if (stride := len(request) // _ROUGH_PAIRS) > 4:
        some = np.broadcast_to(log_odds, request.shape)[::stride]
        value = fit_slopes(columns[:, ::stride], request[::stride], prior_sd, worth, some).value
    for _ in range(30):
        missed = expit(value @ columns - log_odds)
        information = (columns * (missed * (1 - missed))) @ columns.T + prior
        naive = np.linalg.inv(information).astype(float)
        step = naive @ (gradient := -columns @ missed - prior @ value)
        value += step
        if step @ gradient < 0.01:
            break
    return Slopes(value, naive, naive @ by_request(columns * missed, request), worth)


def by_request(values: Floats, request: Groups) -> Floats:
    """Each row's sums over the pairs of each request, in order of time."""
    place = np.cumsum(np.bincount(request) > 0)[request] - 1
    return np.array([np.bincount(place, row) for row in values])


@dataclass(frozen=True)
class Experiment:
    pairs: Comparisons
    width: Width  # that the clients' other dealers seem to keep
    worth: float  # of a pair in a likelihood. It is under 1, since pairs share requests
    doubted: tuple[bool, ...]  # the skew, the widening and the rounding
    distortion: Floats  # what each of `pairs.changes` adds to the whole desk's elasticity

    @classmethod
    def of(cls, habits: Habits) -> Self:
        pairs = compare(habits, width := habits.width)
        near = cls._weighed(pairs.only(~pairs.is_far), width)
        if near.doubted[WIDENING] and habits.is_unexplained:
            habits.take_own_spread_for_the_markets()
            return cls._weighed(compare(habits, habits.width), habits.width)
        if habits.spread_moves and (follow := near._follow()) > width.follow + 0.1:
            width = replace(width, follow=follow)
            near = cls._weighed(compare(habits, width), width)
        if width.follow and (power := near._volatility_power()) != width.volatility_power:
            width = replace(width, volatility_power=power)
            near = cls._weighed(compare(habits, width), width)
        if width != Width() or near.doubted[SKEW] or near.doubted[WIDENING]:
            return near
        # Where nothing seems to move with the price, far moments differ more, and so tell more.
        # Slow spells would hide sensitivity from them, so they must not show much less.
        close, far = near.elasticity(near.pairs), near.elasticity(pairs := pairs.only(pairs.is_far))
        gap = (far.estimate - close.estimate) / np.hypot(far.stderr, close.stderr)
        return cls._weighed(pairs, width) if -1.5 < gap < 2.5 and far.is_narrow() else near

    @cached_property
    def is_steady(self) -> bool:
        """Whether far moments showed what near ones did, so that no spell or rival misleads."""
        return bool(self.pairs.is_far.any())

    @property
    def distortion_sd(self) -> Floats:
        """How far each of `pairs.changes` may distort one tier's elasticity."""
        trusted_sd = _STEADY_SD if self.is_steady else _TRUSTED_SD
        return np.append(np.where(self.doubted, _FREE_SD, trusted_sd), [_FREE_SD] * 2)

    @cached_property
    def is_telling(self) -> bool:
        """Whether the desk's flow clearly fell with the price. If not, the logs may mislead."""
        whole = self.elasticity(self.pairs)
        return whole.estimate > 2.5 * whole.stderr

    def elasticity(self, pairs: Comparisons) -> Interval:
        """Of some of the pairs. Its error includes what the parts may distort."""
        return self._slopes(pairs).interval(0)

    def _slopes(self, pairs: Comparisons) -> Slopes:
        prior_sd = np.append(_FREE_SD, self.distortion_sd) * self.worth**0.5
        return fit_slopes(
            np.vstack([pairs.dearer, pairs.changes]), pairs.request, prior_sd, self.worth
        )

    @classmethod
    def _weighed(cls, pairs: Comparisons, width: Width) -> Self:
        """Doubt the parts that make the whole desk's slopes most probable."""
        plain = fit_slopes(np.vstack([pairs.dearer, pairs.changes[MISMATCH:]]), pairs.request)
        worth = float(
            np.clip(plain.naive[0, 0] / (plain.pulls[0] @ plain.pulls[0] + 1e-12), 0.02, 1)
        )
        by_part = fit_slopes(pairs.changes, pairs.request, worth=worth)
        is_price = np.arange(len(pairs.changes)) < MISMATCH

        def posterior(doubted: tuple[bool, ...]) -> tuple[float, tuple[bool, ...], Floats]:
            parts = [
                _MISLEADING if bad else (0, sd)
                for bad, sd in zip(doubted, _TRUSTED_SD, strict=True)
            ]
            mean, sd = np.transpose([*parts, (0, _FREE_SD), (0, _FREE_SD)])
            off = by_part.value - mean - is_price * _ELASTICITY[0]
            total = (
                np.diag(sd**2)
                + np.outer(is_price, is_price) * _ELASTICITY[1] ** 2
                + by_part.covariance
            )
            pull = np.linalg.solve(total, off)
            evidence = -(off @ pull + np.linalg.slogdet(total)[1]) / 2
            return evidence + _DOUBT_LOG_ODDS * sum(doubted), doubted, mean + sd**2 * pull

        _, doubted, distortion = max(map(posterior, product([False, True], repeat=3)))
        return cls(pairs, width, worth, doubted, distortion)

    def _follow(self) -> float:
        """The desk's own `follow`, and more if flow clearly rose as the market widened.

        The price is then the same, so the rise is what that much narrower a price would gain.
        """
        spread = self.pairs.spread
        low, high = np.quantile(spread, [0.05, 0.95]) if spread.size else (0, 0)
        pairs = self.pairs.only((spread.min(axis=0) >= low) & (spread.max(axis=0) <= high))
        is_kept = np.arange(len(pairs.changes)) != MISMATCH
        fit = self._slopes(replace(pairs, changes=pairs.changes * is_kept[:, None]))
        lost, gained = fit.interval(0), fit.interval(1 + MARKET)
        weights = lost.stderr**-2, _ELASTICITY[1] ** -2
        slope = max(np.average([lost.estimate, _ELASTICITY[0]], weights=weights), 0.5)
        follow = round(min(self.width.follow - gained.estimate / float(slope), 1), 2)
        return follow if gained.is_clearly_negative() and follow >= _LEAST_FOLLOW else 0.0

    def _volatility_power(self) -> float:
        """The desk's own power, unless clients clearly mind the price less, or more, in busy hours.

        The amount of flow cannot show this, since it grows with volatility whatever rivals do.
        """
        pairs, values = self.pairs, np.zeros(2)  # of the line log δ* = a + power · log volatility
        line = np.array([np.ones(len(pairs)), pairs.log_volatility])
        prior_sd = np.r_[1, 1, self.distortion_sd] * self.worth**0.5
        for _ in range(4):
            curve = Curve(pairs.usual_bp * np.exp(values @ line), np.array(USUAL_ODDS))
            log_odds, slope, _ = curve.log_odds(pairs.offset_bp)
            columns = np.vstack([-slope * line, pairs.changes])
            fit = fit_slopes(columns, pairs.request, prior_sd, self.worth, log_odds)
            values += fit.value[:2].clip(-0.3, 0.3)
            if np.abs(fit.value[:2]).max() < 0.03:
                break
        more = Interval.normal(values[1], fit.interval(1).stderr)
        power = round(min(self.width.volatility_power + float(more.estimate), _MOST_POWER), 2)
        if not more.is_clearly_not_zero() or abs(more.estimate) < LEAST_POWER:
            return self.width.volatility_power
        return power if power >= LEAST_POWER else 0.0
