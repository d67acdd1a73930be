"""The logs of a table with `[market]`, against `Policy` and the definition of the width."""

import numpy as np
import polars as pl
import pytest

import lastlook
from lastlook import Policy
from lastlook.config.file import EXAMPLES, load_config
from lastlook_precompute.simulate.moving_market import spread_ratios
from tests.models import HEDGING, MARKET, base_config

HOURS = 30


def logs_of(table, folder, hours):
    lastlook.simulate(table, paths=1, hours=hours, logs=folder)
    quotes, requests, ticks = (
        pl.read_csv(folder / f"{name}.csv", try_parse_dates=True)
        for name in ("quotes", "requests", "ticks")
    )
    assert ticks.columns == ["time", "bid", "ask"]
    mid = (pl.col("bid") + pl.col("ask")) / 2
    spread_bp = 1e4 * (pl.col("ask") - pl.col("bid")) / mid
    ticks = ticks.select("time", now=mid, spread_bp=spread_bp.round(3))
    return quotes.join(ticks, on="time", maintain_order="left"), requests, ticks


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """The limit is often met, and the market is at times too wide to quote."""
    config = load_config(EXAMPLES / "USDCHF.toml")
    market = dict(config.market) | {"halt_multiple": 3}
    table = lastlook.solve(config.replace(inventory_limit=20, market=market))
    return table, *logs_of(table, tmp_path_factory.mktemp("logs"), HOURS)


def test_quotes_and_decisions_are_the_policys_at_the_logged_spread(logged):
    table, quotes, requests, ticks = logged
    policy = Policy(lastlook.solve(table.config.replace(tick=1e-9)))
    requests = requests.join(ticks.drop("spread_bp"), on="time", maintain_order="left").join(
        ticks.drop("now"), left_on="quote_time", right_on="time", maintain_order="left"
    )
    held, scores = [0.0], {tier: [0.0] for tier in table.tiers}
    for row in requests.iter_rows(named=True):
        state = row["now"], held[-1], scores[row["tier"]][-1]
        terms = {"tier": row["tier"], "market_spread_bp": row["spread_bp"]}
        decision = policy.validate(row["side"], row["size"], row["price"], *state, **terms)
        assert decision.reason == row["reason"]
        assert decision.fill_price == pytest.approx(row["fill_price"], abs=2e-8)
        held.append(decision.inventory)
        for tier, own in scores.items():
            own.append(decision.score if tier == row["tier"] else own[-1])
    assert requests["reason"].eq("slippage").sum() > 30

    for (tier,), own in quotes.group_by("tier"):
        first = own.filter(size=1)
        state = requests["time"].search_sorted(first["time"], side="right")
        served = policy.quote_many(
            *(first["mid"], np.take(held, state), np.take(scores[tier], state)),
            market_spread_bp=first["spread_bp"],
            tier=tier,
        )
        for side in ("bid", "ask"):
            np.testing.assert_allclose(own[side], getattr(served, side).ravel(), rtol=5e-9)
    halted = quotes.filter(pl.col("spread_bp") > 3)
    assert 0 < halted.height == halted["bid"].null_count() < quotes["bid"].null_count()


def test_demand_is_the_usual_demand_at_the_offset_over_the_width(logged):
    table, quotes, requests, _ = logged
    width = 1 + 0.8 * (pl.col("spread_bp") - 1)
    days = pl.col("time").diff().shift(-1).over("size").dt.total_microseconds() / 86_400e6
    for name, tier in table.config.tiers.items():
        ladder, by_size = tier.ladder, pl.col("size").replace_strict
        flow, slope, half_bp = (
            by_size(ladder.sizes, each)
            for each in (ladder.requests_per_day, ladder.price_sensitivity, ladder.half_demand_bp)
        )
        per_day = pl.sum_horizontal(
            flow / (1 + (slope * ((1e4 * offset / width) - half_bp)).exp())
            for offset in (1 - pl.col("bid") / pl.col("mid"), pl.col("ask") / pl.col("mid") - 1)
        )
        own = quotes.filter(tier=name).with_columns(expected=per_day * days)
        asked = requests.filter(tier=name).join(
            own, left_on=["quote_time", "size"], right_on=["time", "size"]
        )
        for low, high in ((0, 0.85), (0.85, 1.25), (1.25, 3)):
            within = pl.col("spread_bp").is_between(low, high)
            expected = own.filter(within)["expected"].sum()
            assert expected > 100
            assert abs(asked.filter(within).height - expected) < 4 * expected**0.5


def test_each_tier_keeps_its_clients_names(logged):
    _, _, requests, _ = logged
    loyal = {f"client-{number:02}" for number in range(1, 21, 2)}
    assert {*requests.filter(tier="loyal")["client"]} == loyal
    assert not loyal & {*requests.filter(tier="shopping")["client"]}


def test_a_desk_that_hedges_and_forgets_logs_what_the_simulation_expects(tmp_path):
    """With follow = 0 the spread changes no quote, so the logged path is one like the others."""
    keys = {"hedging": HEDGING, "half_life_s": 600, "risk_aversion": 0.01, "inventory_limit": 30}
    table = lastlook.solve(base_config(**keys, market={"spread_bp": 5, "follow": 0}))
    quotes, requests, _ = logs_of(table, tmp_path, 24)
    paths = lastlook.simulate(table, paths=20, hours=24)
    assert requests.height == pytest.approx(paths.requests / 20, rel=0.08)
    assert 1 - requests["accepted"].mean() == pytest.approx(paths.reject_rate, abs=0.02)
    events = quotes["time"].n_unique() - 8641 - 2 * requests.height
    assert events == pytest.approx(paths.hedged_share * paths.volume_mean, rel=0.15)


def test_the_paths_run_at_the_usual_spread_and_say_so(tmp_path):
    keys = {"volatility_range_bp": (80, 120), "inventory_limit": 20}
    plain = lastlook.simulate(lastlook.solve(base_config(**keys)), paths=50, hours=0.2)
    table = lastlook.solve(base_config(**keys, market=MARKET | {"volatility_power": 0.5}))
    result = lastlook.simulate(table, paths=50, hours=0.2, logs=tmp_path)
    assert result.values == pytest.approx(plain.values, abs=0.01)
    assert "usual spread" in repr(result)
    assert "usual spread" not in repr(plain)


def test_the_spread_has_a_cycle_spells_and_news():
    """Each range holds what eleven days of real EURUSD quotes gave."""
    days = spread_ratios(40 * 8640, np.random.default_rng(0)).reshape(40, -1)
    assert np.median(days) == 1
    assert 0.15 < np.log(days).std() < 0.25
    hourly = np.median(days.reshape(40, 24, -1), axis=(0, 2))
    assert hourly.argmax() == 21
    assert 1.4 < hourly.max() / hourly.min() < 1.8
    spells = np.log(days / np.median(days, axis=0)).ravel()
    assert 0.2 < np.corrcoef(spells[90:], spells[:-90])[0, 1] < 0.5  # 15 minutes apart
    assert 4 < np.median(days.max(axis=1)) < 12
