"""Checks that a log's prices could be those of one instrument through time."""

from collections import Counter

import numpy as np

from lastlook.tables.table import Floats
from lastlook.volatility import CLOSURE_S
from lastlook_precompute.logs.rows import Lines, Rows
from lastlook_precompute.logs.timing import DAY_NS, SECOND_NS, Mask, Places, Times
from lastlook_precompute.logs.trust.prints import SPIKE, find_spikes

MAX_JUMP = 0.25
BP = 1e-4


def report_oddities(rows: Rows, **oddities: Mask) -> tuple[int, int, int]:
    """Warn of rows that are `crossed`, `locked`, `zero` or `wide`, and count the first three kinds.

    Refuses a log that is mostly such rows.
    """
    counts = Counter({kind: int(np.count_nonzero(odd)) for kind, odd in oddities.items()})
    total = len(rows.arrays["line"])
    if counts["crossed"] > total / 2:
        raise rows.error(
            f"most bids are above their asks. Check which column is which, and give "
            f"{rows.flags.columns('bid=…,ask=…')}."
        )
    if counts["zero"] + counts["crossed"] == total:
        raise rows.error("every row is crossed or has a zero or empty price.")
    found = []
    for kind, count in (+counts).items():
        fate = "kept" if kind == "locked" else "left out"
        rows.left_out[kind] += count * (kind != "locked")
        found.append(f"{count:,} {kind} ({fate}) from {rows.first_of(oddities[kind])}")
    if found:
        rows.warn(f"of {total:,} rows, {'; '.join(found)}.")
    return counts["crossed"], counts["locked"], counts["zero"]


def usable_mids(rows: Rows, time_ns: Times, mid: Floats, line: Lines, spread: float = 0) -> Mask:
    """Which mids to keep: all but bad prints. Refuses a log that mixes several series.

    `spread` is the log's usual spread, as a fraction of the mid.
    """
    sound = np.ones(len(mid), dtype=bool)
    moves = _moves(mid)
    if rows.falls_back_at is not None:
        _refuse_doubling_back(rows, rows.falls_back_at, mid, moves, line)
    large = np.flatnonzero((moves > BP) | (moves < -BP))
    jumps = large[_exceeds(moves[large], SPIKE)] + 1
    if len(jumps) > 10 + len(mid) / 20:
        problem = f"the mid jumps by over {SPIKE:.0%} here and {len(jumps) - 1:,} more times"
        raise rows.error(_as_several_series(rows, problem), line[jumps[0]])
    may_break = _exceeds(moves[large], MAX_JUMP).any()
    changes = np.flatnonzero(moves != 0) if len(large) else large
    if len(large) and (spikes := find_spikes(time_ns, mid, changes, large, spread)):
        _leave_out_spikes(rows, line, spikes, sound)
    # The checks below compare moves, so ignore those across a closure or beside a bad print.
    closed = time_ns[large + 1] - time_ns[large] > CLOSURE_S * SECOND_NS
    moves[large[closed | ~sound[large] | ~sound[large + 1]]] = 0
    large = large[moves[large] != 0]
    # A last line that was cut short may still end in a line feed. Then only its price shows it.
    if len(moves) >= 30 and abs(moves[-1]) > max(2 * BP, 3 * np.ptp(moves[:-1]) / 2):
        sound[-1] = False
        rows.left_out["cut short"] += 1
        rows.warn(
            f"left out {rows.locate(line[-1])}, the last, which looks cut short: its mid jumps "
            f"from {mid[-2]:.10g} to {mid[-1]:.10g}, far more than any other."
        )
        moves[-1] = 0
    _check_one_series(rows, mid, moves, line, changes, large, spread)
    _warn_of_one_leap(rows, moves, line, large)
    if may_break and len(leaps := np.flatnonzero(_exceeds(_moves(mid[sound]), MAX_JUMP))):
        before, after = mid[sound][leaps[0] : leaps[0] + 2]
        problem = f"the mid jumps from {before:g} to {after:g}. Correct or remove the wrong rows."
        raise rows.error(problem, line[sound][leaps[0] + 1])
    return sound


def check_pace(rows: Rows, time_ns: Times, mid: Floats) -> None:
    """Warn of a wrong --time-unit, which makes the volatility about 30 times too high or low."""
    every = len(mid) // 200 + 1
    moves, days = _moves(mid[::every]), np.diff(time_ns[::every]) / DAY_NS
    if np.count_nonzero(moves) < 30 or not days.any():
        return
    bp = np.sqrt(moves @ moves / days.sum()) / BP
    if bp > 600 or (bp < 6 and np.median(days) / every > 300 * SECOND_NS / DAY_NS):
        rows.warn(
            f"as read, it spans {24 * days.sum():,.3g} hours, and the mid moves by {bp:,.0f} bp a "
            f"day. Check --time-unit {rows.flags.options.time_unit}."
        )


