"""The mid for a path's logs: a random walk that agrees with each request's mark and mark-out."""

from typing import NamedTuple

import numpy as np

from lastlook.config.model import SECONDS_PER_DAY
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.clients import Flags, Indices

US_PER_DAY = SECONDS_PER_DAY * 1_000_000
MARKOUT_US = 20_000_000  # after a request, the mid takes this long to move by its mark-out


class RequestMoves(NamedTuple):
    """How the mid moves around each request, in order of `time_us`. Positive is up."""

    quote_time_us: Indices
    time_us: Indices
    before_bp: Floats  # from the quote to the request
    after_bp: Floats  # on average, after the request

    def is_outside_latency(self, time_us: Indices) -> Flags:
        """Whether each time is outside every wait from a quote to its request."""
        quoted = np.searchsorted(np.sort(self.quote_time_us), time_us)
        return np.asarray(quoted == np.searchsorted(self.time_us, time_us))


def mid_path_bp(
    time_us: Indices,
    requests: RequestMoves,
    expected_bp: Floats,
    volatility_bp: float,
    random: np.random.Generator,
) -> Floats:
    """The mid's move up to each of `time_us`, which holds both times of every request.

    `expected_bp` is how far the requests were expected to have moved the mid by each time. It is
    taken out again, since a skew attracts requests on one side, and the mid would otherwise follow
    the dealer's skew and so bias every mark-out.
    """
    drift_bp = _markout_drift_bp(time_us, requests) - expected_bp
    # The drift waits during a latency and catches up after it, so that it changes no mark.
    outside = requests.is_outside_latency(time_us)
    drift_bp = drift_bp[np.maximum.accumulate(np.arange(time_us.size) * outside)]

    # Each tick is one step from its parent: the tick before, or for a request its quote's tick.
    days = np.diff(time_us, prepend=0) / US_PER_DAY
    total_bp = volatility_bp * np.sqrt(days) * random.standard_normal(days.size)
    parent = np.maximum(np.arange(days.size) - 1, 0)
    requested = np.searchsorted(time_us, requests.time_us)
    total_bp[requested] = requests.before_bp
    parent[requested] = np.searchsorted(time_us, requests.quote_time_us)
    while parent.any():  # each pass doubles the number of ancestors summed
        total_bp, parent = total_bp + total_bp[parent], parent[parent]
    return np.asarray(total_bp + drift_bp)


def _markout_drift_bp(time_us: Indices, requests: RequestMoves) -> Floats:
    """The sum of the requests' mark-outs, each of which builds up evenly over MARKOUT_US."""
    changes_us = np.concatenate([[0], requests.time_us, requests.time_us + MARKOUT_US])
    order = np.argsort(changes_us, kind="stable")
    slopes = np.concatenate([[0], requests.after_bp, -requests.after_bp])[order].cumsum()
    levels_bp = np.append(0, np.cumsum(slopes[:-1] * np.diff(changes_us[order]))) / MARKOUT_US
    return np.asarray(np.interp(time_us, changes_us[order], levels_bp))
