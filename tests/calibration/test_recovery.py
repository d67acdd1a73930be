"""The estimates against the truth of desks whose logs our simulator had no part in."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import lastlook
from lastlook.config.file import EXAMPLES
from lastlook_precompute.calibrate.demand.feedback import judge_feedback
from lastlook_precompute.calibrate.estimate import Estimate
from lastlook_precompute.calibrate.output.wording import describe
from lastlook_precompute.evidence.intervals import Interval
from tests.calibration.desk import Desk, against_truth, fit
from tests.models import base_config


def estimates(report, desk):
    top = {"volatility_bp": desk.volatility_bp, "flow_decay": desk.flow_decay}
    return against_truth(report, top, desk)


def assert_recovers(report, desk):
    for key, size, estimate, truth in estimates(report, desk):
        assert abs(estimate["value"] - truth) <= 4 * estimate["stderr"], (key, size)
    smallest = report["ladder"][0]
    for key in ("requests_per_day", "price_sensitivity"):
        assert smallest[key]["identified"]
        assert smallest[key]["value"] == pytest.approx(getattr(desk, key)[0], rel=0.15)


def test_twenty_days_with_weekends_feedback_and_prices_on_the_tick():
    desk = Desk(days=26, weekends=True, flow_decay=1.5, tick=1e-5, offsets_bp=(0.2, 0.9))
    report = fit(*desk.logs())
    assert_recovers(report, desk)
    assert (report["open_days"], report["closed_days"]) == pytest.approx((20, 6), abs=0.01)
    assert report["demand"] == "exponential"
    assert report["feedback_detected"]
    assert report["flow_decay"]["identified"]
    assert all(rung["fit_p_value"] > 0.001 for rung in report["ladder"])


def test_sizes_differ_in_sensitivity_only_as_far_as_the_logs_clearly_show():
    def slopes(*truth):
        ladder = fit(*Desk(days=1, price_sensitivity=truth).logs())["ladder"]
        return [rung["price_sensitivity"] for rung in ladder]

    small, large = slopes(2.0, 2.4)
    assert small["estimate"] < small["value"] < large["value"] < large["estimate"]
    small, large = slopes(2.0, 4.0)
    assert large["value"] > small["value"] + 1


def test_logistic_demand_is_recognised():
    desk = Desk(half_demand_bp=(0.4, 0.5), price_sensitivity=(6, 5), offsets_bp=(0, 1.2))
    report = fit(*desk.logs())
    assert report["demand"] == "logistic"
    assert_recovers(report, desk)


def test_a_rare_size_keeps_its_place_in_the_ladder():
    desk = Desk(half_demand_bp=(0.4, 0.5), price_sensitivity=(6, 5), offsets_bp=(0, 1.2))
    quotes, requests, ticks = replace(desk, requests_per_day=(2000, 5)).logs()
    is_large, mid = pl.col("size") == 5, pl.col("mid")
    fixed = (
        pl.when(is_large).then(mid * factor).otherwise(side).alias(side)
        for side, factor in (("bid", 1 - 0.9e-4), ("ask", 1 + 0.9e-4))
    )
    offset_bp, best_bp = np.linspace(0, 3, 301), []
    for rung in fit(quotes.with_columns(fixed), requests, ticks)["ladder"]:
        slope, half_bp = rung["price_sensitivity"]["value"], rung["half_demand_bp"]["value"]
        earned = offset_bp / (1 + np.exp(slope * (offset_bp - half_bp)))
        best_bp.append(offset_bp[earned.argmax()])
    assert best_bp[1] / best_bp[0] == pytest.approx(0.9 / 0.6, rel=0.15)


def test_fixed_offsets_take_no_demand_from_like():
    logs = Desk(days=1, offsets_bp=(0.4, 0.4)).logs()
    alone, given = (fit(*logs, like=like)["ladder"] for like in (None, base_config()))
    for key in ("price_sensitivity", "requests_per_day"):
        assert [rung[key]["value"] for rung in given] == pytest.approx(
            [rung[key]["value"] for rung in alone], rel=0.05
        )


def test_a_score_that_decays_with_time():
    desk = Desk(days=8, half_life_s=1800, flow_decay=3)
    report = fit(*desk.logs(), like=base_config(half_life_s=1800))
    assert_recovers(report, desk)
    assert report["flow_decay"]["identified"]


def test_intervals_cover_and_the_tests_seldom_cry_wolf():
    desk, seeds = Desk(days=2, row_every_s=120, tick_every_s=120), 100
    covered, alarms, normal = defaultdict(list), 0, 0
    for seed in range(seeds):
        report = fit(*desk.logs(seed))
        alarms += report["feedback_detected"]
        normal += report["marks"]["law"] == "normal"
        for key, _, estimate, truth in estimates(report, desk):
            if estimate["stderr"]:
                covered[key].append(estimate["low"] <= truth <= estimate["high"])
    assert len(covered) == 7
    for key, hits in covered.items():
        assert np.mean(hits) > 0.95 - 3 * (0.95 * 0.05 / len(hits)) ** 0.5, key
    assert 0.93 < np.mean(np.concatenate(list(covered.values()))) < 0.975
    assert 1 <= alarms <= 11
    assert normal >= 95


def test_bursts_of_flow_widen_the_interval():
    calm = Desk(days=10, row_every_s=120, tick_every_s=120)
    steady, bursty = (fit(*replace(calm, bursts=b).logs()) for b in (0, 0.5))
    assert bursty["flow_decay"]["stderr"] > 2.5 * steady["flow_decay"]["stderr"]


def test_rejections_at_the_quiet_time_of_day_are_not_feedback():
    desk = Desk(days=8)
    quotes, requests, ticks = desk.logs()
    quiet = requests["time"].dt.hour().to_numpy() >= 12
    chance = np.random.default_rng(1).random(len(requests))
    requests = requests.with_columns(accepted=chance > np.where(quiet, 0.4, 0.05))
    flow_decay = fit(quotes, requests, ticks)["flow_decay"]
    assert abs(flow_decay["estimate"]) < 4 * flow_decay["stderr"] < 1.5


@pytest.mark.parametrize("fitted", [-1.5, -3.98])
def test_flow_that_rose_after_rejections_does_not_erase_the_assumed_feedback(fitted):
    flow_decay = judge_feedback(
        Interval.normal(fitted, 0.6), 0.03, Estimate(0.1, "like")
    ).flow_decay
    assert (flow_decay.value, flow_decay.source) == (0.1, "like")
    assert "a busy market" in flow_decay.doubt
    assert "the config keeps 0.1" in flow_decay.doubt
    assert describe(flow_decay).endswith("but it cannot be negative")


@pytest.mark.parametrize("lost", ["quotes", "requests", "both"])
def test_an_outage_is_not_exposure(lost):
    desk = Desk(daily_swing=0)
    quotes, requests, ticks = desk.logs()
    running = pl.col("time").dt.day() != 6
    quotes = quotes if lost == "requests" else quotes.filter(running)
    requests = requests if lost == "quotes" else requests.filter(running)
    report = fit(quotes, requests, ticks)
    assert report["open_days"] == pytest.approx(2, abs=0.01)
    assert_recovers(report, desk)


def test_requests_that_cover_part_of_the_quotes(caplog):
    desk = Desk(days=4, daily_swing=0)
    quotes, requests, ticks = desk.logs()
    report = fit(quotes, requests.filter(pl.col("time").dt.day().is_in([6, 7])), ticks)
    assert_recovers(report, desk)
    assert "left out 48" in caplog.text


def test_a_pulled_side_is_not_exposure_and_its_requests_do_not_count(caplog):
    desk = Desk()
    quotes, requests, ticks = desk.logs()
    quotes = quotes.with_columns(bid=pl.when(pl.col("time").dt.minute() >= 40).then("bid"))
    assert_recovers(fit(quotes, requests, ticks), desk)
    assert "on a side that was not quoted" in caplog.text


def test_sizes_between_rungs_keep_their_volume_on_the_next_one_up(caplog):
    quotes, requests, ticks = Desk(days=1).logs()
    clean = fit(quotes, requests, ticks)
    odd = requests.with_columns(pl.col("size") * 0.73)
    for whole, part in zip(clean["ladder"], fit(quotes, odd, ticks)["ladder"], strict=True):
        for key, share in (("requests_per_day", 0.73), ("price_sensitivity", 1)):
            assert part[key]["value"] == pytest.approx(share * whole[key]["value"], rel=0.002)
    fit(quotes, pl.concat([odd, odd[:3].with_columns(size=50.0)]), ticks)
    assert "3 larger than the ladder" in caplog.text


def test_one_freak_quote_does_not_bend_the_fit():
    desk = Desk()
    quotes, requests, ticks = desk.logs()
    freak = quotes[2001].with_columns(
        pl.col("time") - pl.duration(seconds=1), pl.col("bid", "ask") * 1.001
    )
    report = fit(pl.concat([quotes, freak]), requests, ticks)
    assert report["demand"] == "exponential"
    assert_recovers(report, desk)


def test_a_demand_of_neither_form_fails_the_goodness_of_fit():
    quotes, requests, ticks = Desk(days=5).logs()
    mids = quotes.select(quote_time="time", mid="mid")
    offset_bp = (pl.col("price") / pl.col("mid") - 1).abs() * 1e4
    requests = requests.sort("quote_time").join_asof(mids, on="quote_time")
    dented = requests.filter(~offset_bp.is_between(0.25, 0.35) | (pl.col("size") == 5))
    small, large = fit(quotes, dented, ticks)["ladder"]
    assert small["fit_p_value"] < 0.001 < large["fit_p_value"]


def test_a_tables_own_logs_give_back_its_exponential_demand(tmp_path):
    """Only the skew varies, and large fills make it irreversible, which can pass for a bend."""
    truth = (table := lastlook.solve(EXAMPLES / "EURUSD.toml")).config.ladder
    lastlook.simulate(table, paths=1, hours=96, logs=tmp_path, tick_every_ms=60_000)
    logs = [tmp_path / f"{name}.csv" for name in ("quotes", "requests", "ticks")]
    ladder = lastlook.calibrate(*logs).config.ladder
    assert ladder.demand == "exponential"
    assert ladder.price_sensitivity[:3] == pytest.approx(truth.price_sensitivity[:3], rel=0.1)
    assert len(lastlook.clients(*logs[1:], quotes=logs[0]).tiers) == 1
