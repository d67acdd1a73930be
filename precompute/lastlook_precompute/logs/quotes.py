"""The dealer's quotes, as offsets from the mid for each size."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook.config.sections import MAX_SIZES
from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs.checks import report_oddities, usable_mids
from lastlook_precompute.logs.rows import Group, Lines, Rows, count_resumptions
from lastlook_precompute.logs.shapes.sides import find_quote_sides, join_quote_sides
from lastlook_precompute.logs.shapes.sizes import convert_to_millions
from lastlook_precompute.logs.ticks import Ticks
from lastlook_precompute.logs.timing import Times

MAX_USUAL_OFFSET_BP = 1000
_MAX_PAUSES = 1 / 3  # per quote. Rows that interrupt more often are another stream, and no pauses
_SIDES_OF_FLAG = {
    "tradeable": ("bid", "ask", "price"),
    "bid_tradeable": ("bid",),
    "ask_tradeable": ("ask",),
}


@dataclass(frozen=True)
class Rung:
    """The quotes for one size of the ladder. Each stands until the next."""

    size: float  # millions
    time_ns: Times
    mid: Floats
    offset_bp: NDArray[np.float32]  # [bid or ask, row]; NaN where not quoted, crossed or zero
    market_spread_bp: Floats | None = None  # that priced each row, if the log has it


@dataclass(frozen=True)
class Quotes:
    """The quotes that one tier was shown."""

    rungs: tuple[Rung, ...]  # from the smallest size
    time_ns: Times  # the distinct times of all rows
    mids: Ticks  # with the counts of crossed, locked and zero rows
    tick: float | None  # the grid that the prices lie on, if they do
    groups: list[Group]  # for the rows of the smallest size
    withdrawn: Group | None = None  # likewise, by a `tradeable` column that no flag named


@dataclass(frozen=True)
class QuoteLog:
    by_tier: dict[str | None, Quotes]  # a log without a `tier` column has one tier, named None
    reading: str

    @property
    def tier_names(self) -> list[str]:
        return [name for name in self.by_tier if name is not None]

    @property
    def mids(self) -> Ticks:
        """The mids of the tier that has the most."""
        return max((own.mids for own in self.by_tier.values()), key=lambda mids: len(mids.mid))

    def of_tier(self, name: str | None) -> Quotes:
        """The quotes shown to a tier. `name` is None for requests that have no `tier` column."""
        if None in self.by_tier or (name is None and len(self.by_tier) == 1):
            return next(iter(self.by_tier.values()))
        names = ", ".join(self.tier_names)
        if name is None:
            raise LogError(
                f"the quotes are of tiers {names}, whose rows share a time and "
                "size but differ in price. Add a `tier` column to the requests, or give --tier."
            )
        if name not in self.by_tier:
            raise LogError(
                f"the quotes have no rows of tier {name!r}, only of {names}. "
                "Spell the tiers alike in both logs, or choose one with --tier."
            )
        return self.by_tier[name]


def as_quotes(rows: Rows) -> QuoteLog:
    rows.refuse(rows.arrays["size"] < 0, "size is negative. Give the size of the rung.")
    convert_to_millions(rows)
    find_quote_sides(rows)
    _withdraw_untradeable(rows)
    _check_dropped_rows(rows)
    if "side" in rows.arrays:
        rows = join_quote_sides(rows)
    if _tiers_are_rungs(rows):
        del rows.names["tier"]
    tiers: dict[str | None, Rows] = dict(rows.by_tier().items()) or {None: rows}
    by_tier = {name: _one_tier(own) for name, own in tiers.items()}
    return QuoteLog(by_tier, rows.describe(rows.arrays["time"]))


def _withdraw_untradeable(rows: Rows) -> None:
    """A quote that is not tradeable ends the one before it, as a row with empty prices does."""
    for flag, sides in _SIDES_OF_FLAG.items():
        if flag not in rows.arrays:
            continue
        header = rows.title(flag)
        advice = (
            f"is in {header!r}, which seems to say whether a quote is tradeable. Name the value "
            f"that means so with {rows.flags.where(f'{header}=…')}, or ignore the column with "
            f"`{rows.flags.columns(f'{flag}=')}`."
        )
        withdrawn = rows.decode_all(flag, {"on_offer": 1, "not_on_offer": 0}, advice) == 0
        if withdrawn.all():
            rows.warn(f"{header!r} would make no quote tradeable, and is ignored.")
        elif withdrawn.any():
            count = count_resumptions(pl.Series(~withdrawn), pl.Series(rows.arrays["size"]))
            if count > _MAX_PAUSES * np.count_nonzero(~withdrawn) > 10 and flag not in rows.given:
                raise rows.error(
                    f"rows that {header!r} marks as not tradeable come between many of its quotes. "
                    + _pauses_or_stream(rows, flag, header)
                    + f" and keep the tradeable rows with {rows.flags.where(f'{header}=…')}."
                )
            if flag == "tradeable" and flag not in rows.given:
                rows.arrays["withdrawn"] = withdrawn.view(np.int8)
            rows.notes.append(f"{np.count_nonzero(withdrawn):,} not tradeable")
            for name in rows.arrays.keys() & sides:
                rows.arrays[name][withdrawn] = np.nan


def _check_dropped_rows(rows: Rows) -> None:
    """Rows that `--where` drops are another stream. Refuse those that look more like pauses."""
    for header, count in rows.resumptions.items():
        if 0 < count <= _MAX_PAUSES * len(rows.arrays["time"]) and "tradeable" not in rows.given:
            advice = _pauses_or_stream(rows, "tradeable", header)
            raise rows.error(
                f"the rows that --where drops by {header!r} come in a few runs. {advice}."
            )


def _pauses_or_stream(rows: Rows, flag: str, header: str) -> str:
    return (
        f"If nothing was on offer at those times, give {rows.flags.columns(f'{flag}={header}')}. "
        f"If they are another stream, give `{rows.flags.columns(f'{flag}=')}`"
    )


def _tiers_are_rungs(rows: Rows) -> bool:
    """Whether `tier` only numbers the ladder's sizes, as on some desks: one size for each tier."""
    if len(tiers := rows.names.get("tier", [])) < 2:
        return False
    pairs = pl.DataFrame({name: rows.arrays[name] for name in ("tier", "size")}).unique()
    return pairs["size"].n_unique() == pairs.height == len(tiers)


