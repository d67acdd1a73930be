"""Columns that split a log into several series of prices: a tenor, a value date or a level."""

import re

import numpy as np
import polars as pl

from lastlook_precompute.logs.layout.declared import means
from lastlook_precompute.logs.layout.pairs import settles_next_day
from lastlook_precompute.logs.rows import BID, Rows, some_of
from lastlook_precompute.logs.timing import DAY_NS, SECOND_NS, time_step_ns

_VALUE_DATE_CHANGES_PER_DAY = 3  # spot rolls once a day, and rows may cross at that moment


def keep_spot(rows: Rows) -> Rows:
    """Leave out forwards. Refuses a log that mixes tenors if it is unclear which one is spot."""
    if len(rows.names.get("tenor", ())) < 2:
        return rows
    tenor, words = rows.arrays["tenor"], rows.words("tenor")
    is_spot, is_forward, is_next_day = (
        np.array([means(kind, word) for word in words]) for kind in ("spot", "forward", "next_day")
    )
    is_spot |= np.isin(words, ["", "0"])  # 0 is FIX's spot
    if is_next_day.any() or "t+2" in words:
        if settles_next_day(rows.pair or ""):
            is_forward = (is_forward | np.isin(words, "t+2")) & ~is_next_day
            is_spot = (is_spot | is_next_day) & ~is_forward
        elif not rows.pair and is_next_day[tenor].sum() > is_spot[tenor].sum() > 0:
            raise rows.error(
                "most rows settle on T+1, which is spot for a few pairs such as USDCAD, and a "
                "forward for the rest. Name the pair with --instrument."
            )
    if is_spot.any() and (is_spot | is_forward).all():
        return rows.without(is_forward[tenor], "forwards")
    days = np.ptp(rows.arrays["time"]) // DAY_NS + 1
    are_dates = all(len(re.findall(r"\d", word)) >= 4 for word in words if word)
    if are_dates and np.count_nonzero(np.diff(tenor)) <= _VALUE_DATE_CHANGES_PER_DAY * days:
        return rows
    header, values = rows.title("tenor"), rows.names["tenor"]
    commonest = values[np.bincount(tenor).argmax()]
    raise rows.error(
        f"its rows differ in {header!r} ({some_of(values)}), as if some were "
        f"forwards. Keep the rows of spot, as in {rows.flags.where(f'{header}={commonest}')}, or "
        f"give `{rows.flags.columns('tenor=')}` to read them all as spot."
    )


def keep_top_level(rows: Rows) -> Rows:
    """Leave out the levels of an order book behind the best."""
    if len(rows.names.get("level", ())) < 2:
        return _keep_best_of_each_moment(rows)
    numbers = [re.fullmatch(r"(?:l|level_?)?(\d\d?)", word) for word in rows.words("level")]
    level = np.array([float(number[1]) if number else np.inf for number in numbers])
    # `depth` may instead be an amount, or a count of levels, beside one price for each moment.
    is_depth = "depth" in rows.title("level").lower()
    if level.min() > 1 or (is_depth and np.mean(np.diff(rows.arrays["time"]) == 0) < 0.3):
        return rows
    return rows.without((level > level.min())[rows.arrays["level"]], "of deeper levels")


def _keep_best_of_each_moment(rows: Rows) -> Rows:
    """With no column of levels, a book shows as several prices for a side at most moments."""
    time = rows.arrays["time"]
    moments = np.count_nonzero(time[1:] != time[:-1])
    if "mid" in rows.arrays or moments > 0.6 * len(time) or time_step_ns(time) >= SECOND_NS:
        return rows
    if "side" in rows.arrays:
        side, price = rows.arrays["side"], rows.arrays["price"]
        depth = np.where(side == BID, -price, price)
        is_book = moments <= len(time) / 3
    else:
        # Updates that share a time move either way, but levels are in order of their spread.
        bid, ask = rows.arrays["bid"], rows.arrays["ask"]
        side, depth = np.zeros(len(time)), np.where((bid > 0) & (ask > 0), ask - bid, np.nan)
        widens = np.sign(np.diff(depth)[time[1:] == time[:-1]].round(10))
        is_book = abs(np.nansum(widens)) > 0.9 * len(widens)
    if not is_book:
        return rows
    frame = pl.DataFrame({"time": time, "side": side, "depth": depth})
    deeper = frame.select(pl.col("depth") > pl.col("depth").min().over("time", "side"))
    return rows.without(deeper.to_series().to_numpy(), "of deeper levels")
