"""The dealer's quotes, as offsets from the mid for each size."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.sections import MAX_SIZES
from lastlook_precompute.logs.columns import Columns, read_columns
from lastlook_precompute.logs.options import Log, LogError, ReadOptions
from lastlook_precompute.logs.sizes import in_millions
from lastlook_precompute.logs.source import list_files
from lastlook_precompute.logs.ticks import Ticks, report_oddities, sound_mids

MAX_USUAL_OFFSET_BP = 1000


@dataclass(frozen=True)
class Rung:
    """One size's rows. Each holds until the next."""

    size: float  # millions
    time_ns: NDArray[np.int64]
    mid: NDArray[np.float64]
    offset_bp: NDArray[np.float32]  # [bid or ask, row]; NaN where not quoted, crossed or zero


@dataclass(frozen=True)
class Quotes:
    rungs: tuple[Rung, ...]  # from the smallest size
    time_ns: NDArray[np.int64]  # the distinct times of all rows
    mids: Ticks  # with the counts of crossed, locked and zero rows
    tick: float | None  # the grid that the prices lie on, if they do
    reading: str = ""
    tiers: dict[str, "Quotes"] = field(default_factory=dict)  # the other fields repeat the first

    def of_tier(self, name: str | None) -> "Quotes":
        """The quotes shown to a tier, or for None to requests that name no tier."""
        if not self.tiers or (name is None and len(self.tiers) == 1):
            return self
        if name is None or name not in self.tiers:
            raise LogError(
                f"the quotes are of tiers {', '.join(self.tiers)}, whose rows share a time and "
                "size but differ in price. Add a `tier` column to the requests, or give --tier."
            )
        return self.tiers[name]


def read_quotes(source: Log | Quotes, options: ReadOptions | None = None) -> Quotes:
    """Read `time, mid, size, bid, ask`, and warn of crossed, locked and zero rows."""
    if isinstance(source, Quotes):
        return source
    (path,), options = list_files(source), options or ReadOptions()
    columns = read_columns(path, [("time", "mid", "size", "bid", "ask")], options)
    if (tier := columns.arrays.get("tier")) is None:
        return _quotes(path, columns, options)
    tiers = {}
    for name in dict.fromkeys(tier):
        arrays = {key: array[tier == name] for key, array in columns.arrays.items()}
        tiers[name] = _quotes(path, replace(columns, arrays=arrays), options)
    return replace(next(iter(tiers.values())), tiers=tiers)


def _quotes(path: Path, columns: Columns, options: ReadOptions) -> Quotes:
    time, mid, bid, ask, line = map(columns.arrays.pop, ("time", "mid", "bid", "ask", "line"))
    size = in_millions(path, columns.arrays.pop("size"), line, options)

    priced = mid > 0
    zero = (bid == 0) | (ask == 0) | (~priced & ((bid > 0) | (ask > 0)))
    crossed = ~zero & (bid > ask)
    counts = report_oddities(path, line, crossed=crossed, locked=~zero & (bid == ask), zero=zero)
    priced[priced] = sound_mids(path, mid[priced], line[priced])
    mid[~priced] = np.nan
    offset_bp = np.empty((2, len(time)), np.float32)
    for side, (price, sign) in enumerate([(bid, -1e4), (ask, 1e4)]):
        price[crossed | (price == 0)] = np.nan
        offset_bp[side] = (price / mid - 1) * sign
    quoted = ~np.isnan(offset_bp).all(axis=0)
    if not quoted.any():
        raise LogError(f"{path}: no row has both a mid and a price. Export it again.")
    if np.count_nonzero(np.abs(offset_bp) > MAX_USUAL_OFFSET_BP) > np.count_nonzero(quoted) / 2:
        raise LogError(f"{path}: bid and ask are far from the mid. Give them as full prices.")
    every = len(time) // 20_000 | 1
    tick = _find_tick(np.concatenate([bid[::every], ask[::every]]))
    del bid, ask, price

    sizes = pl.Series(size[quoted]).unique().sort()
    if len(sizes) > MAX_SIZES:
        raise LogError(
            f"{path}: quotes {len(sizes):,} different sizes, and a ladder has at most "
            f"{MAX_SIZES}. Give each row the size of its rung."
        )
    rungs = []
    for rung_size in sizes:
        rows = np.flatnonzero(size == rung_size)
        rungs.append(Rung(rung_size, time[rows], mid[rows], offset_bp.take(rows, axis=1)))
    last = np.append(time[1:] != time[:-1], True)
    mids = Ticks(time[last & priced], mid[last & priced], *counts, columns.instrument)
    return Quotes(tuple(rungs), time[last], mids, tick)


def _find_tick(prices: NDArray[np.float64]) -> float | None:
    prices = np.unique(prices[prices > 0])
    for decimals in range(11):
        units = prices * 10**decimals
        whole = units.round()
        # A few prices may share a grid by chance. The slack is for those saved as 32-bit floats.
        if (np.abs(units - whole) < 0.02).all() and len(np.unique(whole)) >= 20:
            tick = round(int(np.gcd.reduce(whole.astype(np.int64))) / 10.0**decimals, 10)
            return tick if is_plausible_tick(tick, float(prices[0])) else None
    return None


def is_plausible_tick(tick: float, price: float) -> bool:
    """A finer grid than this is only the number of decimals in the log."""
    return 0.02 <= tick / price * 1e4 <= 20
