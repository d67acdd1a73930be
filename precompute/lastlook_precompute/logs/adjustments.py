"""Changes of position that no client asked for: hedges, transfers and the opening position."""

from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.shapes.sizes import convert_to_millions
from lastlook_precompute.logs.timing import Mask, Times


class Adjustments(NamedTuple):
    """In order of `time_ns`. By default, there are none."""

    time_ns: Times = np.empty(0, np.int64)
    quantity: Floats = np.empty(0)  # millions; positive if the dealer bought
    price: Floats = np.empty(0)  # NaN for the mid
    is_opening: Mask = np.empty(0, bool)  # the row states a position, and is no trade
    instrument: str | None = None
    reading: str = ""


def as_adjustments(rows: Rows) -> Adjustments:
    if not rows.arrays:
        return Adjustments(reading=f"{rows.name}: no adjustments")
    time, size, price = (rows.arrays[name] for name in ("time", "size", "price"))
    sign = np.sign(size)
    if "side" in rows.arrays:
        advice = "is not a side. Write buy or sell, as the dealer did."
        sign = rows.decode_all("side", {"sell": 0, "buy": 2}, advice) - 1.0
        rows.refuse((size < 0) & (sign > 0), "a purchase has a negative quantity. Correct the row.")
    quantity, moves = np.zeros(len(size)), np.abs(size) >= 1e-6  # a flat book opens with 0
    if moves.any():
        moved = rows.only(moves)
        moved.arrays["size"] = np.abs(size[moves])
        convert_to_millions(moved)
        quantity[moves] = sign[moves] * moved.arrays["size"]
    price = np.where(price > 0, price, np.nan)
    is_opening = np.isnan(price) & (
        "note" in rows.arrays and rows.decode("note", {"opening": 1}, 0) > 0
    )
    return Adjustments(time, quantity, price, is_opening, rows.instrument, rows.describe(time))
