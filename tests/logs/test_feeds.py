"""Order books, placeholders, fixed-point prices, ids, and datasets in Hive's folders."""

import base64
import io
import re
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.evidence.pairs import check_pair
from lastlook_precompute.logs import LogError, ReadOptions, read_ticks
from tests.logs import desk
from tests.logs.series import TICKS, TWO_DAYS, assert_is, read, read_requests, series, text_of


def book_updates(sides=("bid", "ask"), add="{},5", delete="{},0"):
    """Each tick replaces the best prices, and deeper levels come and go."""
    lines = []
    for before, tick in pairwise([None, *TICKS]):
        for name, place, outward in zip(sides, (1, 2), (-3e-4, 4e-4), strict=True):
            for source, form in ((before, delete), (tick, add)):
                prices = [source[place], source[place] + outward] if source else []
                lines += [f"{tick.ms},{name},{form.format(f'{price:.5f}')}" for price in prices]
    return "\n".join(lines) + "\n"


def levels(tick):
    return [(tick.bid - 1e-4 * n, tick.ask + 3e-4 * n) for n in range(3)]


def snapshot(*header):
    names = ",".join(name.format(n, n + 1) for n in range(3) for name in header)
    return text_of(
        f"time,{names}", lambda t: f"{t.ms}," + ",".join(f"{b:.5f},{a:.5f}" for b, a in levels(t))
    )


def rows_of_levels(header, form):
    def row(tick):
        return "\n".join(form.format(tick.ms, n + 1, *p) for n, p in enumerate(levels(tick)))

    return text_of(header, row)


def with_gaps(placeholder):
    gap = f"{TICKS[9].ms - 1},{placeholder},{placeholder}\n{TICKS[9].ms},"
    return text_of("time,bid,ask", lambda t: f"{t.ms},{t.prices()}").replace(f"{TICKS[9].ms},", gap)


FEEDS = {
    "changes to a book": "time,side,price,amount\n" + book_updates(),
    "a book's buys and sells": "time,side,price,size\n" + book_updates(("buy", "sell")),
    "a book's actions": "time,side,price,action\n" + book_updates(add="{},New", delete="{},Delete"),
    "levels by index": snapshot("bids[{0}].price", "asks[{0}].price"),
    "levels from one": snapshot("bid{1}_price", "ask{1}_price"),
    "levels with an L": snapshot("Bid_L{1}", "Ask_L{1}"),
    "a row for each level": rows_of_levels("time,level,bid,ask", "{0},{1},{2:.5f},{3:.5f}"),
    "a row for each level and side": rows_of_levels(
        "time,side,price", "{0},bid,{2:.5f}\n{0},ask,{3:.5f}"
    ),
    "a depth that is a count": text_of(
        "time,depth,bid,ask", lambda t: f"{t.ms},{t.ms % 4},{t.prices()}"
    ),
    "-1": with_gaps(-1),
    "-9999": with_gaps("-9999.0"),
    "the largest integer": with_gaps(2**63 - 1),
}


@pytest.mark.parametrize("name", FEEDS)
def test_a_feed_reads_as_the_series(tmp_path, name):
    assert_is(read(tmp_path, FEEDS[name]))


@pytest.mark.parametrize("unchanged", [0, -1])
def test_a_placeholder_for_the_side_that_did_not_change(tmp_path, unchanged):
    text = text_of(
        "time,bid,ask", lambda t: f"{t.ms},{t.bid},{unchanged}\n{t.ms},{unchanged},{t.ask}"
    )
    ticks = read(tmp_path, text)
    at_each_tick = MidPath(ticks).at(np.array([tick.ms * 10**6 for tick in TICKS]))
    assert at_each_tick == pytest.approx([tick.mid for tick in TICKS], rel=1e-12)


def test_two_columns_that_could_each_be_the_time(tmp_path):
    text = text_of("", lambda t: f"{1_500_000_000 + t.ms % 10**6},{t.prices()},{t.ms}")
    with pytest.raises(LogError, match=r"columns 1 and 4 could each be the time.*--columns time=4"):
        read(tmp_path, text)
    assert_is(read(tmp_path, text, columns="time=4"))


@pytest.mark.parametrize("power", [5, 9])
def test_fixed_point_prices_are_named_as_such(tmp_path, power):
    def row(tick):
        return f"{tick.ms},EURUSD,{tick.bid * 10**power:.0f},{tick.ask * 10**power:.0f}"

    text = text_of("time,symbol,bid,ask", row)
    with pytest.raises(LogError, match=f"whole numbers.*fixed point.*--price-unit 1e-{power}"):
        check_pair(read(tmp_path, text), "EURUSD", 1e-5)
    assert_is(read(tmp_path, text, price_unit=10.0**-power))


