"""What cannot be one instrument's prices is refused by its cause, and no flag is ignored."""

import os
import re
from datetime import timedelta

import pytest
from click.testing import CliRunner

from lastlook.cli import cli
from lastlook_precompute.evidence.desk_logs import read_desk_logs
from lastlook_precompute.evidence.pairs import check_pair
from lastlook_precompute.logs import LogError, ReadOptions, read_ticks
from tests.logs.series import (
    QUOTED,
    REQUESTS,
    START,
    TICKS,
    TWO_DAYS,
    assert_is,
    read,
    read_quotes,
    series,
    text_of,
)
from tests.models import base_table

HEADER = "time,bid,ask"


def plain(tick):
    return f"{tick.iso},{tick.prices()}"


def mids(tick):
    return f"{tick.iso},{tick.mid:.6f}"


def mixed(*levels, row=plain):
    ticks = [tick for n, level in enumerate(levels) for tick in series(level=level, seed=n)]
    return text_of("", row, sorted(ticks))


TWELVE_HOURS = TICKS + series(level=1.089, start=START + timedelta(hours=12), seed=1)
OTHER = series(level=1.084, seed=1)
REFUSALS = {
    "line 121: time doubles back.*--columns date=": text_of(
        "", lambda t: f"{t.clock('%T.%L')},{t.prices()}", TWO_DAYS
    ),
    "line 122: time doubles back.*AM and PM": text_of(
        HEADER, lambda t: f"{t.clock('%F %I:%M:%S.%L')},{t.prices()}", TWELVE_HOURS
    ),
    "doubles back.*several series": text_of(HEADER, plain, TICKS + OTHER),
    r"leaps by about 2\d bp and back.*--where COLUMN=": mixed(1.087, 1.084),
    "leaps by about .* several instruments": mixed(1.087, 1.084, 1.0895, row=mids),
    "leaps.*--where Venue=": text_of(
        "time,bid,ask,Venue", lambda t: f"{plain(t)},{'AB'[t in OTHER]}", sorted(TICKS + OTHER)
    ),
    "'IST', which is not one known zone": text_of(
        "Time (IST),bid,ask", lambda t: f"{t.clock('%F %T.%L')},{t.prices()}"
    ),
    "--time-unit": text_of(
        "date,time,bid,ask", lambda t: f"{t.clock('%F')},{t.ms % 86_400_000},{t.prices()}"
    ),
    "spreadsheet has cut its date": text_of(HEADER, lambda t: f"{t.clock('%M:%S.%L')[:7]},1.1,1.1"),
    "raw FIX messages": "8=FIX.4.4\x019=120\x0135=W\x01",
    "is JSON": '[{"time": 1, "mid": 1.1}]',
    "is a log of requests": "time,quote_time,side,size,price,accepted\n1,1,bid,1,1.1,true\n",
    "both bids and asks": text_of("time,type,price", lambda t: f"{t.iso},BID,{t.bid}"),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_its_cause(tmp_path, cause):
    with pytest.raises(LogError, match=cause):
        read(tmp_path, REFUSALS[cause])


WARNINGS = {
    "leaps by 2.* bp at line 121.*another pair": text_of(
        "", plain, TICKS + series(level=1.084, start=TICKS[-1].at)
    ),
    r"leaps by about [12].* bp and back": text_of(
        "", lambda t: f"{mids(t)}\n{t.iso},{t.mid + 2.2e-4}"
    ),
    "one side only, 'Bid'": text_of("Time,Bid,Volume", lambda t: f"{mids(t)},1"),
    "'Local time' does not say which zone": text_of(
        "Local time,bid,ask", lambda t: f"{t.clock('%d/%m/%Y %T')},{t.prices()}"
    ),
}


@pytest.mark.parametrize("cause", WARNINGS)
def test_what_may_be_right_draws_one_warning(tmp_path, caplog, cause):
    read(tmp_path, WARNINGS[cause])
    (warning,) = caplog.messages
    assert re.search(cause, warning)


@pytest.mark.parametrize(("unit", "doubted"), [("us", True), ("ms", False), ("s", True)])
def test_a_wrong_time_unit_shows_in_the_pace_of_the_mid(tmp_path, caplog, unit, doubted):
    read(tmp_path, text_of("", lambda t: f"{t.ms % 86_400_000},{t.prices()}"), time_unit=unit)
    assert (f"Check --time-unit {unit}" in caplog.text) == doubted


@pytest.mark.skipif("LASTLOOK_TICKS" not in os.environ, reason="needs a folder of real ticks")
def test_real_days_with_their_news_and_weekends_raise_no_doubt(caplog):
    ticks = read_ticks(os.environ["LASTLOOK_TICKS"], ReadOptions(time_unit="ms"))
    assert "2014-05-01 00:00:00 to 2014-05-15 23:59:56 UTC" in ticks.reading
    assert not caplog.text


def test_rows_that_are_only_out_of_order_are_sorted(tmp_path, caplog):
    for ticks in (TWO_DAYS[120:] + TICKS, TWO_DAYS[::2] + TWO_DAYS[1::2], TWO_DAYS[::-1]):
        assert_is(read(tmp_path, text_of(HEADER, plain, ticks)), TWO_DAYS)
    assert not caplog.text


def test_a_mid_that_bounces_across_a_coarse_tick_is_one_series(tmp_path, caplog):
    text = text_of("time,mid", lambda t: f"{t.iso},{17 + (t.ms % 2 + TICKS.index(t) // 50) / 100}")
    assert len(read(tmp_path, text).mid) == 120
    assert not caplog.text


@pytest.mark.parametrize(
    ("row", "lost", "end"),
    [(mids, 4, ""), (mids, 1, ""), (mids, 4, "\n"), (plain, 10, ""), (plain, 25, "")],
)
def test_a_cut_last_line_is_left_out(tmp_path, caplog, row, lost, end):
    ticks = read(tmp_path, text_of("", row)[: -1 - lost] + end)
    assert_is(ticks, TICKS[:-1])
    assert "left out line 120, the last" in caplog.text
    assert "left out 1 cut short" in ticks.reading


def test_a_side_is_not_carried_over_a_closure(tmp_path):
    monday = TWO_DAYS[120]
    text = text_of(HEADER, plain, TWO_DAYS).replace(plain(monday), f"{monday.iso},,{monday.ask}")
    assert_is(read(tmp_path, text), TICKS + TWO_DAYS[121:])


@pytest.mark.parametrize(
    ("option", "value"),
    [("instrument", "EUR="), ("timezone", "EET"), ("time_unit", "ms"), ("date_order", "mdy")],
)
def test_a_flag_that_changes_nothing_says_so(tmp_path, caplog, option, value):
    assert_is(read(tmp_path, text_of(HEADER, plain), **{option: value}))
    assert f"--{option.replace('_', '-')} {value} changed nothing" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": "time=Stamp"}, "time=Stamp is not one of its columns: its header is 'time, "),
        ({"columns": "bid=4"}, "bid=4 is not one of its columns"),
        ({"columns": "bid=2,ask=2"}, "two meanings"),
        ({"columns": "bid=2,bid=3"}, "bid twice"),
        ({"columns": "stamp=1"}, "NAME is one of time, date"),
        ({"columns": "time"}, "Write it as"),
        ({"columns": "quotes.time=1"}, "fits no log"),
        ({"columns": "accepted=2"}, "fits no log"),
        ({"time_unit": "hours"}, "--time-unit is 'hours'. Give one of s, ms"),
        ({"timezone": "trades=EET"}, "not a known zone"),
        ({"instrument": 3}, "--instrument is 3"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, options, cause):
    with pytest.raises(LogError, match=cause):
        read(tmp_path, text_of(HEADER, plain), **options)


def quote(tick, widen=0.0):
    return f"{tick.ms},{tick.mid},1,{tick.bid - widen:.5f},{tick.ask + widen:.5f}"


def two_tiers(tick):
    return f"A,{quote(tick)}\nB,{quote(tick, 5e-5)}"


@pytest.fixture
def desk(tmp_path):
    """The paths of quotes, requests and ticks, whose texts a test may replace."""

    def request(r):
        return f"{r.arrived.ms},{r.quoted.ms},{r.side},1,{r.price},{r.accepted}"

    texts = {
        "quotes": text_of("time,mid,size,bid,ask", quote, QUOTED),
        "requests": text_of("time,quote_time,side,size,price,accepted", request, REQUESTS),
        "ticks": text_of(HEADER, plain, QUOTED),
    }

    def write(**others):
        for name, text in (texts | others).items():
            (tmp_path / f"{name}.csv").write_text(text)
        return [tmp_path / f"{name}.csv" for name in texts]

    return write


def test_ticks_on_another_clock_are_refused_until_their_zone_is_given(desk, caplog):
    logs = desk(ticks=text_of(HEADER, lambda t: f"{t.ms + 7_200_000},{t.prices()}", QUOTED))
    with pytest.raises(LogError, match=r"2 h ahead of the quotes'.*--timezone ticks=UTC\+2"):
        read_desk_logs(*logs)
    assert_is(read_desk_logs(*logs, ReadOptions(timezone="ticks=UTC+2"))[2], QUOTED)
    assert not caplog.text


def test_a_flag_goes_to_the_log_that_needs_it(desk, caplog):
    def row(tick):
        return f"{tick.clock('%F')},{tick.ms % 86_400_000 * 1000},{tick.mid},1.5"

    logs = desk(ticks=text_of("date,Uhr,Mitte,mid", row, QUOTED))
    options = ReadOptions(time_unit="us", columns="time=Uhr,ticks.mid=3")
    quotes, _, ticks = read_desk_logs(*logs, options)
    assert_is(ticks, QUOTED)
    assert_is(quotes.mids, QUOTED)
    assert not caplog.text


def test_tiers_are_kept_apart(desk, caplog):
    path, *_ = desk(quotes=text_of("Tier,time,mid,size,bid,ask", two_tiers, QUOTED))
    quotes = read_quotes(path)
    narrow, wide = (quotes.of_tier(name).rungs[0].offset_bp for name in "AB")
    assert wide - narrow == pytest.approx(0.46, abs=0.01)
    assert (read_quotes(path, ReadOptions(tier="B")).of_tier("B").rungs[0].offset_bp == wide).all()
    with pytest.raises(LogError, match=r"share a time and size but differ in price.*--tier"):
        quotes.of_tier(None)
    with pytest.raises(LogError, match=r"no rows for 'C'. Give --tier one of 'A', 'B'"):
        read_quotes(path, ReadOptions(tier="C"))
    assert not caplog.text

    desk(quotes=text_of("Stream,time,mid,size,bid,ask", two_tiers, QUOTED))
    with pytest.raises(LogError, match=r"120 rows share a time and size.*--columns tier=Stream"):
        read_quotes(path)
    assert read_quotes(path, ReadOptions(columns="tier=Stream")).by_tier.keys() == {"A", "B"}
    read_quotes(path, ReadOptions(columns="tier="))
    assert "only the last of each" in caplog.text


def test_rungs_that_are_called_tiers_are_one_ladder(desk):
    def row(tick):
        return f"1,{quote(tick)}\n2,{quote(tick, 5e-5).replace(',1,', ',5,')}"

    quotes = read_quotes(desk(quotes=text_of("tier,time,mid,size,bid,ask", row, QUOTED))[0])
    assert ([rung.size for rung in quotes.by_tier[None].rungs], quotes.tier_names) == ([1, 5], [])


def test_ticks_of_another_pair(tmp_path, caplog):
    yen = series(level=151)
    labelled = text_of("", lambda t: f"USD/JPY,{plain(t)}", yen)
    with pytest.raises(LogError, match="of USDJPY, and the table is of another pair, EURUSD"):
        check_pair(read(tmp_path, labelled), "EURUSD", 1e-5)
    check_pair(read(tmp_path, labelled), "usdjpy-tokyo", 1e-3)
    check_pair(read(tmp_path, text_of("", lambda t: f"EUR=,{plain(t)}")), "EURUSD", 1e-5)
    assert not caplog.text
    for ticks in (
        read(tmp_path, labelled, instrument="USDJPY"),
        read(tmp_path, text_of("", plain, yen)),
        read(tmp_path, text_of("", plain), "DAT_ASCII_GBPUSD_T_202403.csv"),
    ):
        caplog.clear()
        check_pair(ticks, "EURUSD", 1e-5)
        assert "another pair" in caplog.text


def test_backtest_says_how_it_read_several_files_and_that_their_times_are_coarse(tmp_path, caplog):
    ticks = series(1500)
    base_table(protocol="firm").save(table := tmp_path / "table.npz")
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for file, part in zip(files, (ticks[:700], ticks[700:]), strict=True):
        file.write_text(text_of("Zeit,a,b", lambda t: f"{t.clock('%D %R')},{t.prices()}", part))
    arguments = ["backtest", "--ticks", *files, table, "--columns", "bid=a,ask=3", "--runs", 2]
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert "1,500 ticks" in result.stdout
    assert result.stderr.startswith(
        f"Read {files[0]} and 1 more: 1,500 ticks in 2 files; 2024-03-19 09:00:00 to "
        f"{ticks[-1].clock('%R')}:00 UTC; time=Zeit, bid=a, ask=b; times with no zone, taken as "
        "UTC; left out none\n"
    )
    assert "to the nearest minute, too coarse for a latency of 1000 ms" in caplog.text


def test_a_wild_spread_is_left_out(tmp_path, caplog):
    text = text_of(HEADER, plain).replace(plain(TICKS[9]), f"{TICKS[9].iso},1.08,1.095")
    assert_is(read(tmp_path, text), TICKS[:9] + TICKS[10:])
    assert "1 wide (left out) from line 11" in caplog.text


def test_a_desk_s_whole_seconds_are_too_coarse_for_its_latency(desk, caplog):
    def request(r):
        return f"{r.arrived.ms // 1000},{r.quoted.ms // 1000},{r.side},1,{r.price},{r.accepted}"

    read_desk_logs(*desk(ticks=text_of(HEADER, lambda t: f"{t.ms // 1000},{t.prices()}", QUOTED)))
    assert "nearest second, too coarse for a latency of 200 ms" in caplog.text
    read_desk_logs(
        *desk(requests=text_of("time,quote_time,side,size,px,status", request, REQUESTS))
    )
    assert "requests.csv: its times are whole seconds" in caplog.text
