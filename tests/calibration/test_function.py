"""`lastlook.calibrate`: the choice of law, tiers, the ceiling, the plot, and the result."""

import json
import re
import tomllib
from dataclasses import replace

import polars as pl
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from lastlook.config.file import load_config
from lastlook.errors import SolveError
from lastlook_precompute.calibrate import steps
from lastlook_precompute.solver.results.summary import solve_one
from tests.calibration.desk import Desk, save

DESK = Desk(days=4, tick=1e-5, row_every_s=120, tick_every_s=120)
JUMPY = replace(DESK, informed_share=0.1, toxicity_decay=(0, 0), toxicity_bp=(0.15, 0.15))
LADDER = {"sizes": [1, 5], "requests_per_day": 500, "price_sensitivity": 2, "latency_ms": 50}
LIKE = {
    "tick": 1e-5,
    "protocol": "symmetric",
    "volatility_bp": 70,
    "risk_aversion": 0.001,
    "inventory_limit": 15,
    "ladder": LADDER,
}
HEDGING = {"cost_bp": 0.1, "temporary_impact_bp": 0.0144, "permanent_impact_bp": 0.005}
MARKS = {"mean_bp": [0, -0.5], "sd_bp": [0, 0.5], "weight": [0.9, 0.1]}


@pytest.fixture(scope="module")
def jumpy():
    return JUMPY.logs()


def test_the_command_fits_fat_tails_plots_them_and_is_the_function(tmp_path, jumpy):
    out, plot = tmp_path / "model.toml", tmp_path / "fit.html"
    arguments = ["calibrate", *save(tmp_path, *jumpy), "--out", out, "--plot", plot, "--json"]
    printed = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False).stdout
    calibration = lastlook.calibrate(*jumpy)
    assert json.loads(printed) == calibration.estimates
    assert (out.read_text(), load_config(out)) == (calibration.toml, calibration.config)

    marks, report = calibration.config.marks, calibration.estimates["marks"]
    assert marks.weights_at(80) @ marks.mean_bp == pytest.approx(-0.15, abs=0.03)
    assert (report["law"], report["sd_bp"]) == ("fitted", list(marks.sd_bp))
    assert all(row["normal"] < row["low"] < row["observed"] < row["high"] for row in report["tail"])
    assert "toxicity_bp" in calibration.estimates["ladder"][0]
    assert "toxicity_bp" not in calibration.toml
    assert lastlook.solve(calibration.config).summary.reject_rate == pytest.approx(0.1, abs=0.02)
    titles = re.findall("<h2>(.*?)</h2>", plot.read_text())
    assert titles == ["The tail of the marks", "Demand"]


def test_either_law_can_be_asked_for(jumpy):
    forced = lastlook.calibrate(*jumpy, LIKE, marks="normal")
    assert forced.config.marks is None
    assert any("clearly reject the normal law" in caution for caution in forced.cautions)
    assert lastlook.calibrate(*DESK.logs(), LIKE).config.marks is None
    assert lastlook.calibrate(*DESK.logs(), LIKE, marks="fitted").config.marks


def test_times_too_coarse_for_the_latency_show_no_tail(jumpy):
    quotes, requests, ticks = jumpy
    coarse = ticks.with_columns(pl.col("time").dt.truncate("1s"))
    calibration = lastlook.calibrate(quotes, requests, coarse, LIKE)
    assert calibration.config.marks is None
    assert any("not measured" in each and "give" in each for each in calibration.cautions)
    kept = lastlook.calibrate(quotes, requests, coarse, LIKE | {"marks": MARKS})
    assert kept.config.marks.mean_bp == (0, -0.5)
    assert (kept.estimates["marks"]["source"], kept.estimates["marks"]["identified"]) == (
        "like",
        False,
    )


def test_the_ceiling_holds_the_spread_unless_like_has_its_own():
    logs = replace(DESK, flow_decay=1).logs()
    fit = lastlook.calibrate(*logs, LIKE)
    ceiling = lastlook.solve(fit.config).config.reputation.max_priced_score
    assert (fit.config.reputation.max_priced_score, fit.estimates["max_priced_score"]) == (
        None,
        ceiling,
    )
    like = LIKE | {"reputation": {"max_priced_score": 0.77}}
    assert lastlook.calibrate(*logs, like).config.reputation.max_priced_score == 0.77


def two_tiers(jumpy, names):
    """The first tier is the requests that met a jump, and a third of the others."""
    quotes, requests, ticks = jumpy
    mid = dict(ticks.iter_rows())
    fall = requests["quote_time"].replace_strict(mid) / requests["time"].replace_strict(mid) - 1
    fast = (fall.abs() > 8e-5) | (pl.int_range(len(requests), eager=True) % 3 == 0)
    tier = pl.when(fast).then(pl.lit(names[0])).otherwise(pl.lit(names[1]))
    return quotes, requests.with_columns(tier=tier), ticks


