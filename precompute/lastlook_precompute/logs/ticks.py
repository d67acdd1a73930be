"""The market's mid through time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs.checks import BP, check_pace, report_oddities, usable_mids
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.shapes.series import keep_top_level
from lastlook_precompute.logs.shapes.sides import carry_forward, join_tick_sides
from lastlook_precompute.logs.timing import HOUR_NS, Times
from lastlook_precompute.logs.trust.closures import Closures, find_closures
from lastlook_precompute.logs.trust.prints import hold_mid_while_wide

WIDE_SPREAD = 100 * BP


@dataclass(frozen=True)
class Ticks:
    """Usable mids in order of time. Crossed and zero ticks are left out; locked ones are kept."""

    time_ns: Times
    mid: Floats
    crossed: int = 0
    locked: int = 0
    zero: int = 0  # ticks with a zero or empty price
    instrument: str | None = None
    rows_read: str = ""  # in words
    is_chosen: bool = False  # whether --instrument named the pair
    pair_in_name: str | None = None  # the pair that the file's name gives
    spread_bp: NDArray[np.float32] | None = None  # ask less bid; None for a log of mids

    @cached_property
    def closures(self) -> Closures:
        return find_closures(self.time_ns, self.mid)

    @property
    def reading(self) -> str:
        return self.rows_read + (f"; closed for {closed}" if (closed := str(self.closures)) else "")


def as_ticks(rows: Rows) -> Ticks:
    rows = join_tick_sides(rows) if "side" in rows.arrays else keep_top_level(rows)
    time, line = rows.arrays["time"], rows.arrays["line"]
    if "mid" in rows.arrays:
        mid = rows.arrays["mid"]
        usable, spread, spread_bp = mid > 0, 0.0, None
        counts = report_oddities(rows, zero=~usable)
    else:
        bid, ask = carry_forward(time, rows.arrays.pop("bid"), rows.arrays.pop("ask"))
        zero = ~((bid > 0) & (ask > 0))
        spread = _usual_spread(rows, bid, ask)
        crossed = ~zero & (bid > ask)
        spread_bp = np.subtract(ask, bid, out=np.empty(len(bid), np.float32))
        locked = ~zero & (bid == ask)
        mid = np.multiply(np.add(bid, ask, out=bid), 0.5, out=bid)  # in place, to save memory
        del bid, ask
        np.divide(spread_bp, mid, out=spread_bp, where=~zero)
        spread_bp /= BP
        wide = ~zero & (spread_bp > max(WIDE_SPREAD, 50 * spread) / BP)
        counts = report_oddities(rows, crossed=crossed, locked=locked, zero=zero, wide=wide)
        usable = ~(zero | crossed | wide)
    if not usable.all():
        time, mid, line = time[usable], mid[usable], line[usable]
        spread_bp = None if spread_bp is None else spread_bp[usable]
    if spread_bp is not None and (held := hold_mid_while_wide(time, mid, spread_bp)):
        rows.notes.append(f"{held:,} so wide that the mid before them stands")
    if not (usable := usable_mids(rows, time, mid, line, spread)).all():
        time, mid = time[usable], mid[usable]
        spread_bp = None if spread_bp is None else spread_bp[usable]
    if rows.flags.options.time_unit:
        check_pace(rows, time, mid)
    is_chosen = rows.flags.options.instrument is not None
    reading = rows.describe(time)
    ticks = Ticks(
        time, mid, *counts, rows.instrument, reading, is_chosen, rows.pair_in_name, spread_bp
    )
    _warn_of_outages(rows, ticks)
    return ticks


def _warn_of_outages(rows: Rows, ticks: Ticks) -> None:
    """Nights and weekends with no ticks are no surprise, and nor are a few quiet minutes."""
    silences_ns = np.diff(ticks.closures.silent_ns)
    shut_ns = silences_ns[silences_ns > 6 * HOUR_NS].sum()
    lost_ns = np.diff(ticks.closures.spans_ns).sum() - shut_ns
    if lost_ns > max(0.02 * (ticks.time_ns[-1] - ticks.time_ns[0] - shut_ns), HOUR_NS / 6):
        rows.warn(f"left out {ticks.closures}, as outages or a closed market.")


def _usual_spread(rows: Rows, bid: Floats, ask: Floats) -> float:
    every = len(bid) // 10_000 + 1
    bid, ask = bid[::every], ask[::every]
    priced = (bid > 0) & (ask > 0)
    spread = float(np.median(ask[priced] / bid[priced])) - 1 if priced.any() else 0.0
    are_named = "bid" in rows.given and "ask" in rows.given
    if spread > (10 * WIDE_SPREAD if are_named else WIDE_SPREAD):
        raise rows.error(
            f"most asks are far above their bids, by {spread / BP:,.0f} bp. Check "
            f"which column is which, and give {rows.flags.columns('bid=…,ask=…')} or "
            f"{rows.flags.columns('mid=…')}."
        )
    return spread
