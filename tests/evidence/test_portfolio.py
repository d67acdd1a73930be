"""A portfolio's numbers come back from ticks whose true covariance is known."""

import json

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from lastlook.config.file import load_any

CODES = ["EUR", "GBP", "JPY"]
RATES = np.array([1.08, 1.27, 1 / 150])  # in dollars
VOLATILITY_BP = np.array([50, 55, 70])
CORRELATION = np.array([[1, 0.8, 0.4], [0.8, 1, -0.1], [0.4, -0.1, 1]])
COVARIANCE = CORRELATION * np.outer(VOLATILITY_BP, VOLATILITY_BP)
WAITS_S = {"EURUSD": 3, "GBPUSD": 8, "USDJPY": 5, "EURGBP": 20, "EURJPY": 10}
AN_HOUR_AHEAD_FROM_6_JANUARY = pl.col("time") + 3600 * (pl.col("time") >= 1_767_657_600)


def legs(pair):
    return np.array([(code == pair[:3]) - (code == pair[3:]) for code in CODES])


def make_market():
    """Ten days, with a weekend over which the prices jump. Each pair ticks at its own times."""
    random, seconds = np.random.default_rng(1), 10 * 86_400
    moves = random.standard_normal((seconds, 3)) @ np.linalg.cholesky(COVARIANCE / 86_400).T
    moves[seconds // 2] += [300, -300, 300]
    log_rates = np.log(RATES) + 1e-4 * moves.cumsum(axis=0)
    time_s = 1_767_571_200 + np.arange(seconds) + 2 * 86_400 * (np.arange(seconds) >= seconds // 2)
    ticks = {}
    for pair, wait_s in WAITS_S.items():
        seen = random.random(seconds) < 1 / wait_s
        mid = np.exp(log_rates[seen] @ legs(pair)).round(3 if "JPY" in pair else 5)
        ticks[pair] = pl.DataFrame({"time": time_s[seen], "mid": mid})
    return ticks, np.exp(log_rates[-1])


@pytest.fixture(scope="module")
def market():
    return make_market()


@pytest.fixture
def pairs(tmp_path):
    for pair in WAITS_S:
        (tmp_path / f"{pair}.toml").write_text(
            f"tick = {0.001 if 'JPY' in pair else 0.00001}\nprotocol = 'firm'\n"
            f"volatility_bp = {np.sqrt(legs(pair) @ COVARIANCE @ legs(pair))}\n"
            "risk_aversion = 0.001\ninventory_limit = 20\n[ladder]\nsizes = [1]\n"
            "requests_per_day = [2000]\nprice_sensitivity = [3]\nlatency_ms = 100\n"
        )
    return [tmp_path / f"{pair}.toml" for pair in WAITS_S]


@pytest.mark.parametrize("home", ["USD", "EUR", "JPY"])
def test_the_truth_comes_back_in_any_home_currency(pairs, market, caplog, home):
    ticks, last_rates = market
    config = lastlook.estimate_portfolio(pairs, ticks, home=home.lower()).config
    change = np.array([legs(code + home) for code in config.currencies])
    truth = change @ COVARIANCE @ change.T
    volatility_bp = np.sqrt(np.diag(truth))
    assert config.rates == pytest.approx(np.exp(change @ np.log(last_rates)), rel=5e-4)
    assert np.sqrt(np.diag(config.covariance)) == pytest.approx(volatility_bp, rel=0.06)
    correlation = truth / np.outer(volatility_bp, volatility_bp)
    assert config.correlation_matrix == pytest.approx(correlation, abs=0.06)
    assert not caplog.text


def test_slow_ticks_do_not_shrink_a_correlation(pairs, market):
    ticks = {pair: market[0][pair].gather_every(4) for pair in ("EURUSD", "GBPUSD")}
    estimate = lastlook.estimate_portfolio(pairs[:2], ticks)
    assert estimate.config.correlation_matrix[0, 1] == pytest.approx(0.8, abs=0.04)
    minutes = np.arange(1_767_571_300, 1_767_971_300, 30)
    sampled = [f["mid"].to_numpy()[np.searchsorted(f["time"], minutes)] for f in ticks.values()]
    assert np.corrcoef(np.diff(np.log(sampled)))[0, 1] < 0.65  # as it would at half a minute


def test_a_pair_that_trades_only_in_quiet_hours_does_not_lower_the_volatilities(pairs):
    random, time_s = np.random.default_rng(2), np.arange(0, 20 * 86_400, 10)
    is_quiet = time_s % 86_400 < 6 * 3600
    euro, own = random.standard_normal((2, time_s.size)) / 8640**0.5
    euro *= np.where(is_quiet, 20, 60)
    euro_bp, frame = (20**2 / 4 + 60**2 * 3 / 4) ** 0.5, pl.DataFrame({"time": time_s + 1.7e9})
    pound = frame.with_columns(mid=1.3 * np.exp(1e-4 * (0.8 * euro + 10 * own).cumsum()))
    ticks = {
        "GBPUSD": pound.filter(is_quiet),
        "EURUSD": frame.with_columns(mid=np.exp(1e-4 * euro.cumsum())),
    }
    config = lastlook.estimate_portfolio(pairs[:2], ticks).config
    pound_bp = np.hypot(0.8 * euro_bp, 10)
    found = [config.currencies[code].volatility_bp for code in ("EUR", "GBP")]
    assert found == pytest.approx([euro_bp, pound_bp], rel=0.06)
    assert config.correlation_matrix[0, 1] == pytest.approx(0.8 * euro_bp / pound_bp, abs=0.01)


def test_rounding_keeps_the_volatility_of_a_pegged_cross(pairs, market):
    euro = market[0]["EURUSD"]
    days = np.diff(euro["time"], prepend=euro["time"][0]).clip(max=60) / 86_400
    drift = 0.3e-4 * np.random.default_rng(3).normal(0, days**0.5).cumsum()
    ticks = {"EURUSD": euro, "GBPUSD": euro.with_columns(pl.col("mid") * np.exp(drift))}
    covariance = lastlook.estimate_portfolio(pairs[:2], ticks).config.covariance
    assert np.sqrt([1, -1] @ covariance @ [1, -1]) == pytest.approx(0.3, rel=0.06)


def test_the_command_writes_a_file_and_keeps_its_limits_the_second_time(pairs, market, tmp_path):
    (folder := tmp_path / "ticks").mkdir()
    for pair in ("EURUSD", "GBPUSD", "USDJPY"):  # the crosses need none
        market[0][pair].filter(pl.col("time") < 1_767_700_000).write_csv(folder / f"{pair}.csv")
    out = tmp_path / "desk" / "G4.toml"

    def run(*arguments):
        words = map(str, ["portfolio", "--ticks", folder, *arguments, "--out", out])
        printed = CliRunner().invoke(cli, list(words), catch_exceptions=False).stdout
        return load_any(out), printed

    first, printed = run(*pairs)
    pound, row = first.currencies["GBP"], printed.partition("\nGBP")[2].split()
    assert [*map(float, row[:3])] == [pound.rate, pound.volatility_bp, pound.limit]
    assert (first.name, len(first.pairs)) == ("G4", 5)
    assert first.currencies["JPY"].limit == pytest.approx(20 * 1.08 * 150, rel=0.03)
    assert first.risk_aversion == pytest.approx(0.001 / 1.08, rel=0.02)
    out.write_text(out.read_text().replace("limit = 20.0", "limit = 33"))
    second, printed = run(out, "--json")
    assert second.currencies["GBP"].limit == 33
    assert second.correlation == first.correlation == json.loads(printed)["correlation"]


def test_a_pair_far_from_its_legs_draws_a_warning(pairs, market, caplog):
    ticks = dict(market[0])
    noise = np.random.default_rng(0).normal(0, 3e-4, ticks["EURGBP"].height)
    ticks["EURGBP"] = ticks["EURGBP"].with_columns(pl.col("mid") * (1 + noise))
    pairs[4].write_text(pairs[4].read_text().replace("volatility_bp = ", "volatility_bp = 1"))
    lastlook.estimate_portfolio(pairs, ticks)
    assert "EURGBP has a volatility of" in caplog.messages[-2]
    assert "in its own ticks, but its two currencies imply 3" in caplog.messages[-2]
    assert "EURJPY has a volatility of 168 bp in its config" in caplog.messages[-1]


def test_a_peg_still_gives_a_valid_portfolio(pairs, market):
    ticks = {"EURUSD": market[0]["EURUSD"], "GBPUSD": market[0]["EURUSD"]}
    assert (
        0.999 < lastlook.estimate_portfolio(pairs[:2], ticks).config.correlation["EUR"]["GBP"] < 1
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: {"EURUSD": t["EURUSD"]}, "no ticks link GBPUSD, USDJPY.* to the home currency"),
        (lambda t: t["EURUSD"], "say which pair the ticks are of"),
        (lambda t: t | {"GBPUSD": t["GBPUSD"][:9]}, "share too little time"),
        (
            lambda t: t | {"EURGBP": t["EURGBP"].with_columns(mid=1 / pl.col("mid"))},
            "EURGBP is at 1",
        ),
        (
            lambda t: t | {"GBPUSD": t["GBPUSD"].with_columns(pl.col("time") + 7200)},
            r"not on one clock: GBPUSD moves with EURUSD only \+2 h",
        ),
        (
            lambda t: t | {"GBPUSD": t["GBPUSD"].with_columns(AN_HOUR_AHEAD_FROM_6_JANUARY)},
            r"GBPUSD moves with EURUSD only \+1 h from it on 2026-01-06",
        ),
    ],
)
def test_ticks_that_cannot_give_the_numbers_are_refused(pairs, market, tmp_path, change, cause):
    days = {pair: frame.filter(pl.col("time") < 1_767_800_000) for pair, frame in market[0].items()}
    with pytest.raises(lastlook.LogError, match=cause):
        lastlook.estimate_portfolio(pairs, change(days), out=tmp_path / "G4.toml")
    assert not (tmp_path / "G4.toml").exists()
