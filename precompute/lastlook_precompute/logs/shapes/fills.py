"""What became of orders that were filled in part or in pieces, or corrected or busted later."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs.layout.declared import COLUMNS, mentions
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.timing import MINUTE_NS, Mask

QUANTITIES = ("filled_size", "leaves_size", "last_size")
_LATE_NS = MINUTE_NS  # a row that comes this long after a fill is about it, and no further piece


class OrderStatus(IntEnum):
    """What a row says of its order. Up to BUSTED they are final. `columns.toml` has their words."""

    REJECTED = 0
    FILLED = 1
    CANCELLED = 2
    CORRECTED = 3
    BUSTED = 4
    ACCEPTED = 5
    PARTIAL = 6
    NEW = 7


class _Piece(NamedTuple):
    ids: set[int]  # of its report, and of those that corrected it
    amount: float
    price: float


class Fills:
    """Works out each order's `size`, `filled`, `fill_price` and `accepted` from all its rows.

    `rows` has each order's rows together, in order of time, and `order` numbers them from 0.
    `usual_sizes` are those of the log's other orders. Arrays that start with `_` are by row.
    """

    def __init__(self, rows: Rows, order: NDArray[np.intp], usual_sizes: Floats) -> None:
        self.rows, self.usual_sizes, self._order = rows, usual_sizes, order
        self.starts = np.flatnonzero(np.diff(order, prepend=-1))
        self._status, self._time = rows.arrays["accepted"].copy(), rows.arrays["time"]
        size, price = (self._or_first(rows.arrays[name]) for name in ("size", "price"))
        stated_price = rows.arrays.get("fill_price", price)
        self._size, self._price = size, np.where(stated_price > 0, stated_price, price)
        self.size: Floats = np.maximum.reduceat(size, self.starts)
        self.is_announced = np.isin(
            self._status[self.starts], [OrderStatus.NEW, OrderStatus.ACCEPTED]
        )

        stated = self._stated_amounts()
        self.has_amounts = stated is not None
        self._amount = size if stated is None else stated
        self._mark_restatements()
        self.is_cumulative = (
            self._are_amounts_totals() if self.has_amounts else self._are_sizes_totals()
        )
        self._piece = self._pieces()
        self.filled = self._total(self._piece)
        self.accepted = self._close()
        with np.errstate(invalid="ignore"):
            self.fill_price = self._total(self._piece * self._price) / self.filled
        self._revise()
        if mentions("average", rows.title("fill_price")):
            last = self._last((self._is_fill | self._is_revision) & (stated_price > 0))
            self.fill_price = np.where(last >= 0, self._price[last], self.fill_price)
        self.filled *= self.accepted
        self.size = np.maximum(self.size, self.filled)

    def _stated_amounts(self) -> Floats | None:
        """From a column of quantities filled, unless it only repeats the size."""
        arrays = self.rows.arrays
        if not (name := next((name for name in QUANTITIES if name in arrays), None)):
            return None
        amount: Floats = np.abs(arrays[name])
        if name == "leaves_size":  # a cancelled order has none left either
            amount = np.where(self._is_fill, self._size - amount, np.nan)
        # An order's only report may say both that it was cancelled and how much was filled first.
        is_only_word = self._is_refusal & (self._last(self._is_fill) < 0)[self._order]
        self._status[is_only_word & (amount > 0) & (amount < self._size)] = OrderStatus.PARTIAL
        differs = (amount != self._size) & ~np.isnan(amount)
        return amount if (differs & (self._is_fill | self._is_revision)).any() else None

    def _mark_restatements(self) -> None:
        """A second FILLED that repeats the first, or comes late, is a correction of it."""
        fills = np.flatnonzero(self._is_fill)
        before, row = fills[:-1], fills[1:]
        is_again = self._is(OrderStatus.FILLED)[before] & self._is(OrderStatus.FILLED)[row]
        is_again &= self._order[before] == self._order[row]
        is_late = self._time[row] - self._time[before] > _LATE_NS
        is_same = self._amount[row] == self._amount[before]
        if (exec_id := self.rows.arrays.get("exec_id")) is not None:
            is_same &= exec_id[row] == exec_id[before]
        if self.has_amounts:
            is_again &= (is_same & is_late) | ~(self._amount[before] < self._size[before])
        else:
            is_again &= is_same | is_late
        self._status[row[is_again]] = OrderStatus.CORRECTED
        is_copy = (self._amount[row] == self._amount[before]) & (
            self._price[row] == self._price[before]
        )
        self._status[row[is_again & is_copy]] = OrderStatus.NEW

    def _are_amounts_totals(self) -> bool:
        """Whether each amount is the order's total so far, and not the row's own piece."""
        if "filled_size" not in self.rows.arrays:
            return "leaves_size" in self.rows.arrays
        if "filled_size" in self.rows.given or mentions("total", self.rows.title("filled_size")):
            return True
        amount = np.nan_to_num(self._amount) * self._is_fill
        total, is_split = self._total(amount), self._total(amount > 0) > 1
        is_rising = amount[self._last(self._is_fill)] > total / self._total(amount > 0).clip(1)
        for_totals = np.count_nonzero(is_rising & (total > self.size * (1 + 1e-9)))
        for_pieces = np.count_nonzero(is_split & (~is_rising | np.isclose(total, self.size)))
        if is_split.any() and for_totals == for_pieces:
            raise self._doubt(is_split, "filled_size", "the total so far", "filled_size")
        return bool(for_totals > for_pieces)

    def _are_sizes_totals(self) -> bool:
        """With no such column, each row's size is its own piece if the sums are orders' sizes."""
        if "last_size" in self.rows.given:
            return False
        is_split = self._total(self._is_fill) > 1
        is_split &= self._is(OrderStatus.FILLED)[self._last(self._is_fill)]
        total = self._total(self._size * self._is_fill)
        for_pieces, for_totals = (
            np.count_nonzero(is_split & self._fits(x)) for x in (total, self.size)
        )
        if for_pieces != for_totals:
            return bool(for_totals > for_pieces)
        is_partial = self._total(self._is(OrderStatus.PARTIAL)) > 0
        is_even = np.minimum.reduceat(self._size, self.starts) == self.size
        if not is_even[is_split | is_partial].all():
            return False
        is_named = "size" in self.rows.given or mentions("of_an_order", self.rows.title("size"))
        if not is_named and (is_split & is_partial).any():
            raise self._doubt(is_split, "size", "the whole order's", "size")
        return True

    def _pieces(self) -> Floats:
        """What each row filled by itself."""
        fills, piece = np.flatnonzero(self._is_fill), np.zeros(len(self._order))
        order, amount = self._order[fills], self._amount[fills]
        is_whole = self._is(OrderStatus.FILLED)[fills]
        if self.is_cumulative:
            if not self.has_amounts:  # the order's own size says nothing of a piece
                amount = amount * (
                    (amount < self.size[order]) | (fills == self._last(self._is_fill)[order])
                )
            so_far = np.where(np.isnan(amount), self.size[order] * is_whole, amount)
            piece[fills] = so_far - np.roll(so_far, 1) * (np.diff(order, prepend=-1) == 0)
        else:
            piece[fills] = np.nan_to_num(amount)
            rest = fills[np.isnan(amount) & is_whole]
            piece[rest] = (self.size - self._total(piece))[self._order[rest]]
        return piece

    def _close(self) -> Mask:
        """Apply each order's last cancellation or rejection. Returns those that were accepted."""
        fill, end = self._last(self._is_fill), self._last(self._is_refusal)
        is_ended, is_late = (
            (end > fill) & (fill >= 0),
            self._time[end] - self._time[fill] > _LATE_NS,
        )
        says_filled, rest = self._is(OrderStatus.FILLED)[fill] & (fill >= 0), self._size[end]
        if not self.has_amounts and not self.is_cumulative:
            # The row that ends a part fill has the size of either the order or the rest of it.
            is_other = ~np.isclose(rest, self.filled) & (rest != self._size[fill]) & ~is_late
            is_part = is_ended & ~self.is_announced & (~says_filled | is_other)
            as_rest, as_whole = self._fits(self.filled + rest), self._fits(rest)
            if (rest <= self.filled)[is_part].any() or as_rest[is_part].sum() > as_whole[
                is_part
            ].sum():
                self.size[is_part] = (self.filled + rest)[is_part]
        is_whole = self.filled >= self.size * (1 - 1e-9)
        is_unknown = (
            ~says_filled
            & (fill >= 0)
            & (np.isnan(self._amount[fill]) | (is_whole & (not self.has_amounts)))
        )
        self._refuse(
            is_unknown,
            "the order is filled in part, and no row says how much. Name the column of the "
            f"quantity filled with {self.rows.flags.columns('filled_size=…')}, or that of the "
            f"order's id with {self.rows.flags.columns('id=…')}.",
        )
        self._refuse(
            self.has_amounts & (self.filled > self.size * 1.001),
            "more is filled than the order's size. Give the two in one unit and currency, and "
            f"name the id of each report with {self.rows.flags.columns('exec_id=…')} if some were "
            "sent twice.",
        )
        # In FIX a fill need not end the order, and a bust has a code of its own.
        is_fix = COLUMNS["accepted"].dialect(self.rows.title("accepted")) == "fix_status"
        is_undone = is_ended & says_filled & (is_whole | (is_late & (not is_fix)))
        is_bust = is_undone & (is_late | self._is(OrderStatus.CANCELLED)[end])
        self._status[end[is_bust]] = OrderStatus.BUSTED
        self._amount = np.where(self._is_refusal, np.nan, self._amount)
        is_dealt = (
            self._last(self._is_fill | self._is_revision | self._is(OrderStatus.ACCEPTED)) > end
        )
        return np.asarray((is_dealt | (fill >= 0)) & (is_bust | ~is_undone))

    def _revise(self) -> None:
        """Apply corrections and busts, which are few, one order at a time."""
        arrays, no_ids = self.rows.arrays, np.zeros(len(self._order), np.uint64)
        is_total = self.has_amounts and self.is_cumulative and "last_size" not in arrays
        amounts = np.abs(arrays["last_size"]) if "last_size" in arrays else self._amount
        ids, refs = arrays.get("exec_id", no_ids), arrays.get("exec_ref", no_ids)
        ends, is_revision = np.append(self.starts[1:], len(self._order)), self._is_revision
        for order in np.unique(self._order[is_revision]):
            pieces: list[_Piece] = []
            for row in range(self.starts[order], ends[order]):
                if self._piece[row] or is_revision[row]:
                    amount = amounts[row] if is_revision[row] else self._piece[row]
                    new = _Piece({ids[row]} - {0}, amount, self._price[row])
                    pieces = _revised(pieces, new, self._status[row], refs[row], is_total)
            self.filled[order] = filled = np.nan_to_num(
                sum(x.amount for x in pieces), nan=self.size[order]
            )
            weights = np.nan_to_num([x.amount for x in pieces], nan=1)
            self.fill_price[order] = (
                np.average([x.price for x in pieces], weights=weights) if filled else np.nan
            )

    def _fits(self, size: Floats) -> Mask:
        """Whether each is the size that its order's first row gave, or else a usual one."""
        is_usual = np.isin(size.round(6), self.usual_sizes.round(6))
        return np.where(self.is_announced, np.isclose(size, self._size[self.starts]), is_usual)

    def _is(self, status: OrderStatus) -> Mask:
        return np.asarray(self._status == status)

    @property
    def _is_fill(self) -> Mask:
        return self._is(OrderStatus.FILLED) | self._is(OrderStatus.PARTIAL)

    @property
    def _is_refusal(self) -> Mask:
        return self._is(OrderStatus.REJECTED) | self._is(OrderStatus.CANCELLED)

    @property
    def _is_revision(self) -> Mask:
        return self._is(OrderStatus.CORRECTED) | self._is(OrderStatus.BUSTED)

    def _total(self, values: NDArray[Any]) -> Floats:
        return np.add.reduceat(values, self.starts, dtype=float)

    def _last(self, chosen: Mask) -> NDArray[np.intp]:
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


