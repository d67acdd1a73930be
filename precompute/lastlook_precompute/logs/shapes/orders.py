"""Joining the rows of one order, such as NEW and then FILLED, into one request."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from lastlook_precompute.logs.layout.cells import translate
from lastlook_precompute.logs.layout.declared import mentions
from lastlook_precompute.logs.rows import Rows
from lastlook_precompute.logs.shapes.fills import (
    ACCEPTED,
    BUSTED,
    CANCELLED,
    CORRECTED,
    FILLED,
    LATE_NS,
    NEW,
    PARTIAL,
    QUANTITIES,
    REJECTED,
    REVISIONS,
    Fills,
    OrderStatus,
)
from lastlook_precompute.logs.timing import HOUR_NS, SECOND_NS, Mask, Places

_FROM_THE_DECISION = ("accepted", "reason", "fill_price")  # the rest is from an order's first row
_OF_ONE_REPORT = (*QUANTITIES, "id", "first_id", "exec_id", "exec_ref", "exec_type", "resent")
_ROWS_TO_CHECK = 100_000

Ids = NDArray[np.uint64]  # hashes, and 0 for none


def one_row_per_request(rows: Rows) -> Rows:
    """The requests, with `accepted` as true or false. Orders with no decision are left out.

    If some were accepted and not filled whole, `filled_share` has the share of each that was.
    """
    rows.arrays["accepted"] = _statuses(rows)
    rows = _without_resends(rows)
    if (ids := _order_ids(rows)) is not None:
        order = np.argsort(ids, kind="stable")
        rows = _join(rows, order, _starts(rows, ids, order))
    elif (rows.arrays["accepted"] > CANCELLED).any() or rows.arrays.keys() & QUANTITIES:
        rows = _join(rows, each := np.arange(len(rows.arrays["time"])), each)
    rows.arrays = {name: x for name, x in rows.arrays.items() if name not in _OF_ONE_REPORT}
    if (undecided := rows.arrays["accepted"] == NEW).all():
        raise rows.error("every order is new. Give the rows that fill or reject them.")
    rows = rows.without(undecided, "orders with no decision")
    status = rows.arrays["accepted"]
    rows.arrays["accepted"] = (status != REJECTED) & (status != CANCELLED)
    _check_repeats(rows)
    return rows


def _statuses(rows: Rows) -> NDArray[np.int8]:
    if "accepted" not in rows.arrays:  # then the quantity filled tells
        name = "filled_size" if "filled_size" in rows.arrays else "last_size"
        return np.asarray(np.abs(rows.arrays[name]) > 0, np.int8)
    words, cells = set(rows.words("accepted")), rows.names["accepted"]
    if "8" in words or words == {"2"}:  # FIX's codes, under a header that does not say so
        rows.names["accepted"] = [translate(cell, "fix_status") for cell in cells]
    elif words >= {"f", "r"}:
        rows.names["accepted"] = [translate(cell, "initials") for cell in cells]
    where = rows.flags.where(f"{rows.title('accepted')}!=…")
    advice = f"is not a decision. Write true or false, or leave such rows out with {where}."
    status = rows.decode_all("accepted", {x.name.lower(): x for x in OrderStatus}, advice)
    if not (status == FILLED).any():  # then ACCEPTED is the decision, and not a receipt
        status[status == CANCELLED] = REJECTED
        status[status == ACCEPTED] = FILLED
    if "exec_type" in rows.arrays:
        revision = rows.decode("exec_type", {x.name.lower(): x for x in REVISIONS}, 0)
        is_revision = (revision > 0) & (status != REJECTED)
        status = np.where(is_revision, revision, status)
    return status


def _without_resends(rows: Rows) -> Rows:
    """Drop each report that repeats an earlier one, where it cannot be a further piece or order."""
    arrays, status = rows.arrays, rows.arrays["accepted"]
    ids, exec_ids = (arrays.get(name, np.zeros(1, np.uint64)) for name in ("id", "exec_id"))
    if not ("resent" in arrays or _has_repeats(ids) or _has_repeats(exec_ids)):
        return rows
    names = {"accepted", "side", "size", "price", "fill_price", "client", "id", "exec_id"}
    names |= {*QUANTITIES, "quote_time"} if rows.title("quote_time") else {*QUANTITIES}
    report = pl.DataFrame({name: arrays[name] for name in names & arrays.keys()}).hash_rows()
    is_repeat = ~report.is_first_distinct().to_numpy()
    is_copy = is_repeat & (exec_ids != 0)
    if "resent" in arrays:
        is_copy |= is_repeat & (rows.decode("resent", {"true": 1}, 0) == 1)
    if "id" in arrays and _has_order_ids(rows):
        # An order ends only once, so a second ending shows that all its rows were sent again.
        is_ending = (status == REJECTED) | (status == CANCELLED)
        is_ending |= (status == FILLED) & _is_in(ids, ids[status == PARTIAL])
        is_copy |= is_repeat & _is_in(ids, ids[is_ending & is_repeat & (ids != 0)])
    return rows.without(is_copy, "reports sent again")


def _has_repeats(ids: Ids) -> bool:
    return not np.diff(np.sort(ids[ids != 0])).all()


def _is_in(ids: Ids, others: Ids) -> Mask:
    return pl.Series(ids).is_in(pl.Series(others).implode()).to_numpy()


def _order_ids(rows: Rows) -> Ids | None:
    """A number that the rows of one order share. None if no order has several."""
    arrays, status = rows.arrays, rows.arrays["accepted"]
    ids, has_steps = arrays.get("id"), (status > BUSTED).any()
    if ids is None and not has_steps:
        ids = arrays.get("exec_id")
    if ids is not None:
        ids = np.where(arrays.get("first_id", 0) == 0, ids, arrays.get("first_id", ids))
        # Each row with no id is an order of its own.
        ids = np.where(ids == 0, pl.Series(arrays["line"]).hash().to_numpy(), ids)
        _follow_references(rows, ids)
        if _has_repeats(ids):
            return np.asarray(ids + _clients(rows, ids))
    is_late = status == CANCELLED
    is_late[is_late] = arrays["time"][is_late] - arrays["quote_time"][is_late] > LATE_NS
    if is_late.any():  # with no id, a bust shows by being long after a fill of the same quote
        keys = _order_key(rows, slice(None)).hash_rows().to_numpy()
        status[is_late & _is_in(keys, keys[status == FILLED])] = BUSTED
    if (is_partial := status == PARTIAL).any():
        alike = [name for name in ("side", "price", "client") if name in arrays]
        frame = pl.DataFrame({name: arrays[name] for name in ("time", *alike)})
        wait_ns = frame.select(-pl.col("time").diff(-1).over(alike)).to_series().to_numpy()
        if np.mean(wait_ns[is_partial] < SECOND_NS) > 0.5 and not _has_order_ids(rows):
            advice = f"Name the order's id with {rows.flags.columns('id=…')}."
            rows.refuse(is_partial, f"the order is filled in pieces, which no id joins. {advice}")
        if not (status == NEW).any():  # then each row is a whole order
            return None
    return _pair_by_quote(rows) if (status > CANCELLED).any() else None


def _follow_references(rows: Rows, ids: Ids) -> None:
    """Give a revision the order of the report that it names, whatever id it has itself."""
    if {"exec_id", "exec_ref"} <= rows.arrays.keys() and (refs := rows.arrays["exec_ref"]).any():
        exec_ids = rows.arrays["exec_id"]
        order_of: dict[int, int] = {}
        for row in np.flatnonzero((refs != 0) | _is_in(exec_ids, refs[refs != 0])):
            ids[row] = order_of.get(refs[row], ids[row]) if refs[row] else ids[row]
            order_of[exec_ids[row]] = ids[row]


def _clients(rows: Rows, ids: Ids) -> Ids:
    """Two clients may use one id. A row that names no client is of the last one to use its id."""
    client = pl.Series("client", rows.arrays.get("client", [0]))
    if "" in (names := rows.names.get("client", [])):
        named = client.replace(names.index(""), None).to_frame()
        client = named.select(pl.all().forward_fill().over(pl.Series(ids)).fill_null(client))[:, 0]
    return client.cast(pl.UInt64).to_numpy()


def _has_order_ids(rows: Rows) -> bool:
    """A bare `id` or a `trade_id` may differ between the rows of one order. An order's cannot."""
    return "id" in rows.given or mentions("of_an_order", rows.title("id"))


