"""When a market or a desk was open, so that a weekend or an outage counts for no time."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lastlook_precompute.logs import DAY_NS, LogError, Mask, Times, longest_wait_ns

MIN_QUOTE_SILENCE_S = 300
MIN_REQUEST_SILENCE_S = 3 * 3600  # longer, because a quiet night is low demand, not a closure
_MIN_CUT_S = 600

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OpenHours:
    bounds_ns: Times  # opens, closes, opens, closes... A closing time is itself closed

    @classmethod
    def of_several(cls, hours: Sequence[Self], at_least: int = 1) -> Self:
        """The times when at least so many of these were open."""
        edges = np.unique(np.concatenate([each.bounds_ns for each in hours]))
        is_open = np.sum([each.contain(edges) for each in hours], axis=0) >= at_least
        return cls(edges[np.diff(is_open, prepend=False)])

    def contain(self, time_ns: Times) -> Mask:
        return np.asarray(np.searchsorted(self.bounds_ns, time_ns, side="right") % 2 == 1)

    def cover(self, start_ns: Times, end_ns: Times) -> Mask:
        """Whether it was open from each start to its end, with no closure between."""
        following = np.searchsorted(self.bounds_ns, start_ns, side="right")
        closes_ns = self.bounds_ns.take(following, mode="clip")
        return np.asarray((following % 2 == 1) & (end_ns < closes_ns))

    def within(self, start_ns: int, end_ns: int) -> Self:
        return type(self)(self.bounds_ns.clip(start_ns, end_ns))

    @property
    def spans_ns(self) -> Times:
        return self.bounds_ns.reshape(-1, 2)

    @property
    def days(self) -> float:
        return float(np.diff(self.spans_ns).sum() / DAY_NS)

    @property
    def closed_days(self) -> float:
        return float(np.diff(self.bounds_ns)[1::2].sum() / DAY_NS)


def desk_hours(quoted_ns: Times, asked_ns: Times) -> OpenHours:
    """The times when the logs of quotes and of requests were both running."""
    asked_ns = np.sort(asked_ns)
    quoting = _running(quoted_ns, MIN_QUOTE_SILENCE_S, quoted_ns[0], asked_ns[-1] + 1)
    start, end = quoting.bounds_ns[[0, -1]]
    asking = _running(asked_ns, MIN_REQUEST_SILENCE_S, start, end, may_be_cut=True)
    hours = OpenHours.of_several([quoting, asking], at_least=2)
    if not hours.contain(asked_ns).any():
        raise LogError(
            f"the quotes ({period(quoted_ns)}) and the requests ({period(asked_ns)}) share "
            "no time. Give logs of one period, and check --timezone, --date-order and --time-unit."
        )
    if (unasked := quoting.days - hours.days) > 0.01 * quoting.days:
        log.warning(
            "left out %.3g hours in which there were quotes and no request for so long that the "
            "log of requests seems to have stopped.",
            unasked * 24,
        )
    return hours


def period(time_ns: Times) -> str:
    ends = np.datetime_as_string(time_ns[[0, -1]].view("M8[ns]"), "m")
    return " to ".join(dict.fromkeys(ends)) + " UTC"


def _running(
    time_ns: Times, at_least_s: float, start: int, end: int, *, may_be_cut: bool = False
) -> OpenHours:
    """The periods in which a log has no long silence, extended to `start` and `end` if near."""
    longest = longest_wait_ns(np.diff(time_ns), at_least_s)
    start, end = min(start, time_ns[0]), max(end, time_ns[-1] + 1)
    time_ns = np.concatenate([[start], time_ns, [end]])
    is_silent = (np.diff(time_ns) > longest) | (may_be_cut and sudden_silences(time_ns))
    silences_ns = np.column_stack([time_ns[:-1][is_silent] + 1, time_ns[1:][is_silent]])
    return OpenHours(np.r_[start, silences_ns.ravel(), end].clip(max=end))


def sudden_silences(time_ns: Times) -> Mask:
    """Which waits between requests show that the log was cut short, and not that trade was quiet.

    The first and last of `time_ns` are the start and end of the quotes. Quiet hours come on
    gradually, so a silence is a cut only if it dwarfs the waits on both sides of it. At a steady
    rate, about one wait in a million is so long.
    """
    waits = np.diff(time_ns)
    sudden = np.zeros(len(waits), dtype=bool)
    if len(waits) < 30:
        return sudden
    # Exports are usually cut at an end, so a shorter silence is suspect there.
    ends, longest = np.array([0, len(waits) - 1]), longest_wait_ns(waits, _MIN_CUT_S)
    long = np.union1d(np.flatnonzero(waits > longest), ends[waits[ends] > longest / 4])
    sudden[long] = True
    for neighbours in (8, 30):
        before = time_ns[long] - time_ns[np.maximum(long - neighbours, 0)]
        after = time_ns[np.minimum(long + 1 + neighbours, len(waits))] - time_ns[long + 1]
        sudden[long] &= waits[long] > 18 * np.maximum(before, after) / neighbours
    return sudden
