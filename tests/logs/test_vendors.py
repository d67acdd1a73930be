"""One known series, in the layouts that vendors and desks write, reads as itself."""

import bz2
import gzip
import lzma
import random
import re
import zipfile
from datetime import timedelta
from itertools import pairwise

import pytest

from lastlook_precompute.logs import LogError, ReadOptions, read_ticks
from tests.logs.series import (
    REQUESTS,
    START,
    TICKS,
    TWO_DAYS,
    assert_is,
    read,
    read_requests,
    series,
    text_of,
)

SECONDS = series(whole_seconds=True)
DENSE = [tick._replace(at=START + timedelta(0, 0.371 * n)) for n, tick in enumerate(TICKS)]
DAY_MS = 86_400_000


def layout(header, row, ticks=TWO_DAYS, **options):
    return text_of(header, row, ticks), ticks, options


def stamped(pattern, hours=0, header="time,bid,ask", **options):
    return layout(header, lambda t: f'"{t.clock(pattern, hours)}",{t.prices()}', **options)


def one_sided(ticks, separator):
    """Each tick's prices, with a side left empty where it has not changed."""
    cells = {ticks[0]: ticks[0].prices(separator)}
    for before, tick in pairwise(ticks):
        sides = zip(before[1:], tick[1:], strict=True)
        cells[tick] = separator.join("" if old == new else f"{new:.5f}" for old, new in sides)
    return cells


def with_another_pair(header, row, ours, theirs, **options):
    rows = [(t.at, row(ours, t)) for t in TICKS]
    rows += [(t.at, row(theirs, t)) for t in series(level=1.084, seed=2)]
    return text_of(header, lambda pair: pair[1], sorted(rows)), TICKS, options


