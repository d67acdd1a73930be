"""Sizes in millions of the pair's first currency, however a log counts them."""

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.logs.layout.declared import means
from lastlook_precompute.logs.layout.pairs import conventional_pair
from lastlook_precompute.logs.layout.sample import SIZE_UNITS, unit_in
from lastlook_precompute.logs.rows import Lines, Rows
from lastlook_precompute.logs.timing import Mask

_PER_MILLION = {"millions": 1, "thousands": 1e3, "units": 1e6}
_MAX_MILLIONS = 50_000
_USUAL_LARGEST_MILLIONS = (0.1, 900)


def convert_to_millions(rows: Rows) -> None:
    """Files with different headers come from different programs, so each kind has its own unit."""
    size, line = rows.arrays["size"], rows.arrays["line"]
    zero = "size is zero, or less than one unit. Correct or remove the row."
    rows.refuse(size == 0, zero)
    titles = {x.columns.header: x.columns["size"].title for x in rows.layouts.values()}
    kinds: list[slice | Mask] = [slice(None)]
    if len(titles) > 1:
        file = np.searchsorted(list(rows.layouts), line, side="right") - 1
        headers = [layout.columns.header for layout in rows.layouts.values()]
        kinds = [np.array([header == own for header in headers])[file] for own in titles]
    largest = [*rows.other_largest_sizes, *(size[own].max(initial=0) for own in kinds)]
    for own, title in zip(kinds, titles.values(), strict=True):
        if len(size[own]):
            unit = _choose_unit(rows, size[own], line[own], title, largest)
            size[own] /= _PER_MILLION[unit]
    rows.refuse(size.round(6, out=size) == 0, zero)


def _choose_unit(rows: Rows, size: Floats, line: Lines, title: str, others: list[float]) -> str:
    """`others` are the largest sizes of all the files that share the flags."""
    smallest, largest = size.min(), size.max()
    unit = stated = unit_in(title, SIZE_UNITS)
    has_small = smallest < 100 or rows.flags.kind == "adjustments"  # these may all be large
    if unit is None and has_small and largest < 1000:
        unit = "millions"
    elif unit is None and largest >= 1e5 and (smallest >= 1000 or np.mean(size >= 1e5) > 0.5):
        unit = "units"
    if given := rows.flags.use("size_unit"):
        # The flag wins, even if the sizes then look absurd, as ounces of gold do. The exception is
        # a file that shows its own unit, beside others that the flag is more likely meant for.
        low, high = _USUAL_LARGEST_MILLIONS
        alike = 10 if given == "thousands" else 100  # a ladder may reach well past any request
        is_for_others = any(other and not 1 / alike < other / largest < alike for other in others)
        is_usual = low < largest / _PER_MILLION[given] <= high
        if unit is None or is_usual or not (is_for_others or (stated and rows.flags.shared)):
            unit = given
    if unit is None:
        raise rows.error(
            f"its sizes run from {smallest:.15g} ({rows.locate(line[size.argmin()])}) to "
            f"{largest:.15g} ({rows.locate(line[size.argmax()])}), which does not show their unit. "
            "Give --size-unit millions, thousands or units."
        )
    if largest / _PER_MILLION[unit] > _MAX_MILLIONS:
        problem = f"size {largest:.15g} cannot be in {unit}. Check --size-unit."
        raise rows.error(problem, line[size.argmax()])
    return unit


def convert_second_currency(rows: Rows) -> Mask:
    """Turn amounts of the pair's second currency into the first. Returns the rows that changed."""
    size = rows.arrays["size"]
    unchanged = np.zeros(len(size), dtype=bool)
    if "currency" not in rows.arrays:
        return unchanged
    words = rows.words("currency")
    codes = {
        x for x in words if x and not means("first_currency", x) and not means("second_currency", x)
    }
    pair = rows.pair or (conventional_pair(codes) if len(codes) == 2 else min(codes, default=""))
    if pair is None:
        one, other = sorted(map(str.upper, codes))
        raise rows.error(
            f"its amounts are in {one} and {other}, and nothing says which is the pair's first. "
            f"Give --instrument {one}{other} or --instrument {other}{one}."
        )
    pair = pair.lower()
    if codes - {pair[:3], pair[3:]}:  # so it is not the dealt currency, but perhaps an account's
        return unchanged
    is_known = len(pair) == 6 or not codes
    seconds = [
        means("second_currency", word) or (word in codes and word == pair[-3:]) for word in words
    ]
    is_second = np.array(seconds)[rows.arrays["currency"]]
    converted = size[is_second] / rows.arrays["price"][is_second]
    # The amount was rounded in its own currency, which must not push a size up to the next rung.
    step = 10 ** (np.floor(np.log10(np.maximum(converted, 1e-9))) - 2)
    rounded = (converted / step).round() * step
    # The same currency in every row may be the account's. It is the dealt one only if the amounts
    # become round when they are converted.
    is_named = is_known and "currency" in rows.given
    if (is_second.all() or not is_known) and not is_named and not _are_close(rounded, converted):
        if is_known:
            header = rows.title("currency")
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
