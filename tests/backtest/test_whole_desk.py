"""Tiers and hedges on one inventory, against a Markov chain that needs no solver."""

import math
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from lastlook import backtest, solve
from lastlook_precompute.backtest import run
from tests.backtest.markets import gaussian_ticks
from tests.simulation.desks import FAST, ruled_table, truth


def test_on_gaussian_ticks_the_replay_is_the_markov_chain(monkeypatch):
    monkeypatch.setattr(run, "solve_rivals", lambda *_: {})
    monkeypatch.setattr(run.plain_rule, "tune", lambda *_: None)
    table, runs = ruled_table(), 48
    result, exact = backtest(table, gaussian_ticks(6), runs=runs), truth(table, 0.25)
    ours, ledger = result.policies["optimal"], result.ledgers["optimal"]

    def assert_near(estimate, value):
        assert estimate.stderr < 0.02 * value
        assert abs(estimate.mean - value) < 4 * estimate.stderr

    assert_near(ours.hedged, exact.hedged)
    assert_near(ours.hedging_cost, exact.hedging_cost)
    for index, tier in enumerate(ours.tiers.values()):
        assert_near(tier.requests, exact.requests[index])
        assert_near(tier.volume, exact.volume[index])
        assert_near(tier.edge, exact.edge[index])
    rate = result.tiers[FAST].reject_rate
    assert rate == pytest.approx(exact.rejections[1] / exact.requests[1], rel=0.1)
    assert result.tiers["slow"].reject_rate == 0 < result.reject_rate < rate
    # Risk is charged at the file's measured volatility, which a few hours give only roughly.
    refund = 0.005 * ledger.variance * (1 - (100 / result.volatility_bp) ** 2)
    gains = (ledger.objective - ledger.revaluation + refund)[:, -1]
    assert abs(gains.mean() - exact.objective) < 4 * gains.std() / math.sqrt(runs)
    revaluation = ledger.revaluation[:, -1].mean()
    assert ours.profit.mean == pytest.approx(ours.edge.mean - ours.hedging_cost.mean + revaluation)
    assert np.abs(ledger.inventory).max() <= 6


def test_a_whole_desk_meets_its_rivals_and_its_page_fits_a_phone(tmp_path):
    table, out = solve(ruled_table().config.replace(sizes=(1, 3))), tmp_path / "desk.html"
    result = backtest(table, gaussian_ticks(2), runs=2, fixed_tolerance_bp=5, out=out)
    answer = result.as_dict()
    assert answer["tiers"][FAST]["predicted_reject_rate"] == pytest.approx(
        table.summary.tiers[FAST].reject_rate
    )
    # A tolerance that is never reached is a firm quote, down to the last hedge.
    firm, fixed = (answer["policies"][name] for name in ("firm", "fixed_tolerance"))
    assert firm["hedged"] == fixed["hedged"]
    assert firm["hedged"]["mean"] > 0
    assert firm["tiers"] == fixed["tiers"]

    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 375, "height": 700})
        page.goto(out.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert FAST in page.locator("td").all_inner_texts()