CHANGES = one_sided(TWO_DAYS, "\t")
LAYOUTS = {
    "HistData": layout(
        "", lambda t: f"{t.clock('%Y%m%d %H%M%S%L', -5)},{t.prices()},0", timezone="EST"
    ),
    "TrueFX": layout("", lambda t: f"EUR/USD,{t.clock('%Y%m%d %H:%M:%S.%L')},{t.prices()}"),
    "duka": layout(
        "", lambda t: f"{t.clock('%F %T.%f')},{t.prices(order=-1)},{t.ms % 7 + 1}00000,450000"
    ),
    "volumes like prices": layout(
        "", lambda t: f"{t.iso},{t.prices()},{(1.12, 1.5, 0.9)[t.ms % 3]},1.09"
    ),
    "Dukascopy's site": layout(
        "Local time,Ask,Bid,AskVolume,BidVolume",
        lambda t: f"{t.clock('%d.%m.%Y %T.%L', 2)} GMT+0200,{t.prices(order=-1)},0.90,1.80",
    ),
    "JForex": stamped("%Y.%m.%d %T.%L", 2, "Time (EET),Bid,Ask"),
    "Tickstory": layout(
        "", lambda t: f"{t.clock('%Y%m%d,%T.%L')},{t.prices()},{t.bid:.5f},{t.ms % 5}"
    ),
    "GAIN": layout(
        "lTid,cDealable,CurrencyPair,RateDateTime,RateBid,RateAsk",
        lambda t: f"{t.ms % 10**10},D,EUR/USD,{t.clock('%F %T.%f000')},{t.prices()}",
    ),
    "GAIN without a header": layout(
        "", lambda t: f"{t.ms // 1000 + 7},EUR/USD,{t.clock('%F %T.%L')},{t.prices()},D"
    ),
    "NinjaTrader": layout(
        "",
        lambda t: f"{t.clock('%Y%m%d %H%M%S')};{t.mid};1",
        series(level=0.97, whole_seconds=True),
    ),
    "NinjaTrader at parity": layout(
        "",
        lambda t: f"{t.clock('%Y%m%d %H%M%S')};{t.mid};1.0",
        series(level=0.9999, whole_seconds=True),
    ),
    "NinjaTrader's replay": layout(
        "", lambda t: f"{t.clock('%Y%m%d %H%M%S %f0')};{t[1 + t.ms % 2]};{t.prices(';')};1"
    ),
    "MetaTrader's export": layout(
        "<DATE>\t<TIME>\t<BID>\t<ASK>\t<LAST>\t<VOLUME>\t<FLAGS>",
        lambda t: f"{t.clock('%Y.%m.%d')}\t{t.clock('%T.%L')}\t{CHANGES[t]}\t\t\t6",
    ),
    "MetaTrader's API": layout(
        "time,bid,ask,last,volume,time_msc,flags,volume_real",
        lambda t: f"{t.ms // 1000},{t.prices()},0.0,0,{t.ms},6,0.0",
    ),
    "MetaTrader's API through pandas": layout(
        ",time,bid,ask,time_msc",
        lambda t: f"{TWO_DAYS.index(t)},{t.clock('%F %T', 2)},{t.prices()},{t.ms + 7_200_000}",
        timezone="ticks=EET",
    ),
    "MetaStock": layout(
        "<TICKER>,<DATE>,<TIME>,<BID>,<ASK>",
        lambda t: f"EURUSD,{t.clock('%Y%m%d,%H%M%S')},{t.prices()}",
        SECONDS,
    ),
    "HHMMSS in spite of a unit": layout(
        "date,time,bid,ask",
        lambda t: f"{t.clock('%Y%m%d,%-H%M%S')},{t.prices()}",
        SECONDS,
        time_unit="s",
    ),
    "HHMMSS with padding": layout(
        "date , time , bid , ask",
        lambda t: f"{t.clock('%m%d%Y , %-H%M%S')} , {t.prices(' , ')}",
        SECONDS,
        time_unit="s",
    ),
    "HHMMSSmmm": layout("", lambda t: f"{t.clock('%Y%m%d,%H%M%S%L')},{t.prices()}"),
    "milliseconds of the day": layout(
        "date,time,bid,ask",
        lambda t: f"{t.clock('%F')},{t.ms % DAY_MS},{t.prices()}",
        time_unit="ms",
    ),
    "seconds of the day": layout(
        "day,time_s,bid,ask", lambda t: f"{t.clock('%F')},{t.ms % DAY_MS / 1000},{t.prices()}"
    ),
    "a column of milliseconds": layout(
        "Date,Time,Millis,Bid,Ask", lambda t: f"{t.clock('%m/%d/%Y,%T')},{t.ms % 1000},{t.prices()}"
    ),
    "seconds and nanoseconds": layout(
        "ts,nanos,bid,ask", lambda t: f"{t.ms // 1000},{t.ms % 1000 * 10**6},{t.prices()}"
    ),
    "minutes and seconds": layout(
        "date,time,seconds,bid,ask", lambda t: f"{t.clock('%F,%R,%S.%L')},{t.prices()}"
    ),
    "milliseconds without a name": layout(
        "", lambda t: f"{t.clock('%F,%T')},{t.ms % 1000},{t.prices()}", DENSE
    ),
    "a count after the row's number": layout(
        "",
        lambda t: f"{TWO_DAYS.index(t)},{t.clock('%F')},{t.ms % DAY_MS},{t.mid}",
        time_unit="ms",
    ),
    "six-digit dates": layout(
        "<DATE>,<TIME>,<BID>,<ASK>",
        lambda t: f"{t.clock('%y%m%d,%H%M%S%L')},{t.prices()}",
        date_order="ymd",
    ),
    "a spreadsheet's date and time": layout(
        "date,time,bid,ask",
        lambda t: f"{t.ms // DAY_MS + 25_569},{t.clock('1899-12-30 %T.%L')},{t.prices()}",
    ),
    ".NET": layout("time,bid,ask", lambda t: f"{t.ms + 62_135_596_800_000}0000,{t.prices()}"),
    "a column of zones": layout(
        "time,zone,bid,ask", lambda t: f"{t.clock('%F %T.%L', 1)},Europe/Paris,{t.prices()}"
    ),
    "sides as letters": layout("", lambda t: f"{t.iso},B,{t.bid}\n{t.iso},O,{t.ask}"),
    "a clock beside a timestamp": layout(
        "time,timestamp,bid,ask", lambda t: f"{t.clock('%T')},{t.iso},{t.prices()}"
    ),
    "a date at midnight": layout(
        "Date,Heure,Bid,Ask", lambda t: f"{t.clock('%F 00:00:00,%T.%L')},{t.prices()}"
    ),
    "a value date": layout(
        "value_date,dt,time,bid,ask", lambda t: f"2024-03-22,{t.clock('%F,%T.%L')},{t.prices()}"
    ),
    "kdb+'s timespan": layout(
        "date,time,sym,bid,ask", lambda t: f"{t.clock('%Y.%m.%d,0D%T.%f000')},`EURUSD,{t.prices()}"
    ),
    "pandas' timedelta": layout(
        "date,time,bid,ask", lambda t: f"{t.clock('%F,0 days %T.%f')},{t.prices()}"
    ),
    "pandas' index": layout(",bid,ask", lambda t: f"{t.clock('%F %T.%f+00:00')},{t.prices()}"),
    "FIX's names": layout(
        "SendingTime,Symbol,BidPx,OfferPx",
        lambda t: f"{t.clock('%Y%m%d-%T.%L')},EUR/USD,{t.prices()}",
    ),
    "FIX's tags": layout(
        "52,55,132,133", lambda t: f"{t.clock('%Y%m%d-%T.%L')},EUR/USD,{t.prices()}"
    ),
    "FIX's entries": layout(
        "MDEntryDate,MDEntryTime,MDEntryType,MDEntryPx,MDEntrySize",
        lambda t: "\n".join(f"{t.clock('%Y%m%d,%T.%L')},{n},{t[1 + n]},1000000" for n in (0, 1)),
    ),
    "Bloomberg": layout(
        "security,time,type,value,size",
        lambda t: "\n".join(
            f"EURUSD Curncy,{t.iso},{kind},{price},0"
            for kind, price in (("ASK", t.ask), ("BID", t.bid), ("TRADE", 1.2))
        ),
    ),
    "Refinitiv": with_another_pair(
        "#RIC,Domain,Date-Time,GMT Offset,Type,Bid Price,Ask Price",
        lambda ric, t: f"{ric},Market Price,{t.iso},+1,Quote,{t.prices()}",
        *("EUR=", "AUDNZD="),
        instrument="EUR=",
    ),
    "Refinitiv by its pair": with_another_pair(
        "code,Date[G],Time[G],GMT Offset,Bid Price,Ask Price",
        lambda ric, t: f"{ric},{t.clock('%d-%b-%Y,%T.%L').upper()},+1,{t.prices()}",
        *("EUR=", "AUDNZD="),
        instrument="eur/usd",
    ),
    "Refinitiv's local time": layout(
        "#RIC,Date[L],Time[L],GMT Offset,Bid Price,Ask Price",
        lambda t: f"EUR=,{t.clock('%Y%m%d,%T.%L', 5.5)},+5.5,{t.prices()}",
    ),
    "spot beside a forward": with_another_pair(
        "",
        lambda pair, t: f"{pair},{t.iso},{t.prices()}",
        "EURUSD",
        "EURUSD1M",
        instrument="EURUSD",
    ),
    "a tenor for an instrument": with_another_pair(
        "time,Tenor,bid,ask",
        lambda tenor, t: f"{t.iso},{tenor},{t.prices()}",
        *("SP", "1M"),
        columns="instrument=tenor",
        instrument="SP",
    ),
    "Databento": layout(
        "ts_recv,ts_event,price,size,bid_px_00,ask_px_00,bid_px_01,ask_px_01",
        lambda t: f"{t.ms + 1}000000,{t.ms}000000,1.1,1,{t.prices()},1.0,1.2",
    ),
    "a lone price": layout("Timestamp,Price,Volume", lambda t: f"{t.ms},{t.mid},1"),
    "a ladder": layout("time,mid,size,bid,ask", lambda t: f"{t.ms},{t.mid},1,1.0,1.2"),
    "spaces": layout("", lambda t: f"{t.clock('%F %T.%L')}   {t.prices(' ')} "),
    "a database's console": (
        text_of(" time | bid | ask\n------+-----+----", lambda t: f" {t.iso} | {t.prices(' | ')}")
        + "(120 rows)\n",
        TICKS,
        {},
    ),
    "a spreadsheet's days": layout(
        "time,bid,ask", lambda t: f"{t.ms / DAY_MS + 25_569:.10f},{t.prices()}", time_unit="days"
    ),
    "month first with dots": stamped("%m.%d.%Y %T.%L", date_order="mdy"),
    "month first with dots, unasked": stamped("%m.%d.%Y %T.%L"),
    "two-digit year": stamped("%-m/%-d/%y %-H:%M:%S.%L"),
    "two-digit year first": stamped("%y/%m/%d %T.%L", date_order="ymd"),
    "Oracle": stamped("%d-%b-%y %I.%M.%S.%f %p"),
    "a weekday": stamped("%a, %d %b %Y %T.%L GMT"),
    "Java": stamped("%FT%T.%L+01:00[Europe/Paris]", 1),
    "Interactive Brokers": stamped("%Y%m%d %T.%L US/Eastern", -4),
    "a colon before the milliseconds": stamped("%F %T:%L"),
    "a city in the header": stamped("%F %T.%L", -4, "time_ny,bid,ask"),
    "an offset in the header": stamped("%F %T.%L", 3, "Time (GMT+3),Bid,Ask"),
    "--columns by header": layout(
        "Zeit;Brief;Geld",
        lambda t: f"{t.iso};{t.prices(';', -1)}".replace(".", ","),
        columns="time=Zeit, bid=geld, ask=Brief",
    ),
    "--columns by place": layout(
        "", lambda t: f"{t.iso},1.3,1.4,{t.prices(order=-1)}", columns={"bid": 5, "ask": 4}
    ),
    "--columns for bars": layout(
        "time,open,high,low,close", lambda t: f"{t.iso},1.1,1.2,1.0,{t.mid}", columns="mid=close"
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_reads_as_the_series_and_without_warnings(tmp_path, caplog, name):
    text, ticks, options = LAYOUTS[name]
    assert_is(read(tmp_path, text, **options), ticks)
    assert not caplog.text


def plain(tick):
    return f"{tick.iso},{tick.prices()}"


def test_a_download_with_its_report(tmp_path):
    with zipfile.ZipFile(tmp_path / "month.zip", "w") as archive:
        archive.writestr("DAT_ASCII_EURUSD_T_202403.csv", text_of("", plain))
        gaps = "Gap of 61s found between 20240301000000 and 20240301000101.\n" * 9
        archive.writestr("DAT_ASCII_EURUSD_T_202403.txt", f"HistData.com (c) 2012\n{gaps}")
    ticks = read_ticks(tmp_path / "month.zip")
    assert_is(ticks)
    assert "passed over 'DAT_ASCII_EURUSD_T_202403.txt'" in ticks.reading


def test_days_in_a_folder_a_list_or_a_pattern(tmp_path):
    def of_the_day(tick):
        return f"{tick.ms % DAY_MS},{tick.prices()}"

    first, second = tmp_path / "eurusd-20240319.csv.bz2", tmp_path / "2024/03/20/eurusd.xz"
    second.parent.mkdir(parents=True)
    first.write_bytes(bz2.compress(text_of("", of_the_day).encode()))
    second.write_bytes(lzma.compress(text_of("", of_the_day, TWO_DAYS[120:]).encode()))
    (tmp_path / "README.md").write_text("1,000, 2,000 and more\n")
    (tmp_path / "eurusd-20240323.csv").write_text("")
    options = ReadOptions(time_unit="ms")
    for log in (tmp_path, [second, str(first)], f"{tmp_path}/[2e]*"):
        assert_is(read_ticks(log, options), TWO_DAYS)

    (tmp_path / "usdjpy-20240319.csv").write_text(text_of("", of_the_day, series(level=151)))
    with pytest.raises(LogError, match=r"several instruments \('EURUSD', 'USDJPY'\)"):
        read_ticks(tmp_path, options)
    assert_is(read_ticks(tmp_path, ReadOptions(time_unit="ms", instrument="EURUSD")), TWO_DAYS)


def test_a_bad_day_is_named_and_not_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text(text_of("time,bid,ask", plain))
    (tmp_path / "b.csv").write_text(text_of("time,bid,ask", plain, TWO_DAYS[120:]) + "x,1,1\n")
    with pytest.raises(LogError, match=r"b\.csv, line 122: time 'x'"):
        read_ticks(tmp_path)
    (tmp_path / "b.csv").write_text("Service unavailable\n")
    with pytest.raises(LogError, match=r"b\.csv: has no header.*'Service unavailable"):
        read_ticks(tmp_path)


def fix_row(r, status):
    times = f"{r.arrived.clock('%Y%m%d-%T.%L')},{r.quoted.clock('%Y%m%d-%T.%L')}"
    return f"{times},{'2' if r.side == 'bid' else '1'},1000000,{r.price},{status}"


FIX_HEADER = "TransactTime,QuoteTime,Side,OrderQty,Price,"
DOCUMENTED = "time,quote_time,side,size,price,accepted"
REQUEST_LAYOUTS = {
    "across midnight": (
        f"date,{DOCUMENTED}",
        lambda r: (
            f"{r.arrived.clock('%F,%T.%L')},{r.quoted.clock('%T.%L')},"
            f"{r.side},1,{r.price},{r.accepted}"
        ),
    ),
    "a clock for the quote": (
        "Time (EET),Quote Time,Side,Size (k),Price,Rejected",
        lambda r: (
            f"{r.arrived.clock('%F %T.%L', 2)},{r.quoted.clock('%T.%L', 2)},"
            f"{r.side},1000,{r.price},{not r.accepted}"
        ),
    ),
    "finer times beside": (
        "time,quote_time,time_msc,quote_time_msc,side,size,price,status",
        lambda r: (
            f"{r.arrived.ms // 1000},{r.quoted.ms // 1000},{r.arrived.ms},{r.quoted.ms},"
            f"{r.side},1M,{r.price},{'RA'[r.accepted]}"
        ),
    ),
    "OrdStatus": (FIX_HEADER + "OrdStatus", lambda r: fix_row(r, "82"[r.accepted])),
    "ExecType, after a new order": (
        FIX_HEADER + "ExecType",
        lambda r: f"{fix_row(r, 0)}\n{fix_row(r, '8F'[r.accepted])}",
    ),
    "FIX's codes under the documented names": (DOCUMENTED, lambda r: fix_row(r, "8F"[r.accepted])),
}


@pytest.mark.parametrize("name", REQUEST_LAYOUTS)
def test_a_layout_of_requests(tmp_path, name):
    (tmp_path / "log.csv").write_text(text_of(*REQUEST_LAYOUTS[name], REQUESTS))
    requests = read_requests(tmp_path / "log.csv", ReadOptions(side_of="client"))
    assert requests.time_ns.tolist() == [r.arrived.ms * 10**6 for r in REQUESTS]
    assert set(requests.time_ns - requests.quote_time_ns) == {200 * 10**6}
    assert requests.side.tolist() == [r.side == "ask" for r in REQUESTS]
    assert requests.accepted.tolist() == [r.accepted for r in REQUESTS]
    assert set(requests.size) == {1}


TIMES = [  # headers, cells, and the flags that they may need
    (["time"], lambda t: [t.iso], {}),
    (["Timestamp"], lambda t: [str(t.ms)], {}),
    (["ts"], lambda t: [f"{t.ms / 1000:.3f}"], {}),
    (["Time (EET)"], lambda t: [t.clock("%Y.%m.%d %T.%L", 2)], {"timezone": "EET"}),
    (["Local time"], lambda t: [t.clock("%d.%m.%Y %T.%L GMT-0500", -5)], {}),
    (["SendingTime"], lambda t: [t.clock("%Y%m%d-%T.%L")], {}),
    (["Date"], lambda t: [t.clock("%-m/%-d/%y %-I:%M:%S.%L %p")], {"date_order": "mdy"}),
    (["date", "time"], lambda t: [t.clock("%F"), t.clock("0D%T.%f000")], {}),
    (["<DATE>", "<TIME>"], lambda t: [t.clock("%Y%m%d"), t.clock("%H%M%S%L")], {}),
    (["date", "time"], lambda t: [t.clock("%d/%m/%Y"), str(t.ms % DAY_MS)], {"time_unit": "ms"}),
    (["time", "time_msc"], lambda t: [str(t.ms // 1000), str(t.ms)], {}),
]
PRICES = [
    (["bid", "ask"], lambda t: t.prices().split(",")),
    (["Offer Px", "Bid Px"], lambda t: t.prices(order=-1).split(",")),
    (["<BID>", "<ASK>"], lambda t: CHANGES[t].split("\t")),
    (["mid"], lambda t: [f"{t.mid:.6f}"]),
    (["Price"], lambda t: [f"{t.mid:.6f}"]),
]
SPARE = [
    (["volume"], lambda t: ["1"]),
    (["BidVolume", "AskVolume"], lambda t: [f"{t.ms % 9 / 4 + 0.75}", "1.00"]),
    (["#RIC"], lambda t: ["EUR="]),
    (["seq"], lambda t: [str(TWO_DAYS.index(t))]),
    (["venue"], lambda t: ["EBS"]),
]
SHAPES = 60
CAUSES = r"--time-unit|--columns|--date-order|--instrument|line \d+"


def random_shape(draw):
    time_header, time_cells, flags = draw.choice(TIMES)
    parts = [(time_header, time_cells), draw.choice(PRICES), *draw.sample(SPARE, draw.randrange(3))]
    draw.shuffle(parts)
    rows = [[cell for _, cells in parts for cell in cells(tick)] for tick in TWO_DAYS]
    separator = draw.choice(",,;\t|")
    if separator == ";" and draw.random() < 0.5:
        rows = [[c.replace(".", ",") if c.count(".") == 1 else c for c in row] for row in rows]
    is_one_sided = any("" in row for row in rows)
    if draw.random() < 0.2:
        rows.reverse()
    if has_header := draw.random() < 0.6:
        rows.insert(0, [name for names, _ in parts for name in names])
    quote = draw.choice(["", "", '"'])
    lines = [separator.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    end = draw.choice(["\n", "\r\n"])
    text = draw.choice(["", "Ticks, exported" + end * 2]) + end.join(lines)
    content = (text + end * (is_one_sided or draw.random() < 0.8)).encode(
        draw.choice(["utf-8", "utf-8-sig", "utf-16"])
    )
    # Without its header, a log does not show its zone.
    needed = "timezone" in flags and not has_header
    return draw.choice([bytes, gzip.compress])(
        content
    ), flags if needed or draw.random() < 0.7 else {}


def test_random_shapes_give_the_series_or_a_refusal_with_its_cause(tmp_path):
    refusals = []
    for seed in range(SHAPES):
        content, flags = random_shape(random.Random(seed))
        try:
            ticks = read(tmp_path, content, f"shape{seed}.csv", **flags)
        except LogError as error:
            refusals.append(error)
        else:
            assert_is(ticks, TWO_DAYS)
    assert len(refusals) < SHAPES / 8
    assert all(re.search(CAUSES, str(refusal)) for refusal in refusals)
