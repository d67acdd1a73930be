"""The market's conventions: base currencies, trade dates, spot dates and a book's entries."""

import random
from datetime import datetime

import numpy as np
import polars as pl
import pytest

from lastlook_precompute.logs import ASK, LogError, ReadOptions, read_ticks
from tests.logs.series import read_requests


def buys_of_a_million(pair, price):
    """The client buys a million of the first currency. Every other order is in the second."""
    time = 1_770_000_000_000 + 5003 * np.arange(20)
    orders = {"side": ["buy", "sell"], "size": [1e6, 1e6 * price], "ccy": [pair[:3], pair[3:]]}
    frame = pl.DataFrame({name: values * 10 for name, values in orders.items()})
    return frame.with_columns(time=time, quote_time=time - 200, price=price, accepted=True)


@pytest.mark.parametrize(
    ("pair", "price", "is_settled"),
    [
        *[("XPTUSD", 950.0, True), ("USDKZT", 500.0, True), ("EURUZS", 13_000.0, True)],
        *[("ZARJPY", 8.2, True), ("NOKSEK", 0.97, True), ("USDCHF", 0.9, True)],
        *[("SGDHKD", 5.8, False), ("PLNHUF", 92.0, False), ("JPYKRW", 9.3, False)],
    ],
)
def test_the_first_currency_is_known_or_asked_for(pair, price, is_settled, caplog):
    frame, options = buys_of_a_million(pair, price), {"side_of": "client"}
    if not is_settled:
        with pytest.raises(LogError, match=f"--instrument {pair}"):
            read_requests(frame, ReadOptions(**options))
    for instrument in [pair, f"{pair[:3]}/{pair[3:]}", *[None] * is_settled]:
        requests = read_requests(frame, ReadOptions(**options, instrument=instrument))
        assert (set(requests.size), set(requests.side)) == ({1}, {ASK})
    assert not caplog.text


@pytest.mark.parametrize(
    ("pair", "spot"), [("USD/CAD", 0), ("USDTRY", 0), ("EURCAD", 1), (None, 0)]
)
def test_spot_is_the_next_day_for_some_pairs(pair, spot):
    frame = buys_of_a_million("USDCAD", 1.36).drop("ccy").with_columns(size=1, side=pl.lit("bid"))
    tenors = pl.Series(["T+1", "T+2"]).gather([spot, spot, spot, 1 - spot] * 5)
    frame = frame.with_columns(tenor=tenors)
    if pair is None:
        with pytest.raises(LogError, match=r"T\+1.*--instrument"):
            read_requests(frame)
    else:
        assert len(read_requests(frame.with_columns(symbol=pl.lit(pair))).size) == 15


def ticks_from(start, hours):
    time = pl.datetime_range(start, pl.lit(start) + pl.duration(hours=hours), "20s", eager=True)
    mid = np.exp(np.random.default_rng(0).normal(0, 1.5e-4, len(time)).cumsum())
    return pl.DataFrame({"utc": time.dt.replace_time_zone("UTC"), "mid": mid})


def dated(ticks, date_zone="America/New_York", ahead_h=7, zone="UTC"):
    date = pl.col("utc").dt.convert_time_zone(date_zone).dt.replace_time_zone(None)
    return ticks.select(
        TradeDate=(date + pl.duration(hours=ahead_h)).dt.strftime("%Y%m%d"),
        time=pl.col("utc").dt.convert_time_zone(zone).dt.strftime("%T"),
        mid="mid",
    )


@pytest.mark.parametrize("zone", ["UTC", "Europe/London", "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("start", "hours"), [(datetime(2026, 2, 10, 18), 5.5), (datetime(2026, 7, 6), 80)]
)
def test_a_trade_date_that_rolls_in_new_york_or_at_midnight(start, hours, zone):
    ticks = ticks_from(start, hours)
    for frame in (dated(ticks, zone=zone), dated(ticks, zone, 0, zone)):
        for rows in (frame, frame.reverse(), *[frame.sort("TradeDate", "time")] * (hours > 24)):
            found = read_ticks(rows, ReadOptions(timezone=zone))
            assert (found.time_ns == ticks["utc"].dt.epoch("ns").to_numpy()).all()


def test_a_trade_date_that_rolls_at_another_time_is_refused():
    with pytest.raises(LogError, match="neither at midnight nor at 17:00 in New York"):
        read_ticks(dated(ticks_from(datetime(2026, 2, 9), 80), "Pacific/Auckland", -7))


def book_updates():
    """Entries come, move and go, and several may share a price. Also each moment's true mid."""
    draw, book, rows, mids = random.Random(0), {}, [], []
    for number in range(600):
        side, entry = number % 2, number
        own = [key for key, (its_side, _) in book.items() if its_side == side]
        action = draw.choice([0, 1, 2, 2]) if len(own) > 3 else 0
        price = 1.1 + (2 * side - 1) * draw.randint(1, 6) * 1e-5
        entry = draw.choice(own) if action else entry
        book[entry] = side, price
        if action == 2:
            del book[entry]
        rows.append((1_770_000_000_000 + 700 * number, action, side, f"e{entry}", price))
        bids, asks = ([at for its, at in book.values() if its == code] for code in (0, 1))
        mids += [(max(bids) + min(asks)) / 2] if asks else []
    header = ["time", "MDUpdateAction", "MDEntryType", "MDEntryID", "MDEntryPx"]
    return pl.DataFrame(rows, header, orient="row"), mids


@pytest.mark.parametrize("blank", [["MDEntryPx"], ["MDEntryPx", "MDEntryType"]])
def test_a_deletion_may_give_only_the_entrys_id(blank):
    updates, mids = book_updates()
    updates = updates.with_columns(pl.when(pl.col("MDUpdateAction") != 2).then(pl.col(blank)))
    assert read_ticks(updates).mid == pytest.approx(mids, rel=1e-12)
    with pytest.raises(LogError, match=r"a deletion has no price.*--columns entry="):
        read_ticks(updates.drop("MDEntryID"))
