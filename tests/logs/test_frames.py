"""Frames and Parquet files read as text does, and get its checks."""

import subprocess
import sys

import pandas as pd
import polars as pl
import pytest

from lastlook_precompute.logs import LogError, ReadOptions, read_ticks
from tests.logs.series import REQUESTS, TWO_DAYS, assert_is, read_requests

POLARS = pl.DataFrame(TWO_DAYS, schema=["time", "bid", "ask"], orient="row")
PANDAS = pd.DataFrame(TWO_DAYS).rename(columns={"at": "time"})
TIME = pl.col("time")
FRAMES = {
    "polars": POLARS,
    "lazy": POLARS.lazy(),
    "another zone": POLARS.with_columns(TIME.dt.convert_time_zone("Asia/Tokyo")),
    "no zone": POLARS.with_columns(TIME.dt.replace_time_zone(None).dt.cast_time_unit("ms")),
    "date and time": POLARS.with_columns(TIME.dt.time(), date=TIME.dt.date()),
    "date and duration": POLARS.with_columns(TIME - TIME.dt.truncate("1d"), date=TIME.dt.date()),
    "float seconds": POLARS.with_columns(TIME.dt.epoch("ms") / 1000),
    "decimals and spare lists": POLARS.with_columns(
        pl.col("bid").cast(pl.Decimal(10, 5)), depth=pl.concat_list("bid", "ask")
    ),
    "a categorical pair": POLARS.with_columns(ccy=pl.lit("EUR/USD", pl.Categorical)),
    "pandas": PANDAS,
    "an index of times": PANDAS.set_index("time").tz_convert("America/New_York"),
    "an index without a name": PANDAS.set_index("time").rename_axis(None).tz_localize(None),
    "two levels": PANDAS.assign(sym="EURUSD").set_index(["sym", "time"]),
    "text": PANDAS.astype(str),
    "objects": PANDAS.astype(object),
    "nullable": PANDAS.assign(time=[tick.ms * 10**6 for tick in TWO_DAYS]).convert_dtypes(),
    "no header": PANDAS.set_axis(range(3), axis=1).iloc[::-1],
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_reads_as_the_series_and_is_left_as_it_was(name, caplog):
    before = repr(FRAMES[name])
    assert_is(read_ticks(FRAMES[name]), TWO_DAYS)
    assert repr(FRAMES[name]) == before
    assert not caplog.text


def test_parquet_and_arrow_files(tmp_path):
    POLARS[:120].write_parquet(tmp_path / "a.parquet")
    POLARS[120:].write_ipc(tmp_path / "b.feather")
    assert_is(read_ticks(tmp_path), TWO_DAYS)


def test_requests_with_their_own_types():
    rows = [(r.arrived.at, r.quoted.at, r.side, 1, float(r.price), r.accepted) for r in REQUESTS]
    frame = pd.DataFrame(rows, columns=["time", "sent", "side", "size", "price", "accepted"])
    frame["side"] = frame["side"].astype("category")
    requests = read_requests(frame, ReadOptions(columns={"quote_time": "sent"}))
    assert set(requests.time_ns - requests.quote_time_ns) == {200 * 10**6}
    assert requests.accepted.tolist() == [r.accepted for r in REQUESTS]
    assert requests.side.tolist() == [r.side == "ask" for r in REQUESTS]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (
            POLARS.with_columns(POLARS["bid"].clone().scatter(7, -1.1)),
            "frame, row 7: bid '-1.1' is",
        ),
        (PANDAS.assign(time=PANDAS["time"].mask(PANDAS.index == 3)), "row 3: time '' is not a"),
        (POLARS.rename({"bid": "ask", "ask": "bid"}), "most bids are above their asks"),
        (POLARS.with_columns(TIME.dt.time()), "row 120: time doubles back"),
        (PANDAS[["bid", "ask"]], "no column time: its header is 'bid, ask'"),
        (PANDAS[:0], "no rows"),
        (pl.DataFrame(), "no column time"),
        (PANDAS["bid"], "a path, a list of paths, or one polars or pandas frame"),
        ([POLARS, POLARS], "a path, a list of paths, or one polars or pandas frame"),
        ([], "is empty"),
    ],
)
def test_a_frame_gets_a_file_s_refusals(frame, cause):
    with pytest.raises(LogError, match=cause):
        read_ticks(frame)


def test_pandas_needs_no_pyarrow_and_is_never_imported_by_the_reader():
    script = """
import sys
sys.modules["pyarrow"] = None
from lastlook_precompute.logs import read_ticks
assert "pandas" not in sys.modules
import pandas as pd
times = pd.date_range("2024-03-19", periods=3, freq="s", tz="Asia/Tokyo", unit="s")
print(read_ticks(pd.DataFrame({"mid": [1.1, None, 1.1], "pair": "EURUSD"}, index=times)).reading)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "2 ticks of EURUSD; 2024-03-18 15:00:00 to 15:00:02 UTC" in printed
