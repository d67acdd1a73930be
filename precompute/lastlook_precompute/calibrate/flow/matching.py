"""Matches each request with the quote that it answered."""

import logging
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook.table import Floats
from lastlook_precompute.calibrate.flow.streams import Stream
from lastlook_precompute.logs import LogError
from lastlook_precompute.logs.words import BID

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Flow:
    """One size's requests that answered a quote in open hours, in order of time."""

    size: float
    time_ns: NDArray[np.int64]
    quote_time_ns: NDArray[np.int64]
    sign: Floats  # 1 on the bid and -1 on the ask
    offset_bp: NDArray[np.float32]
    stream: NDArray[np.intp]  # a place in the tier's streams


def match_requests(streams: list[Stream]) -> list[Flow]:
    """One flow for each size. As in the service, a size between two counts as the larger one."""
    sizes = [rung.size for rung in streams[0].quotes.rungs]
    parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in sizes]
    causes = Counter[str]()
    for place, stream in enumerate(streams):
        requests = stream.requests
        rung_of = np.searchsorted(sizes, requests.size)
        is_open, fits = stream.hours.contain(requests.quote_time_ns), rung_of < len(sizes)
        causes["larger than the ladder"] += int(np.count_nonzero(~fits))
        causes["when the quotes were not being logged"] += int(np.count_nonzero(fits & ~is_open))
        for number, rung in enumerate(stream.quotes.rungs):
            chosen = np.flatnonzero((rung_of == number) & is_open)
            row = np.searchsorted(rung.time_ns, requests.quote_time_ns[chosen], side="right") - 1
            offset_bp = rung.offset_bp[requests.side[chosen], row]
            quoted = (row >= 0) & ~np.isnan(offset_bp)
            causes["on a side that was not quoted"] += int(np.count_nonzero(~quoted))
            chosen, row, offset_bp = chosen[quoted], row[quoted], offset_bp[quoted]
            sign = np.where(requests.side[chosen] == BID, 1.0, -1.0)
            times_ns = requests.time_ns[chosen], requests.quote_time_ns[chosen]
            parts[number].append((*times_ns, sign, offset_bp, np.full(len(sign), place)))

    total = sum(len(stream.requests.size) for stream in streams)
    left_out = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    if causes.total() == total:
        raise LogError(
            f"no request answers a quote: {left_out}. Check that the logs are of one desk."
        )
    if left_out:
        log.warning("of %s requests, left out %s.", f"{total:,}", left_out)
    return [_in_order(size, own) for size, own in zip(sizes, parts, strict=True)]


def _in_order(size: float, parts: list[tuple[np.ndarray, ...]]) -> Flow:
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Flow(size, *(column[order] for column in columns))