def _one_tier(rows: Rows) -> Quotes:
    time, mid, size, line = (rows.arrays[name] for name in ("time", "mid", "size", "line"))
    bid, ask = rows.arrays.pop("bid"), rows.arrays.pop("ask")
    priced = mid > 0
    zero = (bid == 0) | (ask == 0) | (~priced & ((bid > 0) | (ask > 0)))
    crossed = ~zero & (bid > ask)
    counts = report_oddities(rows, crossed=crossed, locked=~zero & (bid == ask), zero=zero)
    some = slice(None) if priced.all() else priced.copy()  # a slice copies no rows
    priced[some] = usable_mids(rows, time[some], mid[some], line[some])
    mid[~priced] = np.nan
    offset_bp = np.empty((2, len(time)), np.float32)
    for side, (price, sign) in enumerate([(bid, -1e4), (ask, 1e4)]):
        price[crossed | (price == 0)] = np.nan
        offset_bp[side] = (price / mid - 1) * sign
    quoted = ~np.isnan(offset_bp).all(axis=0)
    if not quoted.any():
        raise rows.error("no row has both a mid and a price. Export it again.")
    if np.count_nonzero(np.abs(offset_bp) > MAX_USUAL_OFFSET_BP) > np.count_nonzero(quoted) / 2:
        raise rows.error("bid and ask are far from the mid. Give them as full prices.")
    every = len(time) // 20_000 | 1
    tick = _find_tick(np.concatenate([bid[::every], ask[::every]]))
    del bid, ask, price  # to free their memory

    sizes = pl.Series(size[quoted]).unique().sort()
    if len(sizes) > MAX_SIZES:
        raise rows.error(
            f"quotes {len(sizes):,} different sizes, and a ladder has at most "
            f"{MAX_SIZES}. Give each row the size of its rung."
        )
    rungs, spread_bp = [], rows.arrays.get("market_spread_bp")
    if spread_bp is not None:
        rows.refuse(spread_bp < 0, "market_spread_bp is negative. Give ask less bid, in bp.")
    for rung_size in sizes:
        own = np.flatnonzero(size == rung_size)
        market = None if spread_bp is None else spread_bp[own]
        rungs.append(Rung(rung_size, time[own], mid[own], offset_bp.take(own, axis=1), market))
    smallest = size == sizes[0]
    _check_one_stream(rows, rungs[0], line[smallest])
    last = np.append(time[1:] != time[:-1], True)
    mids = Ticks(time[last & priced], mid[last & priced], *counts, rows.instrument)
    groups = [] if "tradeable" in rows.given else rows.groups(smallest)
    withdrawn = None
    if "withdrawn" in rows.arrays:
        withdrawn = Group(
            rows.title("tradeable"), ["no", "yes"], rows.arrays["withdrawn"][smallest]
        )
    return Quotes(tuple(rungs), time[last], mids, tick, groups, withdrawn)


def _check_one_stream(rows: Rows, rung: Rung, line: Lines) -> None:
    """Many rows at the same time with different spreads are two streams, and not updates."""
    spread_bp = rung.offset_bp.sum(axis=0)
    clashes = np.diff(rung.time_ns) <= 10**6
    clashes &= np.abs(np.diff(spread_bp)) > np.abs(spread_bp[1:]) / 20
    if (count := np.count_nonzero(clashes)) <= len(spread_bp) / 5:
        return
    label = rows.group_header or "COLUMN"
    problem = (
        f"{count:,} rows share a time and size with the row before but differ in price, from "
        f"{rows.locate(line[1:][clashes].min())}, and only the last of each would count. If they "
        f"are for several tiers, give {rows.flags.columns(f'tier={label}')}, or keep one stream "
        f"with {rows.flags.where(f'{label}=…')}."
    )
    if rows.group_header and "tier" not in rows.given:
        raise rows.error(f"{problem} If not, give `{rows.flags.columns('tier=')}`.")
    rows.warn(problem)


def _find_tick(prices: Floats) -> float | None:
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
    """A grid finer than any real tick only reflects how many decimals the log prints."""
    return 0.02 <= tick / price * 1e4 <= 20
