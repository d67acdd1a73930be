"""The total and its parts, against accounts kept by the test, and against `clients`."""

from copy import copy

import numpy as np
import polars as pl
import pytest

import lastlook
from lastlook import LastlookError
from tests.profit.desks import ENDS_S, FRIDAY_S, HOUR_S, PAIRS, desk

PARTS = "spread", "markout", "hedging", "inventory"
DESK = desk()


def pnl(requests=DESK.requests, ticks=DESK.ticks, adjustments=DESK.adjustments, **keywords):
    return lastlook.pnl(requests, ticks, adjustments=adjustments, **keywords)


def assert_accounts(report, expected):
    found = report.as_dict()
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-7, abs=1e-9)
    assert sum(found[part] for part in PARTS) == pytest.approx(found["total"], rel=1e-12)


@pytest.mark.parametrize("pair", PAIRS)
def test_the_parts_sum_to_the_change_in_cash_and_inventory(pair):
    own = desk(pair)
    report = pnl(own.requests, own.ticks, own.adjustments)
    assert_accounts(report, own.accounts())
    assert report.hedging < 0 < report.markups < report.spread
    assert report.markups == pytest.approx(
        own.requests.filter("accepted").select(pl.col("size").dot("markup_bp")).item()
    )
    for part in ("total", *PARTS):
        assert report.days[part].sum() == pytest.approx(getattr(report, part), rel=1e-12)
    for rows in (report.days, report.tiers, report.clients):
        assert rows.select("spread", "markout", "requests", "volume").sum().row(0) == pytest.approx(
            (report.spread, report.markout, len(own.requests), own.requests["size"].sum())
        )
    # The page gives the same money in the quote currency.
    (line,) = (line for line in repr(report).splitlines() if line.startswith("total"))
    assert float(line.split()[-1].replace(",", "")) == pytest.approx(1e6 * own.worth(ENDS_S), abs=1)


def test_days_end_at_midnight_and_the_weekends_gap_falls_on_the_day_that_opens():
    days = pnl().as_dict()["days"]
    assert [day["day"] for day in days] == ["2026-01-09", "2026-01-11", "2026-01-12"]
    sunday = DESK.worth(FRIDAY_S + 72 * HOUR_S) - DESK.worth(FRIDAY_S + 24 * HOUR_S)
    assert days[1]["total"] == pytest.approx(1e4 * sunday / DESK.mids[-1])
    assert days[-1]["position"] == pytest.approx(sum(trade[1] for trade in DESK.trades()))


@pytest.mark.parametrize(
    ("start_h", "end_h"), [(15, 20), (0, 18), (20, 75), (30, 200), (23, 70.001)]
)
def test_a_period_starts_with_what_the_earlier_rows_leave(start_h, end_h):
    start_s, end_s = (round(FRIDAY_S + hours * HOUR_S) for hours in (start_h, end_h))
    assert_accounts(pnl(start=start_s, end=end_s), DESK.accounts(start_s, end_s))


def test_a_period_with_no_requests_still_has_its_inventory():
    report = pnl(DESK.requests.head(300), start="2026-01-12")
    assert (report.spread, len(report.clients), report.days["reject_rate"][0]) == (0, 0, None)
    assert report.inventory != 0
    assert "0 requests" in report.html


@pytest.mark.parametrize(
    "keywords", [{}, {"markout_s": 1800}, {"start": "2026-01-09T15:00Z", "end": "2026-01-12"}]
)
def test_it_agrees_with_clients_even_where_the_ticks_stop(keywords):
    ticks = DESK.ticks.remove(pl.col("time").is_between(*DESK.ticks["time"][[6000, 7000]]))
    report = pnl(ticks=ticks, **keywords)
    theirs = lastlook.clients(DESK.requests, ticks, tiers=1, **keywords).clients.sort("client")
    ours = report.clients.sort("client")
    assert theirs["left_out"].sum() > 20
    for key in ("requests", "volume", "rejected", "profit"):
        assert ours[key].to_list() == pytest.approx(theirs[key].to_list(), abs=1e-6)
    assert "met no live mid" in report.cautions[0]


@pytest.mark.parametrize(
    "lost",
    [
        slice(0, 8),
        slice(6000, 6050),
        slice(-40, None),
    ],
)
def test_where_ticks_stop_briefly_trades_are_valued_at_the_last_mid(lost):
    """At the start, in the day and at the end. A hedge is dealt at the weekend too."""
    own = copy(DESK)
    kept = np.delete(np.arange(len(own.ticks)), lost)
    own.ticks, own.tick_s, own.mids = own.ticks[kept], own.tick_s[kept], own.mids[kept]
    saturday_s = FRIDAY_S + 30 * HOUR_S
    hedge = {"time": [1000 * saturday_s], "quantity": 3.0, "price": own.mid(saturday_s) + 4e-5}
    own.adjustments = pl.concat([own.adjustments, pl.DataFrame(hedge)], how="diagonal").sort("time")
    report = pnl(ticks=own.ticks, adjustments=own.adjustments)
    assert_accounts(report, own.accounts())
    assert "met no live mid" in report.cautions[0]


