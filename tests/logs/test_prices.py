"""What is particular to ticks and quotes: no header, and prices that cannot be right."""

import numpy as np
import pytest

from lastlook_precompute.logs import LogError, read_ticks
from tests.logs.series import read_quotes

NOW = 1_767_603_600


def write(tmp_path, header, rows):
    path = tmp_path / "log.csv"
    path.write_text(header + "".join(f"{NOW + n},{row}\n" for n, row in enumerate(rows)))
    return path


@pytest.mark.parametrize(
    "text",
    [
        "{0},1.1,1.1002\n{1},1.1001,1.1003\n",
        "{0},1.1001\n{1},1.1002\n",
        "{0};1,1;1,1002\n{1};1,1001;1,1003\n",
        "Ticks of Monday\n{0},1.1,1.1002,\n{1},1.1001,1.1003,\n",
        "EUR/USD,{0},1.1,1.1002\nEUR/USD,{1},1.1001,1.1003\n",
        "Gmt time,Ask,Bid,AskVolume\n{0},1.1002,1.1,3\n{1},1.1003,1.1001,2\n",
    ],
)
def test_ticks_with_and_without_a_header(tmp_path, text):
    path = tmp_path / "ticks.csv"
    path.write_text(text.format(NOW, NOW + 1))
    ticks = read_ticks(path)
    assert ticks.time_ns.tolist() == [NOW * 10**9, (NOW + 1) * 10**9]
    assert ticks.mid.tolist() == pytest.approx([1.1001, 1.1002], abs=1e-12)
    assert (ticks.crossed, ticks.locked, ticks.zero) == (0, 0, 0)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time,bid,ask\n", "1.1002,1.1", "most bids are above their asks"),
        ("time,bid,ask\n", "0.97,1", "far above their bids, by 309 bp"),
        ("", "0.97,1.01", "far above their bids"),
        ("", "1.1,1.1003,1.0998,1.1001", "as bars or.*--columns mid="),
        ("time,open,high,low,last\n", "1.1,1.1003,1.0998,1.1001", "as bars or.*--columns mid="),
        ("when,high,low\n", "1.1,1.1002", "its header is 'when, high, low'.*--columns bid="),
        ("time,bid,ask\n", "0,0", "every row"),
    ],
)
def test_columns_that_are_not_a_bid_and_an_ask_are_refused(tmp_path, header, row, cause):
    with pytest.raises(LogError, match=cause):
        read_ticks(write(tmp_path, header, [row] * 3))


def test_crossed_locked_and_zero_ticks_are_counted(tmp_path, caplog):
    rows = ["1.1,1.1002", "1.1003,1.1002", "1.1002,1.1002", "0,1.1002", ",", "1.1,1.1"]
    ticks = read_ticks(write(tmp_path, "time,bid,ask\n", rows))
    assert (ticks.crossed, ticks.locked, ticks.zero) == (1, 2, 2)
    assert ticks.mid.tolist() == pytest.approx([1.1001, 1.1002, 1.1])
    assert "1 crossed (left out) from line 3; 2 locked (kept) from line 4; 2 zero" in caplog.text


@pytest.mark.parametrize("row", ["2.174,02;2.174,10", "2'174.02;2'174.10", "2 174,06"])
def test_prices_with_marks_between_their_thousands_need_no_header(tmp_path, row):
    path = tmp_path / "gold.csv"
    path.write_text(f"{NOW};{row}\n{NOW + 1};{row}\n")
    assert read_ticks(path).mid.tolist() == pytest.approx([2174.06] * 2)


def test_a_bad_print_is_left_out_and_a_real_jump_is_kept(tmp_path, caplog):
    ticks = read_ticks(write(tmp_path, "time,mid\n", [1.1, 11.0, 1.1001, 1.05, 1.0501]))
    assert ticks.mid.tolist() == [1.1, 1.1001, 1.05, 1.0501]
    assert "from line 3" in caplog.text


def test_unlabelled_instruments_are_refused(tmp_path):
    with pytest.raises(LogError, match="several instruments"):
        read_ticks(write(tmp_path, "time,mid\n", [1.1, 1.27] * 20))
    with pytest.raises(LogError, match=r"line 4: the mid jumps from 1\.1 to 150"):
        read_ticks(write(tmp_path, "time,mid\n", [1.1, 1.1, 150, 150.01]))


def test_quotes_become_offsets_from_their_own_mid(tmp_path):
    rows = [
        "100,1,99.99,100.02",
        "100,5,,100.03",  # not quoted
        "100,1,100.01,100.02",  # skewed through the mid
        "100,1,100.01,99.99",  # crossed
        "100,1,100,100",  # locked
        "100,1,0,100.01",
        "100,5,NaN,n/a",
        "100,20,,",
    ]
    quotes = read_quotes(write(tmp_path, "time,mid,size,bid,ask\n", rows))
    small, large = quotes.of_tier(None).rungs
    assert (small.size, large.size) == (1, 5)
    nan = np.nan
    np.testing.assert_allclose(small.offset_bp, [[1, -1, nan, 0, nan], [2, 2, nan, 0, 1]], 1e-6)
    np.testing.assert_allclose(large.offset_bp, [[nan, nan], [3, nan]], 1e-6)
    assert (quotes.mids.crossed, quotes.mids.locked, quotes.mids.zero) == (1, 1, 1)


@pytest.mark.parametrize(("mid", "tick"), [(1.1, 1e-5), (150, 0.001), (18.5, 0.0005), (1.1, None)])
def test_the_tick_is_the_grid_of_the_prices(tmp_path, mid, tick):
    step = tick or 1.234567e-6
    rows = [f"{mid},1,{mid - n * step:.9f},{mid + n * step:.9f}" for n in range(1, 30)]
    quotes = read_quotes(write(tmp_path, "time,mid,size,bid,ask\n", rows))
    assert quotes.of_tier(None).tick == tick


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["1.1,1,0.4,0.5"], "as full prices"),
        (["1.1,1,,"], "no row has both"),
        ([f"1.1,{size},1.09,1.11" for size in range(1, 40)], "39 different sizes"),
    ],
)
def test_quotes_that_are_no_ladder_are_refused(tmp_path, rows, cause):
    with pytest.raises(LogError, match=cause):
        read_quotes(write(tmp_path, "time,mid,size,bid,ask\n", rows))


def test_ticks_keep_their_spread_unless_they_have_only_mids(tmp_path):
    path = tmp_path / "ticks.csv"
    rows = ["1700000000,0.9999,1.0001", "1700000001,1.0002,1.0001", "1700000002,0.99995,1.00005"]
    path.write_text("\n".join(["time,bid,ask", *rows, ""]))
    assert read_ticks(path).spread_bp.tolist() == pytest.approx([2, 1])
    path.write_text("time,mid\n1700000000,1.1\n")
    assert read_ticks(path).spread_bp is None
