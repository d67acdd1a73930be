"""Clients' requests to trade, and the dealer's decisions."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.logs.cells import ASK, BID, BUY
from lastlook_precompute.logs.columns import read_columns
from lastlook_precompute.logs.options import Log, LogError, ReadOptions, RowError
from lastlook_precompute.logs.sizes import in_millions
from lastlook_precompute.logs.source import list_files

_COLUMNS = ("time", "quote_time", "side", "size", "price", "accepted")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Requests:
    """In order of `time_ns`."""

    time_ns: NDArray[np.int64]
    quote_time_ns: NDArray[np.int64]
    side: NDArray[np.int8]  # the dealer's: 0 for the bid, 1 for the ask
    size: NDArray[np.float64]  # millions
    price: NDArray[np.float64]
    accepted: NDArray[np.bool_]
    instrument: str | None
    reading: str = ""
    tiers: dict[str, "Requests"] = field(default_factory=dict)  # the other fields hold all tiers

    def of_tier(self, name: str | None) -> "Requests":
        """One tier's requests, or all of them for None."""
        if name is not None and name not in self.tiers:
            raise LogError(f"the requests have no rows of tier {name!r}. Add a `tier` column.")
        return self if name is None else self.tiers[name]


def read_requests(source: Log | Requests, options: ReadOptions | None = None) -> Requests:
    """Read `time, quote_time, side, size, price, accepted`."""
    if isinstance(source, Requests):
        return source
    (path,), options = list_files(source), options or ReadOptions()
    columns = read_columns(path, [_COLUMNS], options)
    time, quote_time, side, size, price, accepted = (columns.arrays[name] for name in _COLUMNS)
    line = columns.arrays["line"]

    def refuse(rows: NDArray[np.bool_], problem: str) -> None:
        if count := np.count_nonzero(rows):
            more = f" {count:,} rows are like this." if count > 1 else ""
            raise RowError(path, line[rows].min(), problem + more)

    if options.side_of is None:
        refuse(
            side >= BUY,
            "side is buy or sell, which could be the dealer's or the client's. "
            "Give --side-of dealer or --side-of client, or write the dealer's bid or ask.",
        )
    on_bid = (side == BUY) == (options.side_of == "dealer")
    side = np.where(side >= BUY, np.where(on_bid, BID, ASK), side).astype(np.int8)
    refuse(price == 0, "price is zero. Give the price that the client asked for.")
    refuse(
        quote_time > time,
        "quote_time is after time. Check that the two are on one clock and not swapped.",
    )
    repeats = np.logical_and.reduce(
        [x[1:] == x[:-1] for x in (time, quote_time, side, size, price)]
    )
    if (count := np.count_nonzero(repeats)) > len(time) / 100:
        log.warning(
            "%s: %d rows repeat the row before, from line %d, and each counts as a request. "
            "If exports overlap, remove the repeats.",
            *(path, count, line[1:][repeats].min()),
        )
    size = in_millions(path, size, line, options)

    def part(rows: slice | NDArray[np.bool_]) -> Requests:
        arrays = time[rows], quote_time[rows], side[rows], size[rows], price[rows]
        return Requests(*arrays, accepted[rows] == 1, columns.instrument)

    tier = columns.arrays.get("tier", np.array([]))
    return replace(
        part(slice(None)), tiers={name: part(tier == name) for name in dict.fromkeys(tier)}
    )
