"""What became of orders that were filled in part or in pieces, or corrected or busted later."""

import math
from enum import IntEnum
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs.layout.declared import COLUMNS, mentions
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.timing import MINUTE_NS, Mask, Places

QUANTITIES = ("filled_size", "leaves_size", "last_size")
LATE_NS = MINUTE_NS  # a row this long after a fill revises it, and is not a further piece


class OrderStatus(IntEnum):
    """What a row says of its order, in the words that `columns.toml` lists.

    The order matters: up to CANCELLED a status needs no other row, and up to BUSTED it is final.
    """

    REJECTED = 0
    FILLED = 1
    CANCELLED = 2
    CORRECTED = 3
    BUSTED = 4
    ACCEPTED = 5
    PARTIAL = 6
    NEW = 7


REJECTED, FILLED, CANCELLED, CORRECTED, BUSTED, ACCEPTED, PARTIAL, NEW = OrderStatus
FILLS, REFUSALS, REVISIONS = (FILLED, PARTIAL), (REJECTED, CANCELLED), (CORRECTED, BUSTED)


class _Report(NamedTuple):
    order: int
    status: int
    price: float
    order_size: float
    id: int  # 0 for none
    ref: int  # the id of the report that it revises
    amount: float  # NaN for none


class _Piece(NamedTuple):
    ids: set[int]  # of its report, and of those that corrected it
    amount: float
    price: float