def _pair_by_quote(rows: Rows) -> Ids:
    """Ids for a log that has none: the nth order on a quote gets the nth decision on that quote."""
    frame = _order_key(rows, slice(None))
    status = rows.arrays["accepted"]
    step = pl.Series("step", np.where(status <= CANCELLED, FILLED, status))
    nth = pl.int_range(pl.len()).over(*frame.columns, "step")
    return frame.with_columns(step).with_columns(step=nth).hash_rows().to_numpy()


def _order_key(rows: Rows, some: slice) -> pl.DataFrame:
    """The columns on which all the rows of one order agree."""
    names = [name for name in ("quote_time", "side", "size", "client") if name in rows.arrays]
    return pl.DataFrame({name: rows.arrays[name][some] for name in names})


def _starts(rows: Rows, ids: Ids, order: Places) -> Places:
    """Where each order's rows start, among the rows sorted by `order`.

    Some systems reuse ids. So a row that follows a final one, on another quote, starts a new order,
    unless it corrects or cancels the fill before it.
    """
    status, is_start = rows.arrays["accepted"][order], np.diff(ids[order]) != 0
    again = np.flatnonzero(~is_start & (status[:-1] <= BUSTED))
    was, now = status[again], status[again + 1]
    same = {
        name: rows.arrays[name][order[again]] == rows.arrays[name][order[again + 1]]
        for name in ("quote_time", "side", "price")
    }
    follows_fill = (was == FILLED) | (was == CORRECTED)
    follows_fill &= (now <= BUSTED) & same["side"]
    # An id that changes side was reused. If many ids recur and none changes side, none was.
    doubtful = np.count_nonzero(~same["quote_time"])
    are_reused = np.count_nonzero(~same["side"]) > len(again) / 10
    are_unique = same["side"].all() and 10 <= doubtful <= len(order) / 3
    is_bust = same["price"] & (now == CANCELLED)
    if rows.title("quote_time"):
        follows_fill &= is_bust | are_unique
    else:
        wait_ns = rows.arrays["time"][order[again + 1]] - rows.arrays["time"][order[again]]
        is_soon = wait_ns < (SECOND_NS if are_reused else 12 * HOUR_NS)
        follows_fill &= (is_bust & (not are_reused)) | is_soon | are_unique
    is_start[again] = ~(same["quote_time"] | follows_fill | np.isin(now, REVISIONS))
    return np.flatnonzero(np.append(True, is_start))