def test_tiers_get_their_own_clients_and_choices_and_share_the_hedging(jumpy):
    tiers = {"slow": {"protocol": "firm"}, "fast": {"max_reject_rate": 0.1}, "gone": {}}
    like = LIKE | {"tiers": tiers, "hedging": HEDGING}
    calibration = lastlook.calibrate(*two_tiers(jumpy, ["fast", "slow"]), like)
    config, report = calibration.config, calibration.estimates
    assert list(config.tiers) == list(report["tiers"]) == ["slow", "fast"]
    slow, fast = config.tiers.values()
    assert (slow.protocol, slow.max_reject_rate, slow.marks) == ("firm", None, None)
    assert (fast.protocol, fast.max_reject_rate) == ("symmetric", 0.1)
    assert fast.marks.weights_at(80) @ fast.marks.mean_bp == pytest.approx(-0.375, rel=0.2)
    at_usual = [
        each.ladder.requests_per_day[0] * 0.64 ** each.ladder.price_sensitivity[0]
        for each in (slow, fast)
    ]
    assert at_usual[0] / at_usual[1] == pytest.approx(0.6 / 0.4, rel=0.2)
    assert config.hedging.model_dump() == HEDGING
    assert report["requests"] == len(jumpy[1])
    assert not report.keys() & {"ladder", "marks", "flow_decay"}  # no tier poses as the desk
    assert re.search(r"Tier slow.*requests_per_day.*Tier fast", calibration.html, re.S)


def test_one_tier_alone_gives_a_config_without_tiers(jumpy):
    like = LIKE | {"tiers": {"fast": {}, "slow": {"protocol": "firm"}}}
    config = lastlook.calibrate(*two_tiers(jumpy, ["fast", "slow"]), like, tier="slow").config
    assert (config.tiers, config.protocol, config.marks) == (None, "firm", None)


def test_a_tier_with_a_handful_of_requests_does_not_stop_the_others(jumpy):
    quotes, requests, ticks = jumpy
    rare = pl.when(pl.int_range(pl.len()) % 2000 == 7).then(pl.lit("rare")).otherwise(pl.lit("a"))
    result = lastlook.calibrate(quotes, requests.with_columns(tier=rare), ticks, LIKE)
    assert [bool(tier.marks) for tier in result.config.tiers.values()] == [True, False]
    assert result.estimates["tiers"]["rare"]["step"]["limited_by"] == "no evidence"


def test_tiers_with_their_own_quotes_and_odd_names(jumpy, tmp_path, caplog):
    names = ['<b>"a.b"\\', "Société 2"]
    quotes, requests, ticks = two_tiers(jumpy, names)
    small = pl.col("size") == 1
    shown = [quotes.filter(small), quotes]
    quotes = pl.concat(q.with_columns(tier=pl.lit(n)) for q, n in zip(shown, names, strict=True))
    requests = requests.filter(small | (pl.col("tier") == names[1]))
    like = LIKE | {"tiers": {"x": {"protocol": "firm"}, "y": {}}, "min_spread_bp": 0.1}
    result = lastlook.calibrate(quotes, requests, ticks, like, plot=tmp_path / "fit.html")
    assert list(tomllib.loads(result.toml)["tiers"]) == names
    assert result.config.ladder.sizes == (1, 5)
    assert not result.estimates["tiers"][names[0]]["ladder"][1]["requests_per_day"]["identified"]
    assert {(t.protocol, t.min_spread_bp) for t in result.config.tiers.values()} == {
        ("symmetric", 0.1)
    }
    assert "--like has no tier Société 2" in caplog.text
    assert '<b>"' not in (tmp_path / "fit.html").read_text() + result._repr_html_()


def test_a_fine_ladder():
    each = {"latency_ms": 100, "toxicity_bp": 0.05, "toxicity_decay": 0, "price_sensitivity": 2.5}
    ladder = {key: (value,) * 4 for key, value in each.items()}
    desk = replace(DESK, sizes=(0.1, 1, 10, 50), requests_per_day=(3000, 900, 200, 30), **ladder)
    config = lastlook.calibrate(*desk.logs()).config
    assert (config.ladder.sizes, config.inventory_limit) == (desk.sizes, 250)
    assert config.ladder.requests_per_day[0] == pytest.approx(3000, rel=0.15)


def test_the_range_leaves_room_for_news_as_far_as_the_model_solves(jumpy, monkeypatch):
    rows = MARKS | {"weight": [[0.9, 0.1], [0.8, 0.2]], "volatility_bp": [40, 160]}
    logs, like = (*jumpy[:2], None), LIKE | {"marks": rows}
    config = lastlook.calibrate(*logs, like).config
    assert config.above_volatility_range == "halt"
    assert config.volatility_range_bp == pytest.approx((40, 12 * config.volatility_bp), rel=0.02)

    def fails_when_wild(desk):
        if desk.volatility_bp > 400:
            raise SolveError("too wild")
        return solve_one(desk)

    monkeypatch.setattr(steps, "solve_one", fails_when_wild)
    assert 240 < lastlook.calibrate(*logs, like).config.volatility_range_bp[1] <= 400
    with pytest.raises(SolveError, match="was not written: too wild"):
        lastlook.calibrate(*logs, like | {"volatility_range_bp": [40, 500]})


def test_an_odd_volatility_points_at_the_reading_and_not_at_its_unit(caplog):
    quotes, requests, ticks = replace(DESK, days=1).logs()
    rushed = pl.col("time").first() + (pl.col("time") - pl.col("time").first()) / 100
    report = lastlook.calibrate(quotes, requests, ticks.with_columns(rushed), LIKE).estimates
    assert "check how the mids were read" in report["volatility_bp"]["note"]
    assert "If that is" not in caplog.text


def test_bad_arguments_are_refused_before_anything_is_written(jumpy, tmp_path):
    out = tmp_path / "a.toml"
    for cause, arguments in {
        "auto, normal, fitted": {"marks": "mixture"},
        "is the config of --out": {"plot": out},
        "it is a folder": {"plot": tmp_path},
    }.items():
        with pytest.raises(lastlook.LastlookError, match=cause):
            lastlook.calibrate(*jumpy, out=out, **arguments)
        assert not list(tmp_path.iterdir())
