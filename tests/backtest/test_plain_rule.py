"""The plain rule, against its own exact Markov chain and against what `Policy` then quotes."""

import json

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.stats import norm

import lastlook
from lastlook import LastlookError, Policy, backtest
from lastlook_precompute.backtest.plain_rule import GivenTerms, as_table, tune
from tests.backtest.markets import gaussian_ticks
from tests.backtest.test_command import run, ticks_file  # noqa: F401 (a fixture)
from tests.figures.desks import HEDGING, small
from tests.models import base_table, small_portfolio

TUNED = GivenTerms(None, None, None)
# By tier: requests a day for the sizes 1 and 3, toxicity and mark-out.
CLIENTS = {"calm": ((900, 300), 0.0, 0.0), "sharp": ((400, 200), 0.4, 0.3)}


def two_tiers(**keys):
    names = ("requests_per_day", "toxicity_bp", "markout_bp")
    tiers = {tier: {"ladder": dict(zip(names, own, strict=True))} for tier, own in CLIENTS.items()}
    return lastlook.solve(small(tiers=tiers, protocol="unconstrained", **keys))


def exact_value(spread_bp, skew_bp, tolerance_bp):
    inventory, sd_bp = np.arange(-15, 16), 100 / 86_400**0.5
    jumps, reward = np.zeros((31, 31)), -0.5 * 0.002 * 100**2 * inventory**2
    for flows, toxicity_bp, markout_bp in CLIENTS.values():
        cut = (toxicity_bp - tolerance_bp) / sd_bp
        for flow, size, kappa in zip(flows, (1, 3), (3, 2), strict=True):
            for sign in (1, -1):
                (at,) = np.nonzero(np.abs(inventory + sign * size) <= 15)
                offset_bp = spread_bp / 2 + sign * skew_bp * inventory[at]
                asked = flow * np.exp(-kappa * offset_bp)
                jumps[at, at + sign * size] += asked * norm.sf(cut)
                kept_bp = (offset_bp - toxicity_bp - markout_bp) * norm.sf(cut)
                reward[at] += asked * size * (kept_bp + sd_bp * norm.pdf(cut))
    (law,) = null_space((jumps - np.diag(jumps.sum(axis=1))).T).T
    return law @ reward / law.sum()


def test_the_tuned_rule_is_the_best_of_its_kind():
    table = two_tiers()
    rule = tune(table, 100, TUNED)
    best = minimize(lambda terms: -exact_value(*terms), [1, 0.03, 0.5], method="Nelder-Mead")
    assert rule.spread_bp == pytest.approx((best.x[0],) * 2, rel=0.01)
    ours = exact_value(rule.spread_bp[0], rule.skew_bp, rule.tolerance_bp)
    assert ours == pytest.approx(-best.fun, rel=1e-5)
    assert ours < table.summary.value

    partly = tune(table, 100, GivenTerms((1.5, 1.5), None, 0.0))
    best = minimize(lambda skew: -exact_value(1.5, skew[0], 0), [0.03], method="Nelder-Mead")
    assert (partly.spread_bp, partly.tolerance_bp) == ((1.5, 1.5), 0)
    assert partly.skew_bp == pytest.approx(best.x[0], rel=0.02)


def test_a_tuned_rule_keeps_the_caps_and_the_limits_on_quotes():
    table = two_tiers(max_reject_rate=0.02, min_spread_bp=1.6, min_offset_bp=0.6, hedging=HEDGING)
    rule = tune(table, 100, TUNED)
    assert norm.cdf((0.4 - rule.tolerance_bp) * 86_400**0.5 / 100) == pytest.approx(0.02, rel=0.01)
    assert rule.spread_bp == (1.6, 1.6)
    policy, inventory = Policy(as_table(rule, table)), np.arange(-12, 13)
    for tier in CLIENTS:
        ladders = policy.quote_many(1.1, inventory, 0.3, tier=tier)
        bid_bp = np.maximum(0.8 + rule.skew_bp * inventory, 0.6)
        assert pytest.approx(np.array([bid_bp] * 2)) == ladders.bid_offset_bp.T
        assert pytest.approx(np.array([bid_bp[::-1]] * 2)) == ladders.ask_offset_bp.T
        assert ladders.bid_tolerance_bp == pytest.approx(rule.tolerance_bp)
    assert bid_bp.min() == 0.6
    assert policy.hedge(12).millions_per_minute == Policy(table).hedge(12).millions_per_minute < 0


def test_tuning_survives_a_far_limit_and_a_floor_that_hides_the_tables_skew():
    tables = base_table(), base_table(inventory_limit=2000), base_table(min_offset_bp=0.5)
    usual, far, floored = (tune(table, 100, TUNED) for table in tables)
    assert far.spread_bp == pytest.approx(usual.spread_bp, rel=0.01)
    assert far.skew_bp == pytest.approx(usual.skew_bp, rel=0.01)
    # The floor stops the skew on one side, so the other side must skew more.
    assert usual.skew_bp < floored.skew_bp < 2 * usual.skew_bp


def test_flags_give_the_rule_that_a_desk_runs_today(tmp_path, ticks_file):  # noqa: F811
    flags = ["--plain-spread-bp", "1,1,2,2,3", "--plain-skew-bp", 0, "--plain-tolerance-bp", 0.2]
    answer = json.loads(run(tmp_path, base_table(protocol="firm"), ticks_file, "--json", *flags))
    terms = {"spread_bp": [1, 1, 2, 2, 3], "skew_bp": 0, "tolerance_bp": 0.2}
    assert answer["plain_rule"] == {"protocol": "symmetric", **terms}
    plain = answer["policies"]["plain"]
    assert plain["reject_rate"]["mean"] == pytest.approx(norm.cdf(-0.1 / 0.34), abs=0.15)
    assert plain["risk"]["mean"] > answer["policies"]["optimal"]["risk"]["mean"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"plain_spread_bp": [1, 2]}, "2 values for EURUSD's 5 sizes"),
        ({"plain_spread_bp": "wide"}, "the plain spread must be a number"),
        ({"plain_skew_bp": -0.1}, "the plain skew must be a number from 0"),
        ({"plain_tolerance_bp": float("nan")}, "the plain tolerance must be"),
    ],
)
def test_wrong_terms_are_refused(terms, message):
    with pytest.raises(LastlookError, match=message):
        backtest(base_table(), gaussian_ticks(1), **terms)


def test_a_portfolio_is_refused_with_what_to_do(tmp_path):
    small_portfolio().save(file := tmp_path / "Triangle.npz")
    for table in (file, small_portfolio(), small_portfolio().tables[0]):
        with pytest.raises(LastlookError, match=r"replays one pair.*own config"):
            backtest(table, gaussian_ticks(1))