def _join(rows: Rows, order: Places, starts: Places) -> Rows:
    """One row for each order. `order` sorts the rows by id, and `starts` is as `_starts` gives."""
    status, lengths = rows.arrays["accepted"][order], np.diff(starts, append=len(order))
    # The row that decides an order is its last final one, or else its last that is not NEW.
    rank = ((status <= BUSTED).astype(int) + (status != NEW)) * len(order)
    deciding = order[np.maximum.reduceat(rank + np.arange(len(order)), starts) % len(order)]
    joined = rows.only(order[starts])
    for name in rows.arrays.keys() & _FROM_THE_DECISION:
        joined.arrays[name] = rows.arrays[name][deciding]
    rows.left_out["further rows of the same orders"] += len(order) - len(starts)

    # Most orders are rejected, or filled whole by one row. `Fills` works out the others.
    is_revision, is_filled = np.isin(status, REVISIONS), joined.arrays["accepted"] == FILLED
    is_plain = np.add.reduceat(status == FILLED, starts) == is_filled
    is_plain &= ~np.logical_or.reduceat(is_revision | (status == PARTIAL), starts)
    is_plain &= ~_differs(rows, joined, deciding, is_filled)
    if len(others := np.flatnonzero(~is_plain)):
        their_rows = rows.only(order[~is_plain.repeat(lengths)])
        number = np.arange(len(others)).repeat(lengths[others])
        usual_sizes = np.unique(joined.arrays["size"][is_plain][:_ROWS_TO_CHECK])
        _settle(joined, others, Fills(their_rows, number, usual_sizes))
    # An order that starts with a revision was filled before the log began. But if every revision
    # does, the log only keeps each order's last state.
    in_time = np.argsort(order[starts])
    is_stray = is_revision[starts] & (is_revision.sum() > is_revision[starts].sum())
    return joined.only(in_time).without(
        is_stray[in_time], "revisions of fills that are not in the log"
    )


