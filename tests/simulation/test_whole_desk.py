"""Tiers, marks, hedges and an uneven axis at once, against a Markov chain that needs no solver."""

import csv
import json
import math

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from scipy.stats import kstest, norm

import lastlook
from lastlook import Policy
from lastlook.cli import cli
from lastlook_precompute.simulate.clients import MarkSampler, Requesters
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.paths import Paths, advance
from tests.logs.series import read_requests
from tests.models import base_config
from tests.simulation.desks import FAST, MARKS, ruled_table, truth


@pytest.mark.parametrize("marks", [False, True])
def test_a_run_is_the_markov_chain(marks):
    table, paths = ruled_table(marks=marks), 8000
    result, exact = lastlook.simulate(table, paths=paths, hours=1.2), truth(table, 0.05)
    gains = result.values - result.revaluations
    assert abs(gains.mean() - exact.objective) < 3 * gains.std() / math.sqrt(paths)
    assert result.hedged_share == pytest.approx(exact.hedged / exact.volume.sum(), rel=0.005)
    assert result.hedging_cost_mean == pytest.approx(exact.hedging_cost, rel=0.005)
    assert list(result.tiers) == ["slow", FAST]
    for index, tier in enumerate(result.tiers.values()):
        rate = exact.rejections[index] / exact.requests[index]
        assert abs(tier.reject_rate - rate) <= 3 * tier.reject_rate_stderr + 1e-12
        assert abs(tier.requests - paths * exact.requests[index]) < 4 * math.sqrt(tier.requests)
        assert tier.volume_mean == pytest.approx(exact.volume[index], rel=0.01)
        assert tier.edge_mean == pytest.approx(exact.edge[index], rel=0.01)
    assert result.requests == sum(tier.requests for tier in result.tiers.values())
    assert result.score_mean is result.score_means is result.score_stds is None
    assert result.edge_mean == pytest.approx(exact.edge.sum(), rel=0.01)
    assert result.tiers["slow"].score_mean == 0 < result.tiers[FAST].score_mean


def test_no_hedge_adds_to_a_position_and_no_fill_passes_the_limit():
    paths, lots, most = Paths.start(np.zeros((1, 200), int), np.zeros((2, 200))), set(), 0
    for step in advance(SimulatedDesk(ruled_table()), paths, 0.05, np.random.default_rng(0)):
        before, after = step.paths.steps[0, ~step.requested], step.steps_after[0, ~step.requested]
        assert (before * after >= 0).all()
        lots.update(np.abs(before) - np.abs(after))
        most = max(most, np.abs(step.steps_after).max())
    assert lots == {0, 1, 2}
    assert most == 120


def test_the_weights_of_marks_follow_the_volatility():
    rows = {"weight": [[0.9, 0.1, 0], [0.5, 0.3, 0.2]], "volatility_bp": [25, 400]}
    clients = Requesters(base_config(toxicity_bp=0, marks=MARKS | rows))
    columns = np.arange(40_000) % 10
    marks = MarkSampler(clients).draw(columns, np.random.default_rng(0))
    assert np.mean(marks == 0) == pytest.approx(0.7, abs=0.007)

    def moved(bp):
        return (2 * norm.cdf(bp, -0.05, 0.2) + norm.cdf(bp, -0.6, 0.7)) / 3

    assert kstest(marks[marks != 0], moved).pvalue > 0.01


def test_the_command_gives_each_tier(tmp_path):
    ruled_table().save(file := tmp_path / "desk.npz")
    arguments = ["simulate", str(file), "--paths", "20", "--hours", "1"]
    result = lastlook.simulate(file, paths=20, hours=1)
    assert CliRunner().invoke(cli, arguments).stdout == f"{result!r}\n"
    assert f"{FAST}: reject rate" in repr(result)
    answer = json.loads(CliRunner().invoke(cli, [*arguments, "--json"]).stdout)
    assert answer["tiers"][FAST]["reject_rate"] == result.tiers[FAST].reject_rate > 0
    assert answer["hedged_share"] == result.hedged_share > 0


def test_the_logs_hold_each_tiers_quotes_and_marks(tmp_path):
    table = ruled_table(marks=True, tick=1e-5)
    result = lastlook.simulate(table, paths=1, hours=6, logs=tmp_path)
    with (tmp_path / "requests.csv").open() as file:
        assert {row["tier"] for row in csv.DictReader(file)} == {"slow", f"'{FAST}"}
    assert {*read_requests(tmp_path / "requests.csv").tier_names} == {"slow", FAST}
    quotes, requests, ticks = (
        pl.read_csv(tmp_path / f"{name}.csv") for name in ("quotes", "requests", "ticks")
    )
    fast = (
        requests.filter(pl.col("tier") != "slow")
        .join(ticks, on="time")
        .join(quotes, left_on=["quote_time", "size", "tier"], right_on=["time", "size", "tier"])
    )
    assert fast.height == result.tiers[FAST].requests
    assert 1 - fast["accepted"].mean() == pytest.approx(result.tiers[FAST].reject_rate)
    hit = fast.select(pl.when(pl.col("side") == "bid").then("bid").otherwise("ask")).to_series()
    assert (hit == fast["price"]).all()
    sign = np.where(fast["side"] == "bid", 1, -1)
    marks_bp = sign * 1e4 * np.log(fast["mid"] / fast["mid_right"]).to_numpy()
    assert np.mean(marks_bp == 0) == pytest.approx(0.75, abs=0.08)
    assert (marks_bp[~fast["accepted"].to_numpy()] < -0.3).all()
    moves_bp = 1e4 * np.diff(np.log(ticks["mid"].to_numpy()))
    assert math.sqrt(moves_bp @ moves_bp * 24 / 6) == pytest.approx(100, rel=0.02)

    # Both tiers' ladders stand on one inventory, which the hedges bring back toward zero.
    smallest = quotes.filter(size=1).select(bp=1e4 * (1 - pl.col("bid") / pl.col("mid")))
    slow_bp, fast_bp = smallest["bp"].to_numpy().reshape(-1, 2).T
    assert fast_bp == pytest.approx(slow_bp + 0.2, abs=1e-4, nan_ok=True)
    served = Policy(table).quote_many(1.1, np.arange(-120, 101) * 0.05, 0, tier="slow")
    seen_bp = np.unique(slow_bp[np.isfinite(slow_bp)].round(4))
    assert np.abs(seen_bp[:, None] - served.bid_offset_bp[:, 0]).min(axis=1).max() < 1e-4
    assert np.count_nonzero(np.abs(np.diff(slow_bp)) > 1e-4) > 1.5 * requests.height