class Fills:
    """Works out each order's `size`, `filled`, `fill_price` and `accepted` from all its rows.

    `rows` has each order's rows together, in order of time, and `order` numbers them from 0.
    `usual_sizes` are those of the log's other orders. Arrays that start with `_` are by row.
    """

    def __init__(self, rows: Rows, order: Places, usual_sizes: Floats) -> None:
        self.rows, self.usual_sizes, self._order = rows, usual_sizes, order
        self.starts = np.flatnonzero(np.diff(order, prepend=-1))
        self._status, self._time = rows.arrays["accepted"].copy(), rows.arrays["time"]
        size, price = (self._or_first(rows.arrays[name]) for name in ("size", "price"))
        stated_price = rows.arrays.get("fill_price", price)
        self._size, self._price = size, np.where(stated_price > 0, stated_price, price)
        self.size: Floats = np.maximum.reduceat(size, self.starts)
        self.is_even = np.minimum.reduceat(size, self.starts) == self.size  # its rows' sizes
        self.is_announced = np.isin(self._status[self.starts], [NEW, ACCEPTED])

        stated = self._stated_amounts()
        self.has_amounts = stated is not None
        self._amount = size if stated is None else stated
        self._mark_restatements()
        are_totals = self._are_amounts_totals if self.has_amounts else self._are_sizes_totals
        self.is_cumulative = are_totals()
        self._piece = self._pieces()
        self.filled = self._total(self._piece)
        if not self.has_amounts and not self.is_cumulative:
            self._add_cancelled_rests()
        self._check_amounts()
        self.accepted = self._close()
        with np.errstate(invalid="ignore"):
            self.fill_price = self._total(self._piece * self._price) / self.filled
        self._revise()
        if mentions("average", rows.title("fill_price")):
            last = self._last(self._is(*FILLS, *REVISIONS) & (stated_price > 0))
            self.fill_price = np.where(last >= 0, self._price[last], self.fill_price)
        self.filled *= self.accepted
        self.size = np.maximum(self.size, self.filled)

    def _stated_amounts(self) -> Floats | None:
        """Each row's quantity filled. None if no column gives it, or one only repeats the size."""
        arrays = self.rows.arrays
        if not (name := next((name for name in QUANTITIES if name in arrays), None)):
            return None
        amount: Floats = np.abs(arrays[name])
        if name == "leaves_size":  # a cancelled order has none left either
            amount = np.where(self._is(*FILLS), self._size - amount, np.nan)
        # An order's only report may say both that it was cancelled and how much was filled first.
        is_only_word = self._is(*REFUSALS) & (self._last(self._is(*FILLS)) < 0)[self._order]
        self._status[is_only_word & (amount > 0) & (amount < self._size)] = PARTIAL
        differs = (amount != self._size) & ~np.isnan(amount)
        return amount if (differs & self._is(*FILLS, *REVISIONS)).any() else None

    def _mark_restatements(self) -> None:
        """A second FILLED that repeats the first, or comes late, corrects it.

        If its quantity is zero or reversed, it is a bust.
        """
        fills = np.flatnonzero(self._is(*FILLS))
        before, row = fills[:-1], fills[1:]
        is_again = self._is(FILLED)[before] & self._is(FILLED)[row]
        is_again &= self._order[before] == self._order[row]
        is_late = self._time[row] - self._time[before] > LATE_NS
        is_same = self._amount[row] == self._amount[before]
        is_copy = is_same & (self._price[row] == self._price[before]) & (row == before + 1)
        if (exec_id := self.rows.arrays.get("exec_id")) is not None:
            is_same &= exec_id[row] == exec_id[before]
        if self.has_amounts:
            is_again &= (is_same & is_late) | ~(self._amount[before] < self._size[before])
        else:
            is_again &= is_late | (is_same & ~self._are_equal_pieces(is_again & is_same, row))
        self._status[row[is_again]] = np.where(is_copy[is_again], NEW, CORRECTED)
        if name := next((x for x in ("filled_size", "last_size") if x in self.rows.arrays), ""):
            stated = self.rows.arrays[name]
            is_undone = is_again & is_late & (stated[row] * stated[before] <= 0)
            self._status[row[is_undone]] = BUSTED

    def _are_equal_pieces(self, repeats: Mask, row: Places) -> Mask:
        """Equal fills are pieces, and no copies, if their sums are more like orders' sizes."""
        orders = np.unique(self._order[row[repeats]])
        total = self._total(self._size * self._is(*FILLS))
        for_pieces, for_copies = (self._fits(x)[orders].sum() for x in (total, self.size))
        is_sum = self._fits(total) & (~self.is_even | (for_pieces > for_copies))
        return np.asarray(is_sum[self._order[row]])

    def _are_amounts_totals(self) -> bool:
        """Whether each amount is the order's total so far, and not the row's own piece."""
        if "filled_size" not in self.rows.arrays:
            return "leaves_size" in self.rows.arrays
        if "filled_size" in self.rows.given or mentions("total", self.rows.title("filled_size")):
            return True
        amount = np.nan_to_num(self._amount) * self._is(*FILLS)
        total, is_split = self._total(amount), self._total(amount > 0) > 1
        is_rising = amount[self._last(self._is(*FILLS))] > total / self._total(amount > 0).clip(1)
        for_totals = np.count_nonzero(is_rising & (total > self.size * (1 + 1e-9)))
        for_pieces = np.count_nonzero(is_split & (~is_rising | np.isclose(total, self.size)))
        if is_split.any() and for_totals == for_pieces:
            raise self._doubt(is_split, "filled_size", "the total so far", "filled_size")
        return bool(for_totals > for_pieces)

    def _are_sizes_totals(self) -> bool:
        """The same for `size`, where no column has the quantity filled.

        The sizes are pieces if their sums look more like orders' sizes than the largest do.
        """
        if "last_size" in self.rows.given:
            return False
        is_split = self._total(self._is(*FILLS)) > 1
        is_split &= self._is(FILLED)[self._last(self._is(*FILLS))]
        total = self._total(self._size * self._is(*FILLS))
        for_pieces, for_totals = (
            np.count_nonzero(is_split & self._fits(x)) for x in (total, self.size)
        )
        if for_pieces != for_totals:
            return bool(for_totals > for_pieces)
        is_partial = self._total(self._is(PARTIAL)) > 0
        if not self.is_even[is_split | is_partial].all():
            return False
        is_named = "size" in self.rows.given or mentions("of_an_order", self.rows.title("size"))
        if not is_named and (is_split & is_partial).any():
            raise self._doubt(is_split, "size", "the whole order's", "size")
        return True

    def _pieces(self) -> Floats:
        """What each row filled by itself."""
        fills, piece = np.flatnonzero(self._is(*FILLS)), np.zeros(len(self._order))
        order, amount = self._order[fills], self._amount[fills]
        is_whole = self._is(FILLED)[fills]
        if self.is_cumulative:
            if not self.has_amounts:  # the order's own size says nothing of a piece
                is_last = fills == self._last(self._is(*FILLS))[order]
                amount = amount * (is_last | (amount < self.size[order]))
            so_far = np.where(np.isnan(amount), self.size[order] * is_whole, amount)
            piece[fills] = so_far - np.roll(so_far, 1) * (np.diff(order, prepend=-1) == 0)
        else:
            piece[fills] = np.nan_to_num(amount)
            rest = fills[np.isnan(amount) & is_whole]
            piece[rest] = (self.size - self._total(piece))[self._order[rest]]
        return piece

    def _add_cancelled_rests(self) -> None:
        """Where sizes are pieces, a cancellation's size may be only what was left. Add it on."""
        fill, end = self._last(self._is(*FILLS)), self._last(self._is(*REFUSALS))
        rest, is_soon = self._size[end], self._time[end] - self._time[fill] <= LATE_NS
        is_other = ~np.isclose(rest, self.filled) & (rest != self._size[fill]) & is_soon
        is_part = (end > fill) & (fill >= 0) & (self._is(PARTIAL)[fill] | is_other)
        is_part &= ~self.is_announced
        as_rest, as_whole = (self._fits(x)[is_part].sum() for x in (self.filled + rest, rest))
        if as_rest > as_whole or (rest <= self.filled)[is_part].any():
            self.size[is_part] = (self.filled + rest)[is_part]

    def _check_amounts(self) -> None:
        fill = self._last(self._is(*FILLS))
        is_unknown = np.isnan(self._amount[fill])
        if not self.has_amounts:
            # The log may end between two pieces, and the order then counts as far as it got.
            is_cut = (self._time[fill] > self._time.max() - LATE_NS) & (not self.is_cumulative)
            is_unknown = (self.filled >= self.size) & ~is_cut
        self._refuse(
            is_unknown & self._is(PARTIAL)[fill] & (fill >= 0),
            "the order is filled in part, and no row says how much. Name the column of the "
            f"quantity filled with {self.rows.flags.columns('filled_size=…')}, or that of the "
            f"order's id with {self.rows.flags.columns('id=…')}.",
        )
        self._refuse(
            self.has_amounts & (self.filled > self.size * 1.001),
            "more is filled than the order's size. If reports were sent twice, name their id with "
            f"{self.rows.flags.columns('exec_id=…')}. If the quantity filled is in another unit or "
            f"currency, ignore it with `{self.rows.flags.columns('filled_size=,last_size=')}`.",
        )

    def _close(self) -> Mask:
        """Apply each order's last cancellation or rejection. Returns those that were accepted."""
        fill, end = self._last(self._is(*FILLS)), self._last(self._is(*REFUSALS))
        is_late = self._time[end] - self._time[fill] > LATE_NS
        # In FIX a fill need not end the order, and a bust has a code of its own.
        is_fix = COLUMNS["accepted"].dialect(self.rows.title("accepted")) == "fix_status"
        is_undone = (self.filled >= self.size * (1 - 1e-9)) | (is_late & (not is_fix))
        is_undone &= (end > fill) & (fill >= 0) & self._is(FILLED)[fill]
        is_bust = is_undone & (is_late | self._is(CANCELLED)[end])
        self._amount = np.where(self._is(*REFUSALS), np.nan, self._amount)
        self._status[end[is_bust]] = BUSTED
        is_dealt = (fill >= 0) | (self._last(self._is(*REVISIONS, ACCEPTED)) > end)
        return np.asarray(is_dealt & (is_bust | ~is_undone))

    def _revise(self) -> None:
        """Apply corrections and busts, which are few, one order at a time."""
        arrays, no_ids = self.rows.arrays, np.zeros(len(self._order), np.uint64)
        is_total = self.has_amounts and self.is_cumulative and "last_size" not in arrays
        amounts = np.abs(arrays["last_size"]) if "last_size" in arrays else self._amount
        columns = (
            *(self._order, self._status, self._price, self.size[self._order]),
            *(arrays.get(name, no_ids) for name in ("exec_id", "exec_ref")),
            np.where(self._is(*REVISIONS), amounts, self._piece),
        )
        is_read = (self._total(self._is(*REVISIONS)) > 0)[self._order]
        is_read &= self._is(*REVISIONS) | (self._piece != 0)
        reports = map(_Report, *(column[is_read].tolist() for column in columns))
        for order, own in groupby(reports, lambda report: report.order):
            pieces = reduce(partial(_revised, is_total), own, list[_Piece]())
            self.filled[order] = filled = sum(piece.amount for piece in pieces)
            self.fill_price[order] = sum(x.amount * x.price for x in pieces) / (filled or np.nan)

    def _fits(self, size: Floats) -> Mask:
        """Whether each is the size that its order's first row gave, or else a usual one."""
        is_usual = np.isin(size.round(6), self.usual_sizes.round(6))
        return np.where(self.is_announced, np.isclose(size, self._size[self.starts]), is_usual)

    def _is(self, *statuses: OrderStatus) -> Mask:
        return np.asarray(np.logical_or.reduce([self._status == each for each in statuses]))

    def _total(self, values: NDArray[Any]) -> Floats:
        return np.add.reduceat(values, self.starts, dtype=float)

    def _last(self, chosen: Mask) -> Places:
        """Each order's last such row, or -1."""
        return np.maximum.reduceat(np.where(chosen, np.arange(len(chosen)), -1), self.starts)

    def _or_first(self, values: Floats) -> Floats:
        """A later row may write 0 for what the order's first row gave."""
        return np.where(values > 0, values, values[self.starts][self._order])

    def _refuse(self, orders: Mask, problem: str) -> None:
        self.rows.only(self.starts).refuse(orders, problem)

    def _doubt(self, orders: Mask, column: str, meaning: str, name: str) -> Exception:
        title, flag = self.rows.title(column), self.rows.flags.columns
        return self.rows.error(
            f"the order is filled in pieces, and {title!r} could be each piece or {meaning}. "
            f"Give {flag(f'last_size={title}')} for the first, or {flag(f'{name}={title}')}.",
            self.rows.arrays["line"][self.starts[orders]].min(),
        )


