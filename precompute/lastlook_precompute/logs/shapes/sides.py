"""Putting the bid and the ask on one row, for logs that give them on separate rows."""

from bisect import bisect_left, insort

import numpy as np
import polars as pl

from lastlook.tables.table import Floats
from lastlook.volatility import CLOSURE_S
from lastlook_precompute.logs.layout.declared import means
from lastlook_precompute.logs.rows import ASK, BID, Rows
from lastlook_precompute.logs.shapes.series import keep_top_level
from lastlook_precompute.logs.timing import Mask, Times, longest_wait_ns

_NEITHER = -1  # the side of a row that is something else, such as a trade among ticks
_RESTING = {"resting_bid": BID, "resting_ask": ASK}  # swapped, if the prices show them reversed


def join_tick_sides(rows: Rows) -> Rows:
    """From `side, price` to `bid, ask`. A side that did not change is NaN."""
    words = set(rows.words("side")) - {""}
    are_trades = len(words) == 2 and all(means("trade_side", word) for word in words)
    # Buys and sells are a book's bids and asks only if some are deleted.
    if are_trades and _deletions(rows).mean() <= 0.02 and "side" not in rows.given:
        rows.arrays["mid"] = rows.arrays["price"]
        return keep_top_level(rows)
    # Among ticks that say bid and ask, a buy or a sell is a trade.
    codes = _RESTING if are_trades else {"tick_bid": BID, "tick_ask": ASK}
    is_blank = np.isin(rows.words("side"), "")[rows.arrays["side"]]
    rows.arrays["side"] = rows.decode("side", codes, _NEITHER)
    has_ids = "entry" in rows.arrays and _name_entries(rows, is_blank)
    if "action" in rows.arrays and not has_ids:
        is_lost = _deletions(rows) & ~(rows.arrays["price"] > 0)
        is_lost &= is_blank | (rows.arrays["side"] != _NEITHER)
        if is_lost.mean() > 0.02:
            entry = rows.flags.columns("entry=…")
            rows.refuse(is_lost, f"a deletion has no price. Name its entry's id with {entry}.")
    rows = _with_both_sides(rows)
    if 0.02 < (deletes := _deletions(rows)).mean() < 0.8:  # some feeds write every size as 0
        rows.notes.append("the best prices of an order book")
        rows.arrays |= _best_prices(rows, deletes, has_ids)
        return rows.only(np.append(np.diff(rows.arrays["time"]) != 0, True))
    rows = keep_top_level(rows)
    time, side, price = (rows.arrays[name] for name in ("time", "side", "price"))
    bid, ask = (np.where(side == code, price, np.nan) for code in (BID, ASK))
    # A bid and an ask that follow each other at one time are one tick. In a longer run of such
    # rows, join the first with the second, the third with the fourth, and so on.
    joins = np.flatnonzero((time[1:] == time[:-1]) & (side[1:] != side[:-1]))
    place = np.arange(len(joins))
    in_run = place - np.maximum.accumulate(np.where(np.diff(joins, prepend=-2) > 1, place, 0))
    joins = joins[in_run % 2 == 0]
    for prices in (bid, ask):
        prices[joins + 1] = np.fmax(prices[joins], prices[joins + 1])
    rows.arrays |= {"bid": bid, "ask": ask}
    return rows.only(np.delete(np.arange(len(time)), joins))


def join_quote_sides(rows: Rows) -> Rows:
    """From `side, price` to `bid, ask`. A side stands until its next row of that size and tier."""
    rows = _with_both_sides(rows)
    rung = [name for name in ("size", "tier") if name in rows.arrays]
    frame = pl.DataFrame({name: rows.arrays[name] for name in ("time", "side", "price", *rung)})
    side, time = pl.col("side"), pl.col("time")
    # The second side of one update may be logged a moment after the first.
    is_second = (side != side.shift()) & (side != frame["side"][0]) & (time.diff() <= 2 * 10**6)
    frame = frame.with_columns(is_second=is_second.fill_null(False).over(rung))
    for name, code in (("bid", BID), ("ask", ASK)):
        standing = pl.when(side == code).then("price").forward_fill()
        price = pl.when(pl.col("is_second").shift(-1)).then(standing.shift(-1)).otherwise(standing)
        rows.arrays[name] = frame.select(price.over(rung)).to_series().to_numpy()
    return rows.only(~frame["is_second"].to_numpy())