def _revised(
    pieces: list[_Piece], new: _Piece, status: int, ref: int, is_total: bool
) -> list[_Piece]:
    """A revision is of the piece that it names, or else of one of its amount, or else of them all.

    With `is_total`, its amount is what the order has filled after it.
    """
    if status in (OrderStatus.FILLED, OrderStatus.PARTIAL):
        return [*pieces, new]
    amount, total = new.amount, sum(piece.amount for piece in pieces)
    if is_total and status == OrderStatus.BUSTED:
        amount = total - amount
    named = [n for n, piece in enumerate(pieces) if ref in piece.ids]
    alike = [n for n, piece in enumerate(pieces) if np.isclose(piece.amount, amount)]
    chosen = (named if named or (is_total and status == OrderStatus.CORRECTED) else alike)[-1:]
    others = [piece for n, piece in enumerate(pieces) if chosen and n not in chosen]
    rest = sum(piece.amount for piece in others)
    if status == OrderStatus.BUSTED:
        if not chosen and 0 < amount < total:
            return [piece._replace(amount=piece.amount * (1 - amount / total)) for piece in pieces]
        return others
    ids = new.ids.union(*(piece.ids for piece in pieces if piece not in others))
    amount = amount - rest * is_total if amount > 0 else total - rest or np.nan
    return [*others, _Piece(ids, amount, new.price)]