def test_in_a_long_outage_trades_far_from_the_last_mid_count_under_inventory_alone():
    first_s, last_s = DESK.tick_s[[6000, 11_000]]
    at_mid = pl.lit(DESK.mid(DESK.adjustments["time"].to_numpy() / 1000))
    priced = DESK.adjustments.with_columns(price=pl.coalesce("price", at_mid))
    report = pnl(ticks=pl.concat([DESK.ticks[:6001], DESK.ticks[11_000:]]), adjustments=priced)
    spread = DESK.accounts()["spread"] - DESK.accounts(first_s, last_s)["spread"]
    for time_s, bought, price, is_fill in DESK.trades():
        edge_bp = 1e4 * (1 - price / DESK.mid(first_s))
        near_bp = 5 if time_s <= first_s + 120 else 1
        spread += (
            bought * edge_bp * (is_fill and first_s <= time_s < last_s and abs(edge_bp) <= near_bp)
        )
    assert report.spread == pytest.approx(spread)
    assert report.total == pytest.approx(DESK.accounts()["total"])


def test_a_desks_own_log_needs_only_its_trades():
    plain = DESK.requests.select(
        "time", "side", "size", "accepted", price=pl.coalesce("fill_price", "price")
    )
    found = pnl(plain, adjustments=None).as_dict()
    assert found["spread"] == pytest.approx(DESK.accounts()["spread"])
    assert [found[key] for key in ("hedging", "clients", "tiers")] == [0, [], []]
    assert [found[key] for key in ("trial", "model", "markups")] == [None] * 3


def test_only_the_part_that_was_filled_moves_the_position():
    halves = DESK.requests.with_columns(
        size=2 * pl.col("size"), filled_qty=pl.col("size") * pl.col("accepted")
    )
    assert_accounts(pnl(halves), DESK.accounts())


QUANTITY = pl.col("quantity")


@pytest.mark.parametrize(
    "columns",
    [
        {"quantity": QUANTITY * 1e6},
        {
            "quantity": QUANTITY.abs(),
            "side": QUANTITY.sign().cast(int).replace_strict({1: "Buy", -1: "Sell"}),
        },
        {
            "quantity": QUANTITY.abs(),
            "type": pl.when(QUANTITY > 0).then(pl.lit("B")).otherwise(pl.lit("S")),
        },
        {"price": pl.col("price").fill_null(0)},
        {"quantity": QUANTITY.cast(str).str.replace("-", "−")},
    ],
)
def test_hedges_read_as_a_desk_writes_them(columns):
    assert_accounts(pnl(adjustments=DESK.adjustments.with_columns(**columns)), DESK.accounts())


def test_hedges_on_another_clock_draw_a_caution():
    assert pnl().cautions == ()
    late = DESK.adjustments.with_columns(pl.col("time") + 1000 * HOUR_S)
    assert "Check the clock of the adjustments" in " ".join(pnl(adjustments=late).cautions)


@pytest.mark.parametrize("held", [0, 150])
def test_an_opening_position_alone_is_in_millions(held):
    gain = pnl(adjustments=DESK.adjustments[0].with_columns(quantity=held)).total
    gain -= pnl(adjustments=None).total
    assert gain == pytest.approx(1e4 * held * (1 - DESK.mids[0] / DESK.mids[-1]), abs=1e-6)


def test_ounces_are_never_read_as_millions():
    gold = desk("XAUUSD")
    ounces = gold.requests.with_columns(pl.col("size") * 1e6), gold.ticks
    hedges = gold.adjustments.with_columns(QUANTITY * 1e6)
    for adjustments in (hedges, gold.adjustments):
        assert_accounts(pnl(*ounces, adjustments, size_unit="units"), gold.accounts())
    with pytest.raises(LastlookError, match="as if in another unit"):
        pnl(*ounces, hedges[0].with_columns(quantity=2), size_unit="units")


def test_an_opening_position_is_not_added_to_what_earlier_requests_left():
    monday_s = FRIDAY_S + 72 * HOUR_S
    held = sum(bought for time_s, bought, *_ in DESK.trades() if time_s < monday_s)
    opening = DESK.adjustments[0].with_columns(time=1000 * monday_s, quantity=held)
    adjustments = pl.concat([opening, DESK.adjustments.filter(pl.col("time") > 1000 * monday_s)])
    report = pnl(adjustments=adjustments, start=monday_s + 1)
    assert_accounts(report, DESK.accounts(monday_s + 1))


def test_a_second_exports_opening_position_is_not_added_again():
    monday_s = FRIDAY_S + 72 * HOUR_S
    held = sum(bought for time_s, bought, *_ in DESK.trades() if time_s < monday_s)

    def exports(quantity):
        again = pl.DataFrame(
            [(monday_s * 1000, quantity, None, "opening position")],
            DESK.adjustments.schema,
            orient="row",
        )
        return pl.concat([DESK.adjustments, again]).sort("time")

    assert_accounts(pnl(adjustments=exports(held)), DESK.accounts())
    with pytest.raises(LastlookError, match=f"2026-01-12T00:00 UTC is .* leave {held:g}"):
        pnl(adjustments=exports(held + 1))


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"adjustments": DESK.adjustments.with_columns(pl.col("price") * 10)}, "and the mid was"),
        ({"adjustments": DESK.adjustments.with_columns(pair=pl.lit("GBPUSD"))}, "different instr"),
        ({"adjustments": DESK.adjustments.drop("price")}, "has no column price"),
        ({"ticks": DESK.ticks.head(5000)}, "met no live mid"),
        ({"start": "2026-02-01"}, "The logs run from 2026-01-09T12:00"),
        ({"start": "2026-01-12", "end": "2026-01-10"}, "no logged time is from --from"),
        ({"slot_s": float("nan")}, "--slot-s must be a number from 1 to 86,400, not nan"),
        ({"slot_s": "600"}, "not '600'"),
        ({"tier": "fast"}, "the whole desk's"),
    ],
)
def test_bad_input_is_refused_by_cause(keywords, cause):
    with pytest.raises(LastlookError, match=cause):
        pnl(**keywords)