@pytest.mark.parametrize("levels", [(0, 1), (2, 1, 0)])
def test_levels_of_a_book_are_found_without_a_column_that_names_them(tmp_path, levels):
    def rows(tick):
        wider = [1e-4 * level * (1 + tick.ms % 3) for level in levels]
        return "\n".join(f"{tick.ms},{tick.bid - x:.5f},{tick.ask + 2 * x:.5f}" for x in wider)

    assert_is(read(tmp_path, text_of("time,bid,ask", rows)))


@pytest.mark.parametrize(("side", "words"), [("side", ("buy", "sell")), ("is_bid", (True, False))])
def test_a_books_sizes_are_found_by_their_zeros(tmp_path, side, words):
    lines = [f"time,{side},price,remaining"]
    for before, tick in zip([None, *TICKS], TICKS, strict=False):
        for word, name in zip(words, ("bid", "ask"), strict=True):
            lines += [f"{tick.ms},{word},{getattr(before, name)},0"] if before else []
            lines.append(f"{tick.ms},{word},{getattr(tick, name)},{1 + tick.ms % 90}")
    assert_is(read(tmp_path, "\n".join(lines) + "\n"))


@pytest.mark.parametrize("first_id", [1_500_000_000, 3_790_000_000_000])
def test_an_id_that_looks_like_an_epoch_is_not_taken_for_the_time(tmp_path, first_id):
    text = text_of("", lambda t: f"{first_id + t.ms % 10**6},{t.prices()},{t.ms},{t.ms + 5}")
    with pytest.raises(LogError, match="columns 1, 4 and 5 could each be the time"):
        read(tmp_path, text)
    assert_is(read(tmp_path, text, columns="time=4"))
    with pytest.raises(LogError, match="could each be the time"):
        read(tmp_path, text.replace(f",{TICKS[5].ms},{TICKS[5].ms + 5}", ",,"))


def test_two_ids_that_agree_are_not_taken_for_the_time(tmp_path):
    def row(tick):
        first_trade = 1_700_000_000 + (tick.ms - TICKS[0].ms) // 300
        return f"{tick.mid},{first_trade},{first_trade + 2},{tick.ms}"

    with pytest.raises(LogError, match="--columns time=4"):
        read(tmp_path, text_of("", row))
    assert_is(read(tmp_path, text_of("", row), columns="time=4"))


def store(path, frame):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.write_parquet(path) if path.suffix == ".parquet" else frame.write_csv(path)


def times_of_day(ticks):
    frame = pl.DataFrame(ticks, schema=["time", "bid", "ask"], orient="row")
    return frame.with_columns(pl.col("time").dt.time())


@pytest.mark.parametrize("name", ["part-0.parquet", "part-0.csv"])
@pytest.mark.parametrize("day", ["date=2024-03-{}", "year=2024/month=3/day={}"])
def test_folders_give_the_pair_and_the_date(tmp_path, name, day):
    for pair, ticks in (("EUR%2FUSD", TWO_DAYS), ("USDJPY", series(240, level=151))):
        for number, part in ((19, ticks[:120]), (20, ticks[120:])):
            store(tmp_path / f"sym={pair}" / day.format(number) / name, times_of_day(part))
    store(tmp_path / "_temporary/0/sym=EURUSD/date=2024-03-19" / name, times_of_day(TICKS))
    for spare in ("_metadata", "_common_metadata", "_SUCCESS"):
        (tmp_path / spare).write_bytes(b"PAR1")
    for log in (tmp_path, f"{tmp_path}/*", sorted(tmp_path.iterdir())):
        assert_is(read_ticks(log, ReadOptions(instrument="EURUSD")), TWO_DAYS)
    with pytest.raises(LogError, match="several instruments"):
        read_ticks(tmp_path)


def test_folders_give_the_tier(tmp_path):
    frame = pl.DataFrame(desk.REQUESTS)
    store(tmp_path / "tier=fast/part.parquet", frame[:50])
    store(tmp_path / "tier=slow/part.parquet", frame[50:])
    requests = read_requests(tmp_path)
    assert requests.tier_names == ("fast", "slow")
    assert requests.tier.tolist() == [0] * 50 + [1] * (frame.height - 50)
    assert len(read_requests(tmp_path, ReadOptions(where="tier=fast")).size) == 50


def test_a_parquet_file_whose_zone_is_an_offset(tmp_path):
    """polars writes no such zone, so a name of the same length is replaced in the stored schema."""
    frame = pl.DataFrame(TICKS, schema=["time", "bid", "ask"], orient="row")
    frame.with_columns(pl.col("time").dt.convert_time_zone("Poland")).write_parquet(
        file := io.BytesIO()
    )
    schema = re.search(rb"/////[\w+/=]{100,}", file.getvalue())[0]
    changed = base64.b64encode(base64.b64decode(schema).replace(b"Poland", b"+05:30"))
    assert changed != schema
    assert_is(read(tmp_path, file.getvalue().replace(schema, changed), "ticks.parquet"))