def _revised(is_total: bool, pieces: list[_Piece], report: _Report) -> list[_Piece]:
    """A revision is of the piece that it names, or else of one of its amount, or else of them all.

    With `is_total`, its amount is what the order has filled after it.
    """
    amount, ids, total = report.amount, {report.id} - {0}, sum(x.amount for x in pieces)
    if report.status in FILLS:
        return [*pieces, _Piece(ids, amount, report.price)]
    if is_total and report.status == BUSTED:
        amount = total - amount
    named = [n for n, piece in enumerate(pieces) if report.ref in piece.ids]
    alike = [n for n, piece in enumerate(pieces) if math.isclose(piece.amount, amount)]
    chosen = (named if named or (is_total and report.status == CORRECTED) else alike)[-1:]
    others = [piece for n, piece in enumerate(pieces) if chosen and n not in chosen]
    if report.status == BUSTED:
        if not chosen and 0 < amount < total:
            return [piece._replace(amount=piece.amount * (1 - amount / total)) for piece in pieces]
        return others
    rest = sum(piece.amount for piece in others)
    amount = amount - rest * is_total if amount > 0 else total - rest or report.order_size
    ids = ids.union(*(piece.ids for piece in pieces if piece not in others))
    return [*others, _Piece(ids, amount, report.price)]
