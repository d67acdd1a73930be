"""What each stream had on offer, week by week, and how it followed the market."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lastlook.config.sections import MIN_WIDTH
from lastlook.tables.table import Floats
from lastlook_precompute.evidence.intervals import Groups, Interval, standard_error
from lastlook_precompute.evidence.streams import QuotedFlow, Shown
from lastlook_precompute.evidence.volatility import VolatilityPath
from lastlook_precompute.logs import DAY_NS, Mask, Times

WEEK_DAYS = 5  # open days
LEAST_FOLLOW = 0.2  # anything less is not worth a key in every call
LEAST_POWER = 0.1
LEAST_OFFSET_BP = 0.02  # stands in for a usual offset of zero or less
_MOMENTS = 4000, 30_000  # as many as there are requests, within these bounds
_LEAST_MOMENTS = 100
_LEAST_SWING = 0.05  # a spread whose log has a smaller deviation does not move
_VARIED = 0.1  # likewise for the desk's own, which the skew always moves a little
_SLIGHT_SKEW = 0.2  # of the half-spread
_NEAR = 0.51  # so that a spread of three ticks counts beside one of two
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Width:
    """A config's width, as a function of the market's spread and volatility over the usual ones."""

    follow: float = 0.0
    volatility_power: float = 0.0

    def __call__(self, spread: Floats, volatility: Floats) -> Floats:
        width = np.maximum(1 + self.follow * (spread - 1), MIN_WIDTH)
        return np.asarray(width * volatility**self.volatility_power)


class OnOffer(NamedTuple):
    """One stream's offsets at some times, with the market's state over its usual one."""

    offset_bp: Floats  # by (rung, side, time)
    spread: Floats  # by (rung, time); 1 if it is not known
    volatility: Floats

    def relative_bp(self, width: Width) -> Floats:
        """The offsets that would be as attractive in the usual market."""
        return self.offset_bp / width(self.spread, self.volatility)[:, None]


class Habits:
    """The desk's offers at moments spread evenly over its open hours, which stand for all of them.

    Weeks are counted back from the end of the logs, and the first takes any days left over.
    """

    def __init__(self, flow: QuotedFlow, trailing: VolatilityPath, volatility_bp: float) -> None:
        self.flow, self._trailing, self._volatility_bp = flow, trailing, volatility_bp
        opens, closes = flow.hours.spans_ns.T
        count = int(np.clip(len(flow), *_MOMENTS))
        elapsed, days_each = np.cumsum(closes - opens), flow.hours.days / count
        # Uneven steps cannot fall into time with anything that the desk does by the clock.
        steps = np.arange(count) + np.arange(count) * _GOLDEN % 1
        self.days: Floats = np.diff(steps, append=count) * days_each  # until the next moment
        open_ns = (steps * days_each * DAY_NS).astype(np.int64)
        span = np.searchsorted(elapsed[:-1], open_ns, side="right")
        self.time_ns: Times = closes[span] - (elapsed[span] - open_ns)
        self.weeks = max(int(flow.hours.days / WEEK_DAYS + 0.1), 1)
        weeks_ago = (count - steps) * days_each // WEEK_DAYS
        self.week: Groups = np.maximum(self.weeks - 1 - weeks_ago, 0).astype(np.intp)

        shown = [stream.at(self.time_ns, flow.mids, flow.sizes) for stream in flow.streams]
        spreads_bp = np.concatenate([each.spread_bp[0] for each in shown])
        spreads_bp = spreads_bp[~np.isnan(spreads_bp)]
        self.has_spread = len(spreads_bp) > 0
        self.spread_bp = max(float(f"{usual(spreads_bp):.3g}"), 0.01) if self.has_spread else np.nan
        self._own_usual_bp: list[Floats] = []
        self._shown = shown
        self.spread_moves = (
            self.has_spread and _log(spreads_bp / self.spread_bp).std() > _LEAST_SWING
        )
        self._measure()

    def take_own_spread_for_the_markets(self) -> None:
        """For a desk that follows a market whose spread is not in the logs."""
        halves_bp = (each.offset_bp.mean(axis=1) for each in self._shown)
        self._own_usual_bp = [np.fmax([*map(usual, each)], LEAST_OFFSET_BP) for each in halves_bp]
        self.spread_moves = True
        self._measure()

    def _measure(self) -> None:
        self.offers = [self._offers(*each, self.time_ns) for each in enumerate(self._shown)]
        self.own_width = [
            [self._own_width(offers, self.week == week) for week in range(self.weeks)]
            for offers in self.offers
        ]

    @property
    def is_unexplained(self) -> bool:
        """Whether the logs have only mids, and a stream's smallest spread varied within a week."""
        halves_bp = (offers.offset_bp[0].mean(axis=0) for offers in self.offers)
        weeks = (x[(self.week == week) & (x > 0)] for x in halves_bp for week in range(self.weeks))
        return not self.has_spread and any(
            len(half_bp) and _log(half_bp / usual(half_bp)).std() > _VARIED for half_bp in weeks
        )

    def moment_at(self, time_ns: Times) -> Groups:
        return np.searchsorted(self.time_ns[1:], time_ns, side="right")

    def at(self, stream: int, time_ns: Times) -> OnOffer:
        shown = self.flow.streams[stream].at(time_ns, self.flow.mids, self.flow.sizes)
        return self._offers(stream, shown, time_ns)

    @property
    def width(self) -> Width:
        """How the desk followed the market.

        A table's quotes follow the spread a little less than its config says, since costs do not.
        And they widen with volatility for risk's sake. So this takes the most that any stream
        followed the spread, and the least that any followed volatility.
        """
        widths = [width for weekly in self.own_width for width in weekly if width]
        follow = max((width.follow for width in widths), default=0.0)
        power = min((width.volatility_power for width in widths), default=0.0)
        return Width(follow, power if self.has_spread else 0.0)

    def level_bp(self, stream: int, week: int, width: Width | None) -> Floats:
        """By rung: a stream's usual half-spread in a week, over a width: by default, its own.

        Only times of little skew count, since a table's spread widens with the position.
        """
        width = width or self.own_width[stream][week] or Width()
        own = self.offers[stream].relative_bp(width)[..., self.week == week]
        half_bp = own.mean(axis=1)
        if np.isfinite(skew := np.abs(known_mean(own[:, 0] - own[:, 1])) / 2).any():
            slight_bp = max(_SLIGHT_SKEW * usual(known_mean(half_bp)), np.nanquantile(skew, 0.3))
            half_bp = half_bp[:, skew <= slight_bp]
        both_bp = np.array([*map(usual, half_bp)])
        return np.where(np.isnan(both_bp), [*map(usual, own)], both_bp)

    def _offers(self, stream: int, shown: Shown, time_ns: Times) -> OnOffer:
        volatility = np.maximum(self._trailing.at(time_ns) / self._volatility_bp, 0.05)
        spread = shown.spread_bp / self.spread_bp
        if self._own_usual_bp:
            spread[:] = known_mean(
                shown.offset_bp.mean(axis=1) / self._own_usual_bp[stream][:, None]
            )
        return OnOffer(shown.offset_bp, np.nan_to_num(spread, nan=1), volatility)

    def _own_width(self, offers: OnOffer, is_in_week: Mask) -> Width | None:
        """A regression of the log of the ladder's spread. None if the stream hardly ran."""
        half_bp = offers.offset_bp[..., is_in_week].mean(axis=1)
        counts = np.isfinite(half_bp).sum(axis=1)
        half_bp = half_bp[counts >= 0.8 * counts.max()].mean(axis=0)
        if np.count_nonzero(known := half_bp > 0) < _LEAST_MOMENTS:
            return None
        spread, volatility = (
            offers.spread[0, is_in_week][known],
            offers.volatility[is_in_week][known],
        )
        follow, kept = 0.5 * self.spread_moves, np.ones(len(spread), bool)
        for _ in range(4):  # each step linearises the width, and drops the times far from the habit
            width = Width(follow)(spread, volatility)
            lever = (spread - 1) / width * (width > MIN_WIDTH) * self.spread_moves
            design = np.array([np.ones(len(lever)), lever, np.log(volatility)])
            wider = np.log(half_bp[known] / width) + follow * lever
            pulls = np.linalg.pinv((design * kept) @ design.T) @ (design * kept)
            residual = wider - (fitted := pulls @ wider) @ design
            follow, kept = float(np.clip(fitted[1], 0, 1)), is_usual(residual)
        follows, power = (
            Interval.normal(fitted[n], standard_error(pulls[n] * residual)) for n in (1, 2)
        )
        return Width(_if_clear(follows, LEAST_FOLLOW), _if_clear(power, LEAST_POWER))


def _if_clear(fitted: Interval, least: float) -> float:
    is_clear = fitted.is_clearly_not_zero() and fitted.estimate >= least
    return round(min(float(fitted.estimate), 1.0), 2) if is_clear else 0.0


def known_mean(values: Floats) -> Floats:
    """Over the first axis, without NaNs."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0))


def _log(spread: Floats) -> Floats:
    return np.log(np.maximum(spread, MIN_WIDTH))


def is_usual(log_ratio: Floats) -> Mask:
    """Within a fifth of the median, or within twice the distance that holds four values in five."""
    distance = np.abs(log_ratio - np.median(log_ratio))
    return np.asarray(distance <= max(np.log(1.2), 2 * float(np.quantile(distance, 0.8))))


def usual(values: Floats) -> float:
    """The mean, without values far from the middle. A median would jump from tick to tick."""
    if not len(values := np.sort(values[np.isfinite(values)])):
        return np.nan
    middle = values[len(values) // 5 : len(values) - len(values) // 5]
    reach = max(np.ptp(middle), _NEAR * abs(middle.mean()))
    return float(values[np.abs(values - middle.mean()) <= reach].mean())
