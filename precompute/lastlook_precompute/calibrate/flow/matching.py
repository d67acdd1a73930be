"""Matches each request with the quote that it answered."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.flow.streams import Stream, quotes_in_force
from lastlook_precompute.logs import BID, LogError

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
    """One flow for each size of the ladder."""
    sizes = [rung.size for rung in streams[0].quotes.rungs]
    parts = [_columns(stream, place) for place, stream in enumerate(streams)]
    size, is_open, time_ns, quote_time_ns, sign, offset_bp, stream = (
        np.concatenate(column) for column in zip(*parts, strict=True)
    )
    rung = np.searchsorted(sizes, size)
    fits, is_used = rung < len(sizes), is_open & ~np.isnan(offset_bp)
    causes = {
        "larger than the ladder": ~fits,
        "when the quotes were not being logged": fits & ~is_open,
        "on a side that was not quoted": fits & is_open & ~is_used,
    }
    left_out = ", ".join(f"{rows.sum():,} {cause}" for cause, rows in causes.items() if rows.any())
    if not is_used.any():
        raise LogError(
            f"no request answers a quote: {left_out}. Check that the logs are of one desk."
        )
    if left_out:
        log.warning("of %s requests, left out %s.", f"{len(rung):,}", left_out)
    used = np.flatnonzero(is_used)[np.argsort(time_ns[is_used], kind="stable")]
    columns = time_ns, quote_time_ns, sign, offset_bp, stream
    by_size = (used[rung[used] == number] for number in range(len(sizes)))
    return [Flow(z, *(c[own] for c in columns)) for z, own in zip(sizes, by_size, strict=True)]


def _columns(stream: Stream, place: int) -> tuple[np.ndarray, ...]:
    asked = stream.requests
    is_open, sign = (
        stream.hours.contain(asked.quote_time_ns),
        np.where(asked.side == BID, 1.0, -1.0),
    )
    offset_bp, places = quotes_in_force(stream.quotes, asked)[0], np.full(len(sign), place)
    return asked.size, is_open, asked.time_ns, asked.quote_time_ns, sign, offset_bp, places
