"""The market's mid through time."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook.table import Floats
from lastlook_precompute.logs.cells import ASK, BID, SKIP
from lastlook_precompute.logs.checks import BP, check_pace, report_oddities, sound_mids
from lastlook_precompute.logs.pairs import pair_of
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.silences import longest_wait_ns, time_step_ns
from lastlook_precompute.logs.volatility import MIN_CLOSURE_S

WIDE_SPREAD = 100 * BP

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ticks:
    """Usable mids in order of time. Crossed and zero ticks are left out; locked ones are kept."""

    time_ns: NDArray[np.int64]
    mid: NDArray[np.float64]
    crossed: int = 0
    locked: int = 0
    zero: int = 0  # or empty
    instrument: str | None = None
    reading: str = ""
    is_chosen: bool = False  # by --instrument
    pair_in_name: str | None = None  # of the file

    def index_at(self, time_ns: NDArray[np.int64]) -> NDArray[np.intp]:
        """The last tick at or before each time, or -1 before the first."""
        return np.searchsorted(self.time_ns, time_ns, side="right") - 1

    def check_pair(self, name: str, tick: float | None = None) -> None:
        """Refuse ticks that say they are of another pair than a model, and warn if they seem so."""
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
        elif not pair and tick and tick / self.mid[0] < BP / 300:  # a tenth of any usual tick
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
    if "side" in rows.arrays:
        rows = _side_by_side(rows)
    time, line = rows.arrays["time"], rows.arrays["line"]
    if "mid" in rows.arrays:
        mid = rows.arrays["mid"]
        usable, never, spread = mid > 0, np.zeros(len(mid), dtype=bool), 0.0
        counts = report_oddities(rows, crossed=never, locked=never, zero=~usable)
    else:
        bid, ask = _carry_forward(time, rows.arrays["bid"], rows.arrays["ask"])
        zero = ~((bid > 0) & (ask > 0))
        spread = _usual_spread(rows, bid, ask)
        crossed, wide = (
            ~zero & (bid > ask),
            ~zero & (ask > bid * (1 + max(WIDE_SPREAD, 50 * spread))),
        )
        locked = ~zero & (bid == ask)
        counts = report_oddities(rows, crossed=crossed, locked=locked, zero=zero, wide=wide)
        usable, mid = ~(zero | crossed | wide), (bid + ask) / 2
    if not usable.all():
        time, mid, line = time[usable], mid[usable], line[usable]
    if not (sound := sound_mids(rows, time, mid, line, spread)).all():
        time, mid = time[sound], mid[sound]
    if rows.flags.options.time_unit:
        check_pace(rows, time, mid)
    is_chosen = rows.flags.options.instrument is not None
    reading = rows.describe(time)
    return Ticks(time, mid, *counts, rows.instrument, reading, is_chosen, rows.pair_in_name)


def _side_by_side(rows: Rows) -> Rows:
    """From a row for each side to a column for each. A bid and an ask of one time are one tick."""
    rows.left_out["neither bid nor ask"] += int(np.count_nonzero(rows.arrays["side"] == SKIP))
    rows = rows.only(rows.arrays["side"] != SKIP)
    time, side, price = (rows.arrays[name] for name in ("time", "side", "price"))
    if len(np.unique(side)) < 2:
        raise LogError(
            f"{rows.name}: does not have rows of both bids and asks. Give both, or "
            f"{rows.flags.columns('mid=…')} to take its price for the mid."
        )
    bid, ask = (np.where(side == code, price, np.nan) for code in (BID, ASK))
    joins = np.flatnonzero((time[1:] == time[:-1]) & (side[1:] != side[:-1]))
    place = np.arange(len(joins))
    in_run = place - np.maximum.accumulate(np.where(np.diff(joins, prepend=-2) > 1, place, 0))
    joins = joins[in_run % 2 == 0]  # no row is in two pairs
    for prices in (bid, ask):
        prices[joins + 1] = np.fmax(prices[joins], prices[joins + 1])
    if np.count_nonzero(bid > ask) > np.count_nonzero(bid < ask):  # some write 1 for the bid
        bid, ask = ask, bid
    rows.arrays |= {"bid": bid, "ask": ask}
    kept = np.ones(len(time), dtype=bool)
    kept[joins] = False
    return rows.only(kept)


def _carry_forward(time_ns: NDArray[np.int64], bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """An empty side beside a price is unchanged, unless the market has closed since its last."""
    one_sided = np.isnan(bid) != np.isnan(ask)
    if not one_sided.any():
        return bid, ask
    waits = np.diff(time_ns, prepend=time_ns[0])
    reopens = waits > longest_wait_ns(waits, MIN_CLOSURE_S)

    def filled(prices: Floats) -> Floats:
        latest = np.where(~np.isnan(prices) | reopens, np.arange(len(prices)), 0)
        return np.where(one_sided, prices[np.maximum.accumulate(latest)], prices)

    return filled(bid), filled(ask)


def _usual_spread(rows: Rows, bid: Floats, ask: Floats) -> float:
    every = len(bid) // 10_000 + 1
    bid, ask = bid[::every], ask[::every]
    priced = (bid > 0) & (ask > 0)
    spread = float(np.median(ask[priced] / bid[priced])) - 1 if priced.any() else 0.0
    named = {key.rpartition(".")[2] for key in rows.flags.options.named_columns()}
    if spread > (10 * WIDE_SPREAD if {"bid", "ask"} <= named else WIDE_SPREAD):
        raise LogError(
            f"{rows.name}: most asks are far above their bids, by {spread / BP:,.0f} bp. Check "
            f"which column is which, and give {rows.flags.columns('bid=…,ask=…')} or "
            f"{rows.flags.columns('mid=…')}."
        )
    return spread