def find_quote_sides(rows: Rows) -> None:
    """Decode the `side` column, or make one if the rows price the bid and the ask in turn."""
    if "side" in rows.arrays:
        rows.arrays["side"] = rows.decode("side", _RESTING, _NEITHER)
        return
    bid, ask = rows.arrays["bid"], rows.arrays["ask"]
    has_bid, has_ask = bid[:10_000] > 0, ask[:10_000] > 0
    if np.mean(has_bid != has_ask) > 0.9 and np.count_nonzero(np.diff(has_bid)) > len(has_bid) / 10:
        side = np.select([bid > 0, ask > 0], [BID, ASK], _NEITHER)
        rows.arrays |= {"side": side, "price": np.fmax(bid, ask)}


def carry_forward(time_ns: Times, bid: Floats, ask: Floats) -> tuple[Floats, Floats]:
    """Fill a tick's missing side with its last price, unless the market has closed since."""
    if np.count_nonzero((bid == 0) != (ask == 0)) > max(len(bid) / 10, 5):
        # Zeros this common are how the feed writes "unchanged", and not bad ticks.
        bid, ask = (np.where(prices == 0, np.nan, prices) for prices in (bid, ask))
    one_sided = np.isnan(bid) != np.isnan(ask)
    if not one_sided.any():
        return bid, ask
    waits_ns = np.diff(time_ns, prepend=time_ns[0])
    reopens = waits_ns > longest_wait_ns(waits_ns, CLOSURE_S)

    def filled(prices: Floats) -> Floats:
        latest = np.where(~np.isnan(prices) | reopens, np.arange(len(prices)), 0)
        return np.where(one_sided, prices[np.maximum.accumulate(latest)], prices)

    return filled(bid), filled(ask)


def _with_both_sides(rows: Rows) -> Rows:
    """Keep only the bids and asks. Swap the two if the prices show them to be reversed."""
    rows = rows.without(rows.arrays["side"] == _NEITHER, "neither bid nor ask")
    priced = rows.arrays["price"] > 0
    side, price = rows.arrays["side"][priced], rows.arrays["price"][priced]
    if not len(turns := np.flatnonzero(np.diff(side))):
        is_ticks = rows.flags.kind == "ticks"
        advice = f", or {rows.flags.columns('mid=…')} to take its price for the mid" * is_ticks
        raise rows.error(f"does not have rows of both bids and asks. Give both{advice}.")
    spreads = (price[turns + 1] - price[turns]) * np.diff(side)[turns]
    if np.count_nonzero(spreads < 0) > np.count_nonzero(spreads > 0):
        rows.arrays["side"] = BID + ASK - rows.arrays["side"]
    return rows


def _deletions(rows: Rows) -> Mask:
    """The rows that remove a price from an order book."""
    deletes = np.zeros(len(rows.arrays["side"]), dtype=bool)
    if "size" in rows.arrays:
        deletes |= rows.arrays["size"] == 0
    if "action" in rows.arrays:
        deletes |= rows.decode("action", {"deletion": 1}, 0) == 1
    return deletes


def _name_entries(rows: Rows, is_blank: Mask) -> bool:
    """Whether deletions name earlier entries by id. If so, fill in the sides that are blank."""
    entry, deletes = rows.arrays["entry"], _deletions(rows)
    is_known = (entry != 0) & ~pl.Series(entry).is_first_distinct().to_numpy()
    if np.count_nonzero(is_known & deletes) <= np.count_nonzero(deletes) / 2:
        return False
    side = pl.Series("side", rows.arrays["side"]).replace(_NEITHER, None)
    sides = side.to_frame().select(pl.col("side").forward_fill().over(pl.Series(entry)))
    rows.arrays["side"][is_blank] = sides["side"].fill_null(_NEITHER).to_numpy()[is_blank]
    return True


def _best_prices(rows: Rows, deletes: Mask, has_ids: bool) -> dict[str, Floats]:
    """Replay an order book. Bids are negated, so that each side's best price is its lowest."""
    side, price = rows.arrays["side"], rows.arrays["price"]
    levels: tuple[list[float], list[float]] = ([], [])
    resting: tuple[dict[float, float], dict[float, float]] = ({}, {})  # levels, by id or by price
    best = np.full((2, len(side)), np.nan)
    signed = np.where(side == BID, -price, price)
    keys = rows.arrays["entry"] if has_ids else signed
    for row in np.flatnonzero((price > 0) | deletes):
        own, other, level = levels[side[row]], levels[1 - side[row]], float(signed[row])
        if (old := resting[side[row]].pop(key := keys[row].item(), None)) is not None:
            place = bisect_left(own, old)
            del own[place : place + (own[place : place + 1] == [old])]
        if not deletes[row]:
            insort(own, level)
            resting[side[row]][key] = level
            del other[: bisect_left(other, -level)]  # prices that this one crosses are gone
        if own and other:
            best[:, row] = -levels[BID][0], levels[ASK][0]
    return {"bid": best[BID], "ask": best[ASK]}
