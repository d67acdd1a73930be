"""A desk's requests, each beside the mid: before it, at its decision, and after it."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LastlookError
from lastlook.tables.table import Floats
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import Mask, Requests, Times

MARKOUT_S = 60.0
SHORTEST_MARKOUT_S = 0.1
LONGEST_MARKOUT_S = 3600.0
CHUNK_REQUESTS = 200_000


@dataclass(frozen=True)
class Flow:
    """A frame of requests in order of time. A column is worked out when it is first used.

    As in a config, a mark is positive when it favours the dealer, and a mark-out is positive when
    it goes against the dealer. Both are NaN where the market was not open throughout.
    """

    requests: Requests
    mids: MidPath

    def __len__(self) -> int:
        return len(self.requests.time_ns)

    def only(self, rows: Mask | slice) -> Self:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        kept: dict[str, Any] = {name: v[rows] for name, v in values if isinstance(v, np.ndarray)}
        return replace(self, requests=self.requests.only(rows), **kept)

    def chunks(self) -> Iterator[tuple[slice, Self]]:
        """Runs of requests, with their places. Working on one at a time bounds the memory."""
        for start in range(0, len(self), CHUNK_REQUESTS):
            yield (rows := slice(start, start + CHUNK_REQUESTS)), self.only(rows)

    @cached_property
    def sign(self) -> NDArray[np.int8]:
        return self.requests.sign

    @cached_property
    def wait_ns(self) -> Times:
        """From the quote to the request."""
        return self.requests.time_ns - self.requests.quote_time_ns

    @cached_property
    def mid(self) -> Floats:
        """At the request."""
        return self.mids.at(self.requests.time_ns)

    @cached_property
    def mark_bp(self) -> Floats:
        """The mid's move from the quote to the request, which is the paper's Y."""
        return self.sign * self.mids.moves_bp(self.requests.quote_time_ns, self.requests.time_ns)

    @cached_property
    def improvement_bp(self) -> Floats:
        """How much better for the client each fill was than the price that it asked for."""
        requests = self.requests
        if requests.fill_price is None:
            return np.zeros(len(self))
        better_bp = 1e4 * (requests.fill_price / requests.price - 1) * self.sign
        return np.nan_to_num(better_bp * requests.accepted).round(6)

    def markouts_bp(self, ends_ns: Times) -> Floats:
        """The move from each request to its times in `ends_ns`, which is by (horizon, request).

        A whole curve rests on the same requests: those that reach the last horizon.
        """
        sign = np.where(
            self.mids.hours.cover(self.requests.time_ns, ends_ns[-1]), self.sign, np.nan
        )
        return np.asarray(1e4 * sign * (1 - self.mids.at(ends_ns) / self.mid)).round(8)


def asked_offset_bp(requests: Requests, mid: Floats) -> Floats:
    """How far the price that each request asked for is on the dealer's side of a mid."""
    return np.asarray(1e4 * (1 - requests.price / mid) * requests.sign)


def check_horizon(markout_s: object) -> float:
    is_number = isinstance(markout_s, Real) and not isinstance(markout_s, bool)
    if is_number and SHORTEST_MARKOUT_S <= (seconds := float(str(markout_s))) <= LONGEST_MARKOUT_S:
        return seconds
    raise LastlookError(
        f"--markout-s is {markout_s!r:.40}. Give a number of seconds from {SHORTEST_MARKOUT_S:g} "
        f"to {LONGEST_MARKOUT_S:g}, such as {MARKOUT_S:g}."
    )