def _differs(rows: Rows, joined: Rows, deciding: Places, is_filled: Mask) -> Mask:
    """Whether each order's decision gives another amount or price than was asked for."""
    size, differs = joined.arrays["size"], np.zeros(len(deciding), bool)
    for name in {"size", "price"} - ({"price"} if "fill_price" in rows.arrays else set()):
        differs |= is_filled & (rows.arrays[name][deciding] != joined.arrays[name])
    if name := next((name for name in QUANTITIES if name in rows.arrays), ""):
        amount = np.abs(rows.arrays[name][deciding])
        amount = size - amount if name == "leaves_size" else amount
        differs |= np.abs(amount - size * is_filled) > 0
    return differs


def _settle(joined: Rows, places: Places, fills: Fills) -> None:
    arrays = joined.arrays
    arrays["size"][places] = fills.size
    arrays["accepted"][places] = np.where(fills.accepted, FILLED, REJECTED)
    is_repriced = np.abs(fills.fill_price / arrays["price"][places] - 1) > 1e-12
    if "fill_price" in arrays or is_repriced.any():
        arrays.setdefault("fill_price", np.full(len(arrays["size"]), np.nan))
        arrays["fill_price"][places] = fills.fill_price
    share = np.where(fills.accepted, fills.filled / fills.size, 1).round(9)
    if short := np.count_nonzero(share < 1):
        arrays["filled_share"] = np.ones(len(arrays["size"]))
        arrays["filled_share"][places] = share
        undone = np.count_nonzero(share == 0)
        counts = {"filled in part": short - undone, "busted or with nothing filled": undone}
        joined.notes += [f"{count:,} {what}" for what, count in counts.items() if count]
        if fills.has_amounts:
            _check_shares(joined)


def _check_shares(rows: Rows) -> None:
    """A quantity in another unit, or in the pair's other currency, would pass for a part fill."""
    is_filled = rows.arrays["accepted"] == FILLED
    share, price = (rows.arrays[name][is_filled] for name in ("filled_share", "price"))
    is_rate = np.isclose(share, np.minimum(price, 1 / np.maximum(price, 1)), rtol=3e-4)
    if share.max() < 0.002 or np.mean(is_rate[share < 1]) > 0.8:
        raise rows.error(
            "the quantity filled seems to be in another unit or currency than the size. Give the "
            f"two alike, or ignore it with `{rows.flags.columns('filled_size=,last_size=')}`."
        )


def _check_repeats(rows: Rows) -> None:
    """Refuse orders on several rows that no id joins, and warn of rows that are copies.

    Separate requests may share a quote too, but their number varies widely from quote to quote,
    whereas every order has about the same number of rows.
    """
    first_rows = _order_key(rows, slice(_ROWS_TO_CHECK))
    repeats = first_rows.group_by(first_rows.columns).len()["len"].to_numpy() - 1.0
    if len(repeats) >= 20 and repeats.var() < repeats.mean() / 2 and not _has_order_ids(rows):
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
