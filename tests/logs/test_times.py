from datetime import UTC, datetime

import pytest

from lastlook_precompute.logs import LogError, ReadOptions, read_ticks

MOMENT_NS = int(datetime(2026, 1, 25, 14, 30, 5, tzinfo=UTC).timestamp()) * 10**9 + 250_000_000


def read_times(tmp_path, times, **options):
    path = tmp_path / "ticks.csv"
    path.write_text("time;mid\n" + "".join(f"{time};1.1\n" for time in times))
    return read_ticks(path, ReadOptions(**options)).time_ns.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-25T14:30:05.250Z",
        "2026-01-25t14:30:05.25z",
        "2026-01-25 14:30:05.250000",
        "2026-01-25 14:30:05,250",
        "2026-01-25T20:00:05.250+05:30",
        "2026-01-25 09:30:05.250-0500",
        "2026-01-25 15:30:05.250+01",
        "2026-01-25 15:30:05.250 +0100",
        "2026-01-25 14:30:05.250 UTC",
        "2026-01-25 09:30:05.250 EST",
        "2026/01/25 14:30:05.250",
        "2026.01.25D14:30:05.250000000",
        "20260125-14:30:05.250",
        "20260125 143005250",
        "20260125T143005.25Z",
        "20260125143005250",
        "25.01.2026 15:30:05.250 GMT+0100",
        "25/01/2026 14:30:05.250",
        "1/25/2026 2:30:05.250 PM",
        "25 Jan 2026 14:30:05.250",
        "25-JAN-26 14:30:05.250",
        "January 25, 2026 14:30:05.250",
        "1769351405.25",
        "1769351405,25",
        "1769351405250",
        "1769351405250.0",
        "1769351405250000",
        "1769351405250000000",
        " 1769351405250 ",
    ],
)
def test_every_usual_spelling_is_the_same_moment(tmp_path, text):
    assert read_times(tmp_path, [text]) == [MOMENT_NS]


def test_spellings_may_be_mixed(tmp_path):
    times = ["2026-01-25T14:30:05.250Z", "2026-01-25 15:30:06+01:00", "2026-01-25 14:31"]
    waits = [time - MOMENT_NS for time in read_times(tmp_path, times)]
    assert waits == [0, 750_000_000, 54_750_000_000]


def test_offsets_may_change_from_row_to_row(tmp_path):
    times = [f"2026-01-25T{14 + hours}:30:05.250{hours:+03}:00" for hours in (1, 2, -1, 1)]
    assert read_times(tmp_path, times) == [MOMENT_NS] * 4
    halves = [f"01/25/2026 02:30:05.250 {half}" for half in ("AM", "PM")]
    assert read_times(tmp_path, halves) == [MOMENT_NS - 12 * 3600 * 10**9, MOMENT_NS]


def test_fractions_may_differ_in_width(tmp_path):
    fractions = [".125", ".25", ".375000", ".5", ".625000000", ".7500", ".875"]
    times = read_times(tmp_path, [f"2026-01-25 14:30:05{end}" for end in [*fractions, ""]])
    assert times == [MOMENT_NS + 125_000_000 * eighth for eighth in range(-2, 6)]


def test_nanoseconds_survive(tmp_path):
    assert read_times(tmp_path, ["1769351405.250000001"]) == [MOMENT_NS + 1]
    assert read_times(tmp_path, [MOMENT_NS + 1]) == [MOMENT_NS + 1]


def test_small_numbers_need_their_unit(tmp_path):
    with pytest.raises(LogError, match=r"such as 7135\. Give --time-unit"):
        read_times(tmp_path, [7135, 16860])
    assert read_times(tmp_path, [0, 7135], time_unit="ms") == [0, 7_135_000_000]
    with pytest.raises(LogError, match="after the year 2099"):
        read_times(tmp_path, [1769351405250], time_unit="s")


def test_day_or_month_first_is_settled_by_the_file_or_the_flag(tmp_path):
    ambiguous = ["05/01/2026 10:00:00", "06/01/2026 10:00:00"]
    with pytest.raises(LogError, match="--date-order dmy"):
        read_times(tmp_path, ambiguous)
    for order, days in [("dmy", 1), ("mdy", 31)]:
        first, second = read_times(tmp_path, ambiguous, date_order=order)
        assert second - first == days * 86_400 * 10**9
    settled = read_times(tmp_path, [*ambiguous, "13/01/2026 10:00:00"])
    assert settled[:2] == read_times(tmp_path, ambiguous, date_order="dmy")
    with pytest.raises(LogError, match="line 4"):
        read_times(tmp_path, ["13/01/2026 10:00:00", "14/01/2026 10:00:00", "01/15/2026 10:00:00"])


def test_the_timezone_applies_only_to_dates_that_name_none(tmp_path):
    times = ["2026-01-25 09:30:05.250", "2026-01-25T14:30:05.250Z", "2026-07-25 10:30:05.250"]
    summer = MOMENT_NS + 181 * 86_400 * 10**9
    assert read_times(tmp_path, times, timezone="America/New_York") == [MOMENT_NS] * 2 + [summer]
    with pytest.raises(LogError, match=r"line 2.*clocks change"):
        read_times(tmp_path, ["2026-11-01 01:30:00"], timezone="America/New_York")
    with pytest.raises(LogError, match="not a known zone"):
        read_times(tmp_path, times, timezone="Mars/Olympus")


@pytest.mark.parametrize(
    "text",
    [
        "14:30:05",
        "2026-01-25",
        "2026-02-30 14:30:05",
        "9999-12-31 23:59:59",
        "9999-12-31 23:59:59.999",
        "2026-01-25 14:61:05.250",
        "0001-01-01 00:00:00",
        "2026-01-25 14:30:05 IST",
        "30:05.3",
        "",
    ],
)
def test_what_is_not_one_moment_is_named_by_its_line(tmp_path, text):
    with pytest.raises(LogError, match=r"line 3: time .* is not a time"):
        read_times(tmp_path, ["2026-01-25 14:30:05", text])


def test_epochs_that_a_spreadsheet_rounded_are_refused(tmp_path):
    with pytest.raises(LogError, match="rounded to six digits"):
        read_times(tmp_path, ["1.76935E+12", "1.76936E+12"])
    assert read_times(tmp_path, ["1.769351405000000000e+09"]) == [MOMENT_NS - 250_000_000]


def test_a_date_column_joins_a_clock_column(tmp_path):
    path = tmp_path / "ticks.csv"
    path.write_text("<DATE>\t<TIME>\t<BID>\t<ASK>\n2026.01.25\t14:30:05.250\t1.1\t1.1002\n")
    assert read_ticks(path).time_ns.tolist() == [MOMENT_NS]
