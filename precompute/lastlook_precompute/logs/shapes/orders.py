"""Joining the rows of one order, such as NEW and then FILLED, into one request."""

from enum import IntEnum

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook_precompute.logs.layout.cells import translate
from lastlook_precompute.logs.layout.declared import mentions
from lastlook_precompute.logs.rows import Rows

_FROM_THE_DECISION = ("accepted", "reason", "fill_price")  # the rest is from an order's first row
_ROWS_TO_CHECK = 100_000


class OrderStatus(IntEnum):
    """What a row says of its order. The first two are final. `columns.toml` has their words."""

    REJECTED = 0
    FILLED = 1
    ACCEPTED = 2
    PARTIAL = 3
    NEW = 4


def one_row_per_request(rows: Rows) -> Rows:
    """The requests, with `accepted` as true or false. Orders with no decision are left out."""
    status, ids = _statuses(rows), rows.arrays.pop("id", None)
    rows.arrays["accepted"] = status
    if ids is not None:  # each row with no id is an order of its own
        ids = np.where(ids == 0, pl.Series(rows.arrays["line"]).hash().to_numpy(), ids)
    if not (status == OrderStatus.FILLED).any():  # then ACCEPTED is the decision, and not a receipt
        status[status == OrderStatus.ACCEPTED] = OrderStatus.FILLED
    if ids is not None and (np.diff(np.sort(ids)) == 0).any():
        clients = rows.arrays.get("client", np.zeros(1)).astype(np.uint64)
        rows = _join(rows, ids + clients)
    elif (status > OrderStatus.FILLED).any():
        rows.refuse(status == OrderStatus.PARTIAL, _partial_fill(rows))
        rows = _join(rows, _pair_by_quote(rows))
    if (undecided := rows.arrays["accepted"] == OrderStatus.NEW).all():
        raise rows.error("every order is new. Give the rows that fill or reject them.")
    rows = rows.without(undecided, "orders with no decision")
    rows.arrays["accepted"] = rows.arrays["accepted"] != OrderStatus.REJECTED
    _check_repeats(rows)
    return rows


def _statuses(rows: Rows) -> NDArray[np.int8]:
    words, cells = set(rows.words("accepted")), rows.names["accepted"]
    if "8" in words or words == {"2"}:  # FIX's codes, under a header that does not say so
        rows.names["accepted"] = [translate(cell, "fix_status") for cell in cells]
    elif words >= {"f", "r"}:
        rows.names["accepted"] = [translate(cell, "initials") for cell in cells]
    where = rows.flags.where(f"{rows.title('accepted')}!=…")
    advice = f"is not a decision. Write true or false, or leave such rows out with {where}."
    return rows.decode_all("accepted", {x.name.lower(): x for x in OrderStatus}, advice)


def _pair_by_quote(rows: Rows) -> NDArray[np.uint64]:
    """Ids for a log that has none: the nth order on a quote gets the nth decision on that quote."""
    frame = _order_key(rows, slice(None))
    step = pl.Series("step", np.maximum(rows.arrays["accepted"], OrderStatus.FILLED))
    nth = pl.int_range(pl.len()).over(*frame.columns, "step")
    return frame.with_columns(step).with_columns(step=nth).hash_rows().to_numpy()


def _order_key(rows: Rows, some: slice) -> pl.DataFrame:
    """The columns on which all the rows of one order agree."""
    names = [name for name in ("quote_time", "side", "size", "client") if name in rows.arrays]
    return pl.DataFrame({name: rows.arrays[name][some] for name in names})


def _join(rows: Rows, ids: NDArray[np.uint64]) -> Rows:
    order = np.argsort(ids, kind="stable")
    status, quoted, size = (rows.arrays[name][order] for name in ("accepted", "quote_time", "size"))
    is_final = status <= OrderStatus.FILLED
    # An id that comes back on another quote after its decision is a new request: ids get reused.
    is_start = (np.diff(ids[order]) != 0) | (is_final[:-1] & (np.diff(quoted) != 0))
    starts = np.flatnonzero(np.append(True, is_start))
    # The row that decides an order is its last final one, or else its last that is not NEW.
    rank = (is_final.astype(int) + (status != OrderStatus.NEW)) * len(order) + np.arange(len(order))
    deciding = np.maximum.reduceat(rank, starts) % len(order)
    is_partial = np.logical_or.reduceat(status == OrderStatus.PARTIAL, starts)
    is_partial &= status[deciding] != OrderStatus.FILLED
    in_parts = is_final[starts] & (size[deciding] != size[starts]) & (size[deciding] != 0)
    if (wrong := is_partial | in_parts).any():
        raise rows.error(_partial_fill(rows), rows.arrays["line"][order[starts[wrong]]].min())
    in_time = np.argsort(order[starts])
    joined = rows.only(order[starts][in_time])
    for name in rows.arrays.keys() & _FROM_THE_DECISION:
        joined.arrays[name] = rows.arrays[name][order[deciding][in_time]]
    rows.left_out["further rows of the same orders"] += len(order) - len(starts)
    return joined


def _partial_fill(rows: Rows) -> str:
    return (
        "the order is filled in parts, and a request must be filled whole or rejected. Keep one "
        f"row for each order, with its whole size, by {rows.flags.where('…!=…')}, or name the "
        f"order's id with {rows.flags.columns('id=…')}."
    )


def _check_repeats(rows: Rows) -> None:
    """Refuse orders on several rows that no id joins, and warn of rows that are copies.

    The number of separate requests for one quote varies widely. That of an order's rows does not.
    """
    first_rows = _order_key(rows, slice(_ROWS_TO_CHECK))
    repeats = first_rows.group_by(first_rows.columns).len()["len"].to_numpy() - 1.0
    # A bare `id` or a `trade_id` may differ between the rows of one order. An order's id cannot.
    is_settled = "id" in rows.given or mentions("of_an_order", rows.title("id"))
    if len(repeats) >= 20 and repeats.var() < repeats.mean() / 2 and not is_settled:
        raise rows.error(
            f"most requests seem to be on several rows, which share a quote_time, "
            f"side and size. Name the order's id with {rows.flags.columns('id=…')}, or keep one "
            f"row of each with {rows.flags.where('…=…')}. If every row is a request of its own, "
            f"give `{rows.flags.columns('id=')}`."
        )
    copies = np.ones(len(rows.arrays["time"]), dtype=bool)
    copies[0] = False
    for name in ("time", "price", *first_rows.columns):
        copies[1:] &= rows.arrays[name][1:] == rows.arrays[name][:-1]
    if (count := np.count_nonzero(copies)) > len(copies) / 100:
        rows.warn(
            f"{count} rows repeat the row before, from {rows.first_of(copies)}, and each counts "
            "as a request. If exports overlap, remove the repeats."
        )
