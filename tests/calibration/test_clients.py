"""Mark-outs, and tiers taken from a clients file, against desks whose truth is known."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from lastlook.config.file import load_config
from lastlook.config.sections import Reputation
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.demand.score import replay_score
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.markouts import fit_markouts
from lastlook_precompute.logs import Ticks
from tests.calibration.desk import Desk, fit, save
from tests.evidence.flows import flow_of
from tests.logs.series import read_requests

CALM = Desk(
    days=2,
    volatility_bp=30,
    toxicity_bp=(0, 0),
    reject_rates=(0.05, 0.05),
    row_every_s=120,
    tick_every_s=10,
)
# With varied offsets, requests in a row tend to share a side, and so add to each other's mark-outs.
STEADY = replace(CALM, offsets_bp=(0.4, 0.4))


def markouts(report):
    return [rung["markout_bp"] for rung in report["ladder"]]


def assert_near(estimate, truth):
    assert estimate["identified"]
    assert abs(estimate["value"] - truth) < 4 * estimate["stderr"] < max(0.3 * truth, 0.1)


def test_sizes_share_a_markout_unless_the_logs_tell_them_apart():
    same = markouts(fit(*replace(STEADY, markout_bp=(0.3, 0.3)).logs()))
    assert same[0] == same[1]
    assert_near(same[0], 0.3)
    small, large = markouts(fit(*replace(STEADY, markout_bp=(0, 0.4)).logs()))
    assert_near(small, 0)
    assert_near(large, 0.4)


def test_a_horizon_inside_the_drift_is_said_to_be_too_short():
    logs = replace(STEADY, markout_bp=(0.3, 0.3), tick_every_s=2).logs()
    assert fit(*logs)["markouts"]["still_moving_bp"] is None
    short = lastlook.calibrate(*logs, markout_s=12)
    assert short.config.ladder.markout_bp[0] == pytest.approx(0.3 * 11 / 20, abs=0.03)
    assert any("still moving at 12 s" in caution for caution in short.cautions)
    assert "in the 12 s after a request" in short.toml
    with pytest.raises(lastlook.LastlookError, match="--markout-s is -1"):
        lastlook.calibrate(*logs, markout_s=-1)


def test_a_true_zero_is_covered_though_bursts_of_requests_share_their_moves():
    random, tick_ns = np.random.default_rng(0), np.arange(0, 86_400, 10) * 10**9
    ticks = Ticks(tick_ns, np.exp(random.normal(0, 5e-5, len(tick_ns)).cumsum()))
    market, covered, told_apart = MarketFit(ticks, None, None, Assumptions()), 0, 0
    for _ in range(200):
        time_ns = random.integers(0, tick_ns[-1], 400).repeat(5)
        sign, rung = random.choice([-1, 1], 400).repeat(5), np.repeat([0, 1], 1000)
        flow = flow_of(market.mids, time_ns, sign, rung=rung, sizes=(1, 5))
        _, (small, large) = fit_markouts(flow, market, 60, Assumptions())
        covered += small.interval.low < 0 < small.interval.high
        told_apart += small != large
    assert 180 <= covered <= 198
    assert told_apart <= 3


def test_requests_past_the_end_of_the_ticks_are_left_out_and_counted():
    quotes, requests, ticks = CALM.logs()
    ticks = ticks.head(len(ticks) // 2)
    late = (requests["time"] > ticks["time"].max() - np.timedelta64(60, "s")).sum()
    counted = fit(quotes, requests, ticks)["markouts"]
    assert counted["left_out"] == pytest.approx(late, abs=3)
    assert counted["requests"] == pytest.approx(len(requests) - late, abs=3)
    unseen = markouts(fit(quotes.filter(pl.col("time").dt.minute() % 4 == 0), requests))[0]
    assert (unseen["value"], unseen["identified"]) == (0, False)
    assert "too sparse" in unseen["note"]


def test_only_slippage_moves_the_score():
    desk = replace(CALM, days=4, flow_decay=1.5, reject_rates=(0.02, 0.4))
    quotes, requests, ticks = desk.logs()
    refused = pl.col("accepted") & (pl.col("time").dt.hour() % 2 == 0) & (pl.col("size") == 5)
    slipped = ~pl.col("accepted")
    reason = pl.when(refused).then(pl.lit("inventory_limit")).when(slipped).then(pl.lit("slippage"))
    logged = requests.with_columns(reason=reason, accepted=pl.col("accepted") & ~refused)
    report = fit(quotes, logged, ticks)
    assert report["reject_rate"] == pytest.approx(1 - requests["accepted"].mean())
    assert report["flow_decay"]["value"] == pytest.approx(1.5, abs=0.4)

    def scores(log):
        return replay_score(read_requests(log), Reputation()).score

    assert np.array_equal(scores(logged), scores(requests.filter(~refused)))
    assert scores(logged.drop("reason")).mean() > scores(logged).mean() + 0.1


def streamed(clients, seed=0):
    """Logs of several streams. `clients` maps (client, stream) to what sets them apart."""
    logs = []
    for n, ((client, stream), keys) in enumerate(clients.items()):
        # Logs with one seed have the same offsets, so a stream's clients see the same quotes.
        desk = replace(CALM, tick_every_s=600, row_every_s=40, **keys)
        quotes, requests, _ = desk.logs(seed + "ab".index(stream), clients_seed=n)
        # Each log has its own mids, and all must have the first one's.
        ratio = logs[0][0]["mid"] / quotes["mid"] if logs else 1.0
        quotes = quotes.with_columns(ratio=ratio).with_columns(pl.col("mid", "bid", "ask") * ratio)
        by_time = quotes.select("ratio", quote_time="time")
        requests = requests.sort("quote_time").join_asof(by_time, on="quote_time")
        requests = requests.with_columns(pl.col("price") * pl.col("ratio"))
        named = {"tier": pl.lit(stream)}
        logs.append(
            (quotes.with_columns(**named), requests.with_columns(**named, client=pl.lit(client)))
        )
    quotes, requests = (pl.concat(each) for each in zip(*logs, strict=True))
    return quotes.unique(["time", "size", "tier"]).sort("time"), requests.sort("time")


def demand(per_day, slope, offsets_bp):
    return {
        "requests_per_day": (per_day, per_day / 2),
        "price_sensitivity": (slope, slope),
        "offsets_bp": offsets_bp,
    }


TIGHT, WIDE = (0.1, 0.7), (0.6, 1.2)


@pytest.fixture(scope="module")
def regrouped():
    """Most of the keen clients saw the wide stream, which must not pass for rising demand."""
    return streamed(
        {
            ("keen 1", "a"): demand(1000, 3, TIGHT),
            ("keen 2", "b"): demand(9000, 3, WIDE),
            ("calm 1", "a"): demand(3000, 1.5, TIGHT),
            ("calm 2", "b"): demand(1000, 1.5, WIDE),
        }
    )


@pytest.mark.parametrize("names_the_stream", [True, False])
def test_regrouped_clients_are_fitted_on_the_streams_that_they_saw(regrouped, names_the_stream):
    quotes, requests = regrouped
    tiers = {"keen 1": "b", "keen 2": "b", "calm 1": "a", "calm 2": "a"}
    report = fit(quotes, requests if names_the_stream else requests.drop("tier"), clients=tiers)
    assert list(report["tiers"]) == ["b", "a"]
    for name, per_day, slope in [("b", 10_000, 3), ("a", 4000, 1.5)]:
        smallest = report["tiers"][name]["ladder"][0]
        assert_near(smallest["price_sensitivity"], slope)
        level, fall = (smallest[key]["value"] for key in ("requests_per_day", "price_sensitivity"))
        at_usual = level * np.exp(-0.65 * fall)
        assert at_usual == pytest.approx(per_day * np.exp(-0.65 * slope), rel=0.1)


def test_a_stream_that_replaced_another_does_not_double_the_flow():
    quotes, requests = streamed(
        {("x", "a"): demand(4000, 2, TIGHT), ("x", "b"): demand(4000, 2, WIDE)}
    )
    in_turn = (pl.col("time").dt.day() == 5) == (pl.col("tier") == "a")
    report = fit(quotes.filter(in_turn), requests.filter(in_turn), clients={"x": "all"})
    assert (report["tiers"], report["open_days"]) == (None, pytest.approx(2, abs=0.01))
    assert report["ladder"][0]["requests_per_day"]["value"] == pytest.approx(4000, rel=0.15)


def test_a_small_toxic_tier_pools_its_marks_over_its_sizes():
    quotes, requests, ticks = replace(CALM, toxicity_bp=(0.02, 0.02), informed_share=0.02).logs()
    mid = dict(ticks.iter_rows())
    move = requests["time"].replace_strict(mid) / requests["quote_time"].replace_strict(mid) - 1
    is_toxic = (move.abs() > 5e-5) & ((pl.col("size") == 1) | (pl.int_range(pl.len()) % 3 == 0))
    requests = requests.with_columns(client=is_toxic.cast(pl.String))
    report = fit(
        quotes, requests, ticks, clients={"true": "toxic", "false": "rest"}, marks="normal"
    )
    toxic, rest = (tier["ladder"][1] for tier in report["tiers"].values())
    assert toxic["requests"] < 30
    assert 0.7 < toxic["toxicity_bp"]["value"] < 1.3
    assert "only 12 requests" in toxic["price_sensitivity"]["note"]
    assert rest["price_sensitivity"]["identified"]


def test_the_command_takes_tiers_from_a_file_and_one_stream(tmp_path):
    quotes, requests, ticks = CALM.logs()
    client = pl.when(pl.int_range(pl.len()) % 100 == 0).then(pl.lit("007")).otherwise(pl.lit("big"))
    logs = save(tmp_path, quotes, requests.with_columns(client=client), ticks)
    listed, out = tmp_path / "clients.csv", tmp_path / "desk.toml"

    def run(text, *flags):
        listed.write_text(text)
        arguments = ["calibrate", *logs, "--clients", listed, "--out", out, *flags]
        CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        return load_config(out)

    with pytest.raises(lastlook.LastlookError, match=r"no row for 1 .*007.*Add a row"):
        run("client,tier\nbig,benign\n")
    assert not out.exists()
    config = run("client,tier\nbig,benign\n7,informed\ngone,other\n")
    assert list(config.tiers) == ["benign", "informed", "other"]
    assert 'clients = "clients.csv"' in out.read_text()
    assert config.above_volatility_range == "halt"
    assert lastlook.solve(config).summary.value > 0
    alone = run("client,tier\nbig,benign\n*,informed\n", "--tier", "benign")
    assert alone.tiers is None
    slopes = config.tiers["benign"].ladder.price_sensitivity
    assert alone.ladder.price_sensitivity == pytest.approx(slopes, rel=0.03)
    with pytest.raises(lastlook.LastlookError, match="is one of the inputs"):
        run("client,tier\n*,all\n", "--out", listed)
    with pytest.raises(lastlook.LastlookError, match="needs a `client` column"):
        lastlook.calibrate(quotes, requests, ticks, clients=listed)
