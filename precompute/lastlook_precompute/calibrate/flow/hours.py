"""When the desk was open, so that a quote left standing over a weekend counts for no time."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.logs import DAY_NS, LogError, Quotes, Requests, longest_wait_ns
from lastlook_precompute.logs.silences import sudden_silences

MIN_QUOTE_SILENCE_S = 300
MIN_REQUEST_SILENCE_S = 3 * 3600  # longer, because a quiet night is low demand, not a closure

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OpenHours:
    bounds_ns: NDArray[np.int64]  # opens, closes, opens, closes...

    @classmethod
    def of_any(cls, hours: "list[OpenHours]") -> "OpenHours":
        """The times when at least one of these was open."""
        edges = np.unique(np.concatenate([each.bounds_ns for each in hours]))
        is_open = np.any([each.contain(edges) for each in hours], axis=0)
        return cls(edges[np.diff(is_open, prepend=False)])

    def contain(self, time_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
        return np.asarray(np.searchsorted(self.bounds_ns, time_ns, side="right") % 2 == 1)

    @property
    def spans_ns(self) -> NDArray[np.int64]:
        return self.bounds_ns.reshape(-1, 2)

    @property
    def days(self) -> float:
        return float(np.diff(self.spans_ns).sum() / DAY_NS)

    @property
    def closed_days(self) -> float:
        return float(np.diff(self.bounds_ns)[1::2].sum() / DAY_NS)


def find_open_hours(quotes: Quotes, requests: Requests) -> OpenHours:
    """The times when both logs were running."""
    asked_ns = np.sort(requests.quote_time_ns)
    quoting = _running(quotes.time_ns, MIN_QUOTE_SILENCE_S, quotes.time_ns[0], asked_ns[-1] + 1)
    start, end = quoting.bounds_ns[[0, -1]]
    asking = _running(asked_ns, MIN_REQUEST_SILENCE_S, start, end, may_be_cut=True)
    edges = np.union1d(quoting.bounds_ns, asking.bounds_ns)
    is_open = quoting.contain(edges) & asking.contain(edges)
    hours = OpenHours(edges[np.diff(is_open, prepend=False)])
    if not hours.contain(asked_ns).any():
        raise LogError(
            f"the quotes ({period(quotes.time_ns)}) and the requests ({period(asked_ns)}) share "
            "no time. Give logs of one period, and check --timezone, --date-order and --time-unit."
        )
    if (unasked := quoting.days - hours.days) > 0.01 * quoting.days:
        log.warning(
            "left out %.3g hours in which there were quotes and no request for so long that the "
            "log of requests seems to have stopped.",
            unasked * 24,
        )
    return hours


def period(time_ns: NDArray[np.int64]) -> str:
    return " to ".join(np.datetime_as_string(time_ns[[0, -1]].view("M8[ns]"), "m")) + " UTC"


def _running(
    time_ns: NDArray[np.int64], at_least_s: float, start: int, end: int, *, may_be_cut: bool = False
) -> OpenHours:
    """The periods in which a log has no long silence, extended to `start` and `end` if near."""
    longest = longest_wait_ns(np.diff(time_ns), at_least_s)
    time_ns = np.concatenate([[min(start, time_ns[0])], time_ns, [max(end, time_ns[-1] + 1)]])
    silent = np.flatnonzero(
        (np.diff(time_ns) > longest) | (may_be_cut and sudden_silences(time_ns))
    )
    closures = np.column_stack([time_ns[silent] + 1, time_ns[silent + 1]]).ravel()
    return OpenHours(np.concatenate([time_ns[:1], closures, time_ns[-1:]]))
