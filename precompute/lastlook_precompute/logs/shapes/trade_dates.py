"""A date that rolls at 17:00 in New York, beside a time of day that rolls at midnight."""

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.logs.layout.declared import mentions
from lastlook_precompute.logs.layout.zones import days_in, trade_days
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.timing import DAY_NS, HOUR_NS, Mask, Times


def undo_trade_dates(rows: Rows) -> Rows:
    """Read as a calendar's, such dates put each evening a day late, and the rows show that.

    Time then steps a day forward at the roll and a day back at midnight. Or, if the rows were
    sorted by date and time, the price leaps at those two moments.
    """
    layouts = list(rows.layouts.values())
    if not all("date" in x.columns and x.times["time"].needs_date for x in layouts):
        return rows
    time_ns, zone = rows.arrays["time"], layouts[0].times["time"].zone or 0
    some = np.s_[:: len(time_ns) // 200_000 + 1]
    as_read = time_ns[some]
    rolled = as_read + (days_in(zone, as_read) - trade_days(as_read)) * DAY_NS
    is_named = mentions("trade_date", rows.title("date"))
    is_rolled = 4 * _day_steps(rolled).sum() + (not is_named) < _day_steps(as_read).sum()
    if is_named and not is_rolled:
        price = rows.arrays[next(x for x in ("mid", "price", "bid") if x in rows.arrays)][some]
        is_rolled = (_leaps(rolled, price) < 0.8 * _leaps(as_read, price)).all()
    if is_rolled:
        rows.notes.append("dates that roll at 17:00 in New York")
        shift_ns = (days_in(zone, time_ns) - trade_days(time_ns)) * DAY_NS
        for name in (name for name, own in layouts[0].times.items() if own.needs_date):
            rows.arrays[name] = rows.arrays[name] + shift_ns
    elif is_named:
        steps_ns, is_a_day = np.diff(as_read), _day_steps(as_read)
        falls = steps_ns < -HOUR_NS
        if falls.any() and is_a_day[falls].all() and is_a_day[~falls].any():
            raise rows.error(
                f"its {rows.title('date')!r} changes neither at midnight nor at 17:00 in New York. "
                f"Check --timezone, or name the calendar date with {rows.flags.columns('date=…')}."
            )
    return rows


def _day_steps(time_ns: Times) -> Mask:
    """Which rows are about a day from the next, either way."""
    return np.asarray(np.abs(np.abs(np.diff(time_ns)) - DAY_NS) < 4 * HOUR_NS)


def _leaps(time_ns: Times, price: Floats) -> Floats:
    """The sum of the squared moves in order of time: of them all, and of those within an hour."""
    order = np.flatnonzero(price > 0)
    order = order[np.argsort(time_ns[order], kind="stable")]
    squares = np.diff(np.log(price[order])) ** 2
    return np.array([squares.sum(), squares[np.diff(time_ns[order]) < HOUR_NS].sum()])