def _moves(mid: Floats) -> Floats:
    moves = mid[1:] / mid[:-1]
    moves -= 1
    return moves


def _exceeds(moves: Floats, size: float) -> Mask:
    return (moves > size) | (moves < 1 / (1 + size) - 1)


def _refuse_doubling_back(rows: Rows, at: int, mid: Floats, moves: Floats, line: Lines) -> None:
    """Refuse a log whose prices jump more once sorted, which shows that its times repeat."""
    order = np.argsort(line, kind="stable")
    as_written = float(np.square(_moves(mid[order])).sum())
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    # Even in a sound log, sorting adds a small jump wherever it brings two distant rows together.
    seams = np.count_nonzero(np.abs(np.diff(place)) != 1)
    if np.square(moves).sum() - as_written > max(as_written / 4, seams * (BP / 2) ** 2):
        raise rows.error(
            "time doubles back here, and the prices that then share a span do not agree. If these "
            f"are several days, give their dates with {rows.flags.columns('date=…')} or in each "
            "file's name; if the clocks changed or AM and PM are missing, export the times in "
            f"UTC; if they are several series, {_how_to_choose(rows)}",
            at,
        )


def _leave_out_spikes(rows: Rows, line: Lines, spikes: list[slice], sound: Mask) -> None:
    for spike in spikes:
        sound[spike] = False
    count, first = int(np.count_nonzero(~sound)), line[~sound].min()
    problem = f"the mid leaps away and straight back {len(spikes):,} time{'s' * (len(spikes) > 1)}"
    if len(spikes) > 5 and count > len(sound) / 10:
        raise rows.error(_as_several_series(rows, problem), first)
    rows.left_out["bad prints"] += count
    rows.warn(f"{problem}, from {rows.locate(first)}. Rows left out: {count:,}.")


def _check_one_series(
    rows: Rows,
    mid: Floats,
    moves: Floats,
    line: Lines,
    changes: Places,
    large: Places,
    spread: float,
) -> None:
    """Two series in one log show as leaps between their levels, each undone by the next.

    A move is a leap if it is far larger than a usual step within one series, and larger than the
    spread. That step is estimated by the distance to the nearest of the previous four mids.
    """
    if len(large) < 10:
        return
    some = np.arange(4, len(changes), len(changes) // 5000 + 1)
    steps = np.abs(mid[changes[some - np.arange(1, 5)[:, None]] + 1] / mid[changes[some] + 1] - 1)
    own_step = np.quantile(steps.min(axis=0), 0.75)
    if not steps.any() or own_step == 0 == np.ptp(steps[0].round(6)):
        return  # the mid only bounces between two prices
    leaps = large[np.abs(moves[large]) > max(5 * own_step, 2.5 * steps[steps > 0].min(), spread)]
    sizes = moves[leaps]
    undone = np.abs(sizes[1:] + sizes[:-1]) < np.abs(sizes[1:]) / 2
    if len(leaps) < 10 or sizes @ sizes < moves @ moves / 2:
        return
    # Among three or more series the next leap may not undo this one, but many still sum to zero.
    blocks = np.add.reduceat(sizes, np.arange(0, len(sizes), 25))
    if undone.mean() < 0.7 and (len(blocks) < 4 or blocks @ blocks > sizes @ sizes / 8):
        return
    gap_bp = np.median(np.abs(sizes)) / BP
    problem = f"the mid leaps by about {gap_bp:.2g} bp and back {len(leaps) // 2:,} times"
    problem = _as_several_series(rows, problem)
    if gap_bp > 3 and len(leaps) > len(changes) / 50:
        raise rows.error(problem, line[leaps[0] + 1])
    rows.warn(f"from {rows.locate(line[leaps[0] + 1])}, {problem}")


def _warn_of_one_leap(rows: Rows, moves: Floats, line: Lines, large: Places) -> None:
    largest = large[np.argsort(np.abs(moves[large]))[-2:]]
    if moves[largest] @ moves[largest] > moves @ moves / 2 and np.count_nonzero(moves) >= 100:
        rows.warn(
            f"the mid leaps by {abs(moves[largest[-1]]) / BP:.3g} bp at "
            f"{rows.locate(line[largest[-1] + 1])}, and one or two such moves decide the "
            "volatility. If that is a bad print, or the start of another pair, remove its rows."
        )


def _as_several_series(rows: Rows, problem: str) -> str:
    advice = f"Split the log, or {_how_to_choose(rows)}"
    return f"{problem}, as if the log held several instruments or feeds. {advice}"


def _how_to_choose(rows: Rows) -> str:
    where = rows.flags.where(f"{rows.group_header or 'COLUMN'}=…")
    return f"keep one by the column that tells them apart, with {where}."
