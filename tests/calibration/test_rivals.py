"""The whole loop, among clients who have no demand curve and take the best of several dealers."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import lastlook
from benchmarks.dealing import Rule, Served, deal
from benchmarks.prices import Prices
from benchmarks.rival_dealers import BANK, BROKER
from lastlook_precompute.calibrate import steps

PRICES = Prices.made_up(0, days=2, wait_s=8)
LIKE = {"risk_aversion": 0.001, "inventory_limit": 60}
OLD = Rule.by_hand(BANK, PRICES)


def logs_of(pricer, prices=PRICES, seed=0):
    return deal(pricer.market, prices, pricer.market.looks(prices, seed), pricer).logs()


def solved(fit):
    """At the usual volatility alone, which is quicker."""
    return lastlook.solve(fit.config.replace(volatility_range_bp=None))


def flat_offsets_bp(fit):
    """By (tier, size), as served with no inventory in the usual market."""
    policy = lastlook.Policy(table := solved(fit))
    quotes = (policy.quote(1.3, 0, 0, **table.config.usual_market, tier=x) for x in table.by_tier)
    return np.array([[level.bid.offset_bp for level in quote.levels] for quote in quotes])


@pytest.fixture(scope="module")
def bank():
    return logs_of(OLD)


@pytest.fixture(scope="module")
def report(bank):
    return lastlook.clients(*bank[1:], quotes=bank[0])


@pytest.fixture(scope="module")
def fit(bank, report):
    return lastlook.calibrate(*bank, LIKE, clients=report, marks="normal")


@pytest.fixture(scope="module")
def broker():
    """It has two streams, widens by the calendar, and gets sizes between its rungs."""
    rule = Rule.by_hand(BROKER, PRICES)
    offset_bp = rule.offset_bp * [[1.3], [0.9]]
    return logs_of(replace(rule, offset_bp=offset_bp, calendar=BROKER.calendar))


def test_tiers_follow_price_and_harm_and_sure_clients_are_rightly_placed(report):
    clients = report.clients.join(BANK.clients["client", "kind"], on="client")
    largest = clients.sort("volume").group_by("kind").last()
    tier_of = dict(largest["kind", "tier"].rows())
    assert (tier_of["corporate"], tier_of["fund"]) == ("benign-loyal", "benign-shopping")
    assert (tier_of["stale"], tier_of["informed"]) == ("latency", "informed")
    sure = clients.filter(~pl.col("unsure"), pl.col("kind") != "bank")  # banks lie in between
    assert len(sure) > 20
    assert (sure["tier"] == sure["kind"].replace_strict(tier_of)).mean() >= 0.95


def test_the_table_follows_the_market_and_beats_the_old_pricer_on_later_days(fit):
    assert fit.config.market.follow == pytest.approx(1, abs=0.05)
    later = Prices.made_up(1, days=1, wait_s=8)
    looks, new = BANK.looks(later, 1), Served(lastlook.Policy(solved(fit)))
    assert deal(BANK, later, looks, new).earned > 1.1 * deal(BANK, later, looks, OLD).earned


def test_the_verdict_is_short_and_proposes_what_the_table_quotes(fit):
    assert len(repr(fit).splitlines()) < 20
    proposed = [tier["step"]["spread_proposed_bp"] for tier in fit.estimates["tiers"].values()]
    assert 2 * flat_offsets_bp(fit) == pytest.approx(np.array(proposed), rel=0.03)
    assert 0 < fit.estimates["gain"]["low"] < fit.estimates["gain"]["high"]


@pytest.mark.parametrize("max_step", [0, 0.1])
def test_no_tier_moves_further_than_the_step(bank, report, max_step):
    fit = lastlook.calibrate(*bank, clients=report, max_step=max_step, marks="normal")
    logged_bp = OLD.offset_bp * fit.config.market.spread_bp / OLD.usual_spread_bp
    moves = np.abs(flat_offsets_bp(fit) / logged_bp - 1)
    assert moves.max() == pytest.approx(max_step, abs=0.02)


@pytest.mark.parametrize("max_step", [-0.1, float("nan"), True, "0.25"])
def test_a_bad_step_is_refused(bank, max_step):
    with pytest.raises(lastlook.LastlookError, match="--max-step is"):
        lastlook.calibrate(*bank, max_step=max_step)


def test_without_like_the_desks_own_skew_and_limit_are_kept(bank):
    fit = lastlook.calibrate(*bank, like={"min_spread_bp": 0.1}, marks="normal")
    policy, market = lastlook.Policy(solved(fit)), {"market_spread_bp": 0.8}
    level = policy.quote(1.3, 10, 0, **market).levels[0]
    skew_bp = (level.bid.offset_bp - level.ask.offset_bp) / 2
    assert skew_bp == pytest.approx(10 * OLD.skew_bp, rel=0.25)
    assert (fit.config.inventory_limit, fit.config.min_spread_bp) == (60, 0.1)


def test_a_table_that_rounds_outward_allows_for_that(bank):
    fit = lastlook.calibrate(*bank, LIKE | {"rounding": "outward"}, max_step=0, marks="normal")
    mids = np.random.default_rng(0).uniform(1.29, 1.31, 1000)
    ladders = lastlook.Policy(solved(fit)).quote_many(mids, 0, 0, **fit.config.usual_market)
    spread_bp = 1e4 * np.mean((ladders.ask - ladders.bid)[:, 0] / mids)
    assert spread_bp == pytest.approx(fit.estimates["step"]["spread_today_bp"][0], rel=0.02)


def test_ticks_with_only_a_mid_give_no_market_and_no_wider_price(bank):
    quotes, requests, ticks = bank
    mids = ticks.select("time", mid=(pl.col("bid") + pl.col("ask")) / 2)
    fit = lastlook.calibrate(quotes, requests, mids, LIKE, marks="normal")
    assert fit.config.market is None
    assert any("Give --ticks with bid and ask" in caution for caution in fit.cautions)
    step = fit.estimates["step"]
    assert step["spread_proposed_bp"][0] <= step["spread_today_bp"][0]  # the old one is too wide


def test_a_brokers_streams_stay_apart_and_its_volume_is_matched(broker):
    quotes, requests, ticks = broker
    report = lastlook.clients(requests, ticks, quotes=quotes)
    streams = requests.select("client", stream="tier").unique().join(report.clients, on="client")
    usual = streams.group_by("stream").agg(pl.col("tier").mode().first())
    assert usual["tier"].n_unique() == 2
    fit = lastlook.calibrate(*broker, LIKE, clients=report, max_step=0, marks="normal")
    tiers = solved(fit).summary.tiers.values()
    logged = requests.filter("accepted")["size"].sum() / fit.estimates["open_days"]
    assert sum(tier.volume_per_day for tier in tiers) == pytest.approx(logged, rel=0.06)


def test_offsets_that_will_not_settle_still_give_a_config(broker, monkeypatch, caplog):
    monkeypatch.setattr(steps, "_PRECISION", 0)
    monkeypatch.setattr(steps, "_LOST", 0)
    monkeypatch.setattr(steps, "_AIMED_SOLVES", 2)
    monkeypatch.setattr(steps, "_PATIENT_SOLVES", 3)
    monkeypatch.setattr(steps, "_MAX_SOLVES", 4)
    fit = lastlook.calibrate(*broker, LIKE, marks="normal")
    assert "Check the proposed spreads" in caplog.text
    for tier in fit.estimates["tiers"].values():
        step = tier["step"]
        assert step["spread_proposed_bp"] == pytest.approx(step["spread_today_bp"], rel=0.3)


def test_previous_tiers_stay_without_clear_evidence_and_moves_are_explained(bank, report):
    quotes, requests, ticks = bank
    informed, *silent = report.clients.filter(tier="informed")["client"][:3]
    previous = report.tier_of | {informed: "benign-loyal"}
    asked = requests.filter(~pl.col("client").is_in(silent))
    again = lastlook.clients(asked, ticks, quotes=quotes, previous=previous)
    assert again.tier_of == report.tier_of
    ((client, was, now, why),) = again.moved.rows()
    assert (client, was, now) == (informed, "benign-loyal", "informed")
    assert "mark-out" in why
    assert why in repr(again)
