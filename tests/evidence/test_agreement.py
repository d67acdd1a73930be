"""Logs are checked against each other, for prices, clocks and hours, day by day."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from lastlook_precompute.evidence.desk_logs import read_dealings
from lastlook_precompute.evidence.hours import desk_hours, sudden_silences
from lastlook_precompute.logs import LogError, ReadOptions
from tests.logs.desk import (
    HOUR_MS,
    QUOTES,
    REQUESTS,
    START_MS,
    TICKS,
    clock,
    make_desk,
    read_desk,
    reshape,
    save,
)

# New York's summer time began on 9 March 2025, and Europe's on the 30th.
DAYS = [make_desk(START_MS - days * 24 * HOUR_MS, days) for days in (68, 67, 64, 63)]
MARCH = [[row for day in DAYS for row in day[log]] for log in range(3)]


def on_metatrader_clock(row, _):
    seven_hours = timedelta(hours=7) // timedelta(milliseconds=1)
    return {
        name: clock(row[name] + seven_hours, "%Y.%m.%d %H:%M:%S.%L", ZoneInfo("America/New_York"))
        for name in row.keys() & {"time", "quote_time"}
    }


@pytest.mark.parametrize("log", ["ticks", "requests"])
def test_a_clock_that_is_wrong_on_some_days_is_refused_until_it_is_named(tmp_path, log):
    logs = dict(zip(("quotes", "requests", "ticks"), MARCH, strict=True))
    logs[log] = reshape(logs[log], on_metatrader_clock)
    with pytest.raises(LogError, match=r"on 2025-03-10 .* 1 h .* other times.*NY\+7"):
        read_desk(tmp_path, **logs, timezone=f"{log}=EET")
    for zone in ("NY+7", "America/New_York+7"):
        _, requests, ticks = read_desk(tmp_path, **logs, timezone=f"{log}={zone}")
        assert (ticks.time_ns // 10**6).tolist() == [row["time"] for row in MARCH[2]]
        assert (requests.time_ns // 10**6).tolist() == [row["time"] for row in MARCH[1]]


@pytest.mark.parametrize("seconds", [-420, 45])
def test_a_clock_that_is_seconds_out_on_one_day_is_refused(tmp_path, seconds):
    last_day = DAYS[-1][0][0]["time"]
    ticks = reshape(
        MARCH[2], lambda r, _: {"time": r["time"] + 1000 * seconds * (r["time"] >= last_day)}
    )
    with pytest.raises(LogError, match=r"on 2025-03-11 the ticks' times are about \d+ s"):
        read_desk(tmp_path, *MARCH[:2], ticks)


def test_a_request_whose_two_times_are_in_different_zones_is_refused(tmp_path):
    late = reshape(REQUESTS, lambda r, n: {"time": r["time"] + HOUR_MS * (n > 150)})
    with pytest.raises(LogError, match=r"line 153: time is over a quarter of an hour after"):
        read_desk(tmp_path, requests=late)


def test_a_day_of_requests_at_other_prices_is_named(tmp_path):
    last_day = DAYS[-1][0][0]["time"]
    shifted = reshape(MARCH[1], lambda r, _: {"price": r["price"] + 1e-3 * (r["time"] > last_day)})
    with pytest.raises(LogError, match=r"on 2025-03-11, requests are priced a median of"):
        read_desk(tmp_path, MARCH[0], shifted)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r, _: {n: r[n] - HOUR_MS // 2 for n in ("time", "quote_time")}, "0.5 h ahead"),
        (lambda r, _: {"side": "ask" if r["side"] == "bid" else "bid"}, "priced like asks"),
        (lambda r, _: {"price": round(r["price"] * 1e5)}, "--price-unit 1e-5"),
        (lambda r, n: {"price": r["price"] + 2e-3 * (n % 9 == 0)}, "as if some were forwards"),
    ],
)
def test_requests_are_checked_against_ticks_when_there_are_no_quotes(tmp_path, change, cause):
    ticks = save(tmp_path / "ticks.csv", TICKS)
    read_dealings(save(tmp_path / "log.csv", REQUESTS), ticks, ReadOptions())
    with pytest.raises(LogError, match=cause):
        read_dealings(save(tmp_path / "log.csv", reshape(REQUESTS, change)), ticks)


def test_regrouped_clients_markups_and_thinned_quotes_raise_no_doubt(tmp_path, caplog):
    def two_tiers(row, _):
        wide = {"bid": row["bid"] - 9e-4, "ask": row["ask"] + 9e-4} if row["bid"] else {}
        return [{"tier": "narrow"}, wide | {"tier": "wide"}]

    def marked_up(row, number):
        return {
            "price": row["price"] + (8e-4 if row["side"] == "ask" else -8e-4) * (number % 4 == 0)
        }

    regrouped = reshape(REQUESTS, lambda _, n: {"tier": ("wide", "new")[n % 2]})
    read_desk(tmp_path, reshape(QUOTES, two_tiers), regrouped)
    read_desk(tmp_path, requests=reshape(REQUESTS, marked_up))
    read_desk(tmp_path, quotes=[row for n, row in enumerate(QUOTES) if n % 8 < 2])
    assert not caplog.text


@pytest.mark.parametrize("kept", [np.r_[:100], np.r_[:190], np.r_[-100:0], np.r_[:60, -60:0]])
def test_hours_count_only_while_the_requests_were_logged(tmp_path, caplog, kept):
    quotes, requests, _ = read_desk(tmp_path, requests=[REQUESTS[n] for n in kept])
    quotes = quotes.of_tier(None)
    waits = np.diff(requests.quote_time_ns, append=quotes.time_ns[-1])
    logged = waits[np.diff(kept, append=0) == 1].sum() / 86_400e9
    assert desk_hours(quotes.time_ns, requests.quote_time_ns).days == pytest.approx(
        logged, rel=0.02
    )
    assert "the log of requests seems to have stopped" in caplog.text


def test_requests_with_a_markup_draw_a_warning(tmp_path, caplog):
    def marked_up(row, _):
        return {"price": row["price"] + (3e-5 if row["side"] == "ask" else -3e-5)}

    read_desk(tmp_path, requests=reshape(REQUESTS, marked_up))
    assert "priced about 0.27 bp wider than the quote in force" in caplog.text


def test_a_quiet_night_is_not_taken_for_a_cut():
    random = np.random.default_rng(0)
    for per_day in (100, 1000, 30_000):
        times = np.sort(random.uniform(0, 20, 20 * per_day))
        busy = 0.51 - 0.49 * np.cos(2 * np.pi * times)
        asked = times[random.random(len(times)) < busy]
        assert not sudden_silences((np.r_[0, asked, 20] * 86_400e9).astype(np.int64)).any()
