"""Sizes in millions of the pair's first currency, however a log counts them."""

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook_precompute.logs.columns.names import size_unit_in
from lastlook_precompute.logs.pairs import conventional_pair, pair_of
from lastlook_precompute.logs.rows import Rows

SECOND_CURRENCY = {"term", "terms", "quote", "counter", "contra", "ccy2"}
FIRST_CURRENCY = {"base", "ccy1"}

_PER_MILLION = {"millions": 1, "thousands": 1e3, "units": 1e6}
_MAX_MILLIONS = 50_000
_USUAL_LARGEST_MILLIONS = (0.1, 900)


def in_millions(rows: Rows) -> Floats:
    size, line = rows.arrays["size"], rows.arrays["line"]
    zero = "size is zero, or less than one unit. Correct or remove the row."
    rows.refuse(size == 0, zero)
    unit = _choose_unit(rows, size)
    millions: Floats = (size / _PER_MILLION[unit]).round(6)
    rows.refuse(millions == 0, zero)
    if millions.max() > _MAX_MILLIONS:
        problem = f"size {size.max():.15g} cannot be in {unit}. Check --size-unit."
        raise rows.error(line[size.argmax()], problem)
    return millions


def _choose_unit(rows: Rows, size: Floats) -> str:
    smallest, largest = size.min(), size.max()
    shown = stated = size_unit_in(rows.headers["size"])
    if shown is None and smallest < 100 and largest < 1000:
        shown = "millions"
    elif shown is None and largest >= 1e5 and (smallest >= 1000 or np.mean(size >= 1e5) > 0.5):
        shown = "units"
    if given := rows.flags.use("size_unit"):
        low, high = _USUAL_LARGEST_MILLIONS
        is_usual = low < largest / _PER_MILLION[given] <= high
        if shown is None or shown == given or is_usual or not rows.flags.shared:
            return given
        # Sizes that look absurd may be right, as ounces of gold are. Otherwise the flag is meant
        # for the desk's other log.
        return shown if stated or _other_log_counts_differently(rows, largest, given) else given
    if shown is None:
        raise LogError(
            f"{rows.name}: its sizes run from {smallest:.15g} ({rows.first_of(size == smallest)}) "
            f"to {largest:.15g} ({rows.first_of(size == largest)}), which does not show their "
            "unit. Give --size-unit millions, thousands or units."
        )
    return shown


def _other_log_counts_differently(rows: Rows, largest: float, given: str) -> bool:
    if rows.flags.other_largest_size is None:
        return False
    # In one unit, the ladder may still reach well past the largest request.
    alike = 10 if given == "thousands" else 100
    return not 1 / alike < rows.flags.other_largest_size() / largest < alike


def convert_second_currency(rows: Rows) -> NDArray[np.bool_]:
    """Turn amounts of the pair's second currency into the first. Returns the rows that changed."""
    size = rows.arrays["size"]
    unchanged = np.zeros(len(size), dtype=bool)
    if "currency" not in rows.arrays:
        return unchanged
    words = rows.words("currency")
    codes = set(words) - FIRST_CURRENCY - SECOND_CURRENCY - {""}
    pair = (pair_of(rows.instrument or "") or rows.pair_in_name or conventional_pair(codes)).lower()
    if codes - {pair[:3], pair[3:]}:  # so it is not the dealt currency, but perhaps an account's
        return unchanged
    is_known = len(pair) == 6 or not codes
    seconds = SECOND_CURRENCY | ({pair[-3:]} if codes else set())
    is_second = np.isin(words, list(seconds))[rows.arrays["currency"]]
    converted = size[is_second] / rows.arrays["price"][is_second]
    # The amount was rounded in its own currency, which must not push a size up to the next rung.
    step = 10 ** (np.floor(np.log10(np.maximum(converted, 1e-9))) - 2)
    rounded = (converted / step).round() * step
    # The same currency in every row may be the account's. It is the dealt one only if the amounts
    # become round when they are converted.
    is_named = is_known and rows.flags.sets("currency")
    if (is_second.all() or not is_known) and not is_named and not _are_close(rounded, converted):
        if is_known:
            header = rows.headers["currency"]
            rows.warn(
                f"{header!r} is the pair's second currency in every row, and is ignored. If the "
                f"sizes are amounts of it, give {rows.flags.columns(f'currency={header}')}."
            )
        return unchanged
    if is_second.any():
        rows.arrays["size"] = size.copy()
        rows.arrays["size"][is_second] = rounded
        rows.notes.append(f"{len(rounded):,} amounts converted from the second currency")
    return np.asarray(is_second)


def _are_close(rounded: Floats, exact: Floats) -> bool:
    return bool(np.count_nonzero(np.abs(rounded - exact) < 1e-4 * exact) > len(exact) / 2)
