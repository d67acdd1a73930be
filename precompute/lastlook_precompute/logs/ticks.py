"""The market's mid through time."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs.checks import BP, check_pace, report_oddities, usable_mids
from lastlook_precompute.logs.layout.pairs import pair_of
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.shapes.series import keep_top_level
from lastlook_precompute.logs.shapes.sides import carry_forward, join_tick_sides
from lastlook_precompute.logs.timing import time_step_ns

WIDE_SPREAD = 100 * BP

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ticks:
    """Usable mids in order of time. Crossed and zero ticks are left out; locked ones are kept."""

    time_ns: NDArray[np.int64]
    mid: NDArray[np.float64]
    crossed: int = 0
    locked: int = 0
    zero: int = 0  # ticks with a zero or empty price
    instrument: str | None = None
    reading: str = ""
    is_chosen: bool = False  # whether --instrument named the pair
    pair_in_name: str | None = None  # the pair that the file's name gives
    spread_bp: NDArray[np.float32] | None = None  # ask less bid; None for a log of mids

    def index_at(self, time_ns: NDArray[np.int64]) -> NDArray[np.intp]:
        """The last tick at or before each time, or -1 before the first."""
        return np.searchsorted(self.time_ns, time_ns, side="right") - 1

    def check_pair(self, name: str, tick: float | None = None) -> None:
        """Refuse ticks labelled with another pair than the model's. Warn if they only look so."""
        wanted, stated = pair_of(name), pair_of(self.instrument or "")
        pair = stated or self.pair_in_name
        if wanted and pair and pair != wanted:
            problem = f"the ticks are of {pair}, and the table is of another pair, {name}."
            if stated and not self.is_chosen:
                raise LogError(
                    f"{problem} Give a table and ticks of the same pair, or --instrument {pair} to "
                    "replay them all the same."
                )
            log.warning("%s", problem)
        if not tick or tick / self.mid[0] >= BP / 300:  # a tenth of any usual tick
            return
        usual_mid = tick * 1e5
        if self.mid[0] > 300 * usual_mid and not (self.mid[:1000] % 0.5).any():
            unit = f"1e-{round(np.log10(self.mid[0] / usual_mid))}"
            raise LogError(
                f"the ticks' prices are whole numbers, such as {self.mid[0]:.0f}, as if they were "
                f"in fixed point and counted units of {unit}. Give that unit, as in --price-unit "
                f"{unit}."
            )
        if not pair:
            log.warning(
                "%s's tick of %g is far too fine for a mid of %g, as if the table were of another "
                "pair. Check that the table and the ticks are of the same pair.",
                *(name, tick, self.mid[0]),
            )

    def check_latency(self, latency_ms: float) -> bool:
        """Whether the times can show a move within this latency. Warns if they are too coarse."""
        step_ms = time_step_ns(self.time_ns) / 1e6
        shared = np.count_nonzero(self.time_ns[1:] == self.time_ns[:-1]) / len(self.time_ns)
        if latency_ms > 0 and step_ms > max(latency_ms / (3 if shared > 0.05 else 1), 1):
            step = "minute" if step_ms > 1000 else "second" if step_ms > 100 else f"{step_ms:g} ms"
            log.warning(
                "the ticks' times are to the nearest %s, too coarse for a latency of %g ms: moves "
                "within it%s will be wrong. Export them with milliseconds, which a spreadsheet "
                "drops, or name a finer column with --columns time=….",
                *(step, latency_ms, ", and the volatility," if step_ms > 1000 else ""),
            )
            return False
        return True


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
        wide = ~zero & (ask > bid * (1 + max(WIDE_SPREAD, 50 * spread)))
        locked = ~zero & (bid == ask)
        counts = report_oddities(rows, crossed=crossed, locked=locked, zero=zero, wide=wide)
        usable, mid = ~(zero | crossed | wide), (bid + ask) / 2
        spread_bp = np.subtract(ask, bid, out=np.empty(len(mid), np.float32))
        spread_bp = np.divide(spread_bp, mid, out=spread_bp, where=usable)[usable] / np.float32(BP)
        del bid, ask  # to free their memory
    if not usable.all():
        time, mid, line = time[usable], mid[usable], line[usable]
    if not (sound := usable_mids(rows, time, mid, line, spread)).all():
        time, mid = time[sound], mid[sound]
        spread_bp = None if spread_bp is None else spread_bp[sound]
    if rows.flags.options.time_unit:
        check_pace(rows, time, mid)
    is_chosen = rows.flags.options.instrument is not None
    reading = rows.describe(time)
    return Ticks(
        time, mid, *counts, rows.instrument, reading, is_chosen, rows.pair_in_name, spread_bp
    )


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
