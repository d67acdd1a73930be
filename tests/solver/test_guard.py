"""No ladder is inverted, and no side is closer to the mid than `min_offset_bp`, in any state."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
import tomlkit

from lastlook import Policy, solve
from tests.models import MARKS, base_config, base_table, with_tiers
from tests.ordinary_desks import assert_in_order, random_ladders
from tests.solver import oracle
from tests.solver.test_optimality import SMALL

SKEWED = SMALL | {"risk_aversion": 0.1}
BACKWARD = SMALL | {"price_sensitivity": (1, 4)}
TINY = {
    "sizes": (0.001, 1, 2, 5, 10, 20),
    "requests_per_day": (2000, 2000, 800, 600, 400, 100),
    "price_sensitivity": (3, 3, 2.5, 2, 1.5, 1),
    **{"latency_ms": 500, "toxicity_bp": 0.1, "toxicity_decay": 0, "markout_bp": 0},
}
CASES = {
    "symmetric": {},
    "firm": {"protocol": "firm"},
    "adiabatic": {"method": "adiabatic"},
    "marks and a cap": {"toxicity_bp": 0, "marks": MARKS, "max_reject_rate": 0.02},
    "a volatility axis": {"protocol": "unconstrained", "volatility_range_bp": (70, 110)},
    "a limit between nodes": {"inventory_limit": 5.7},
    "an uneven axis": {"sizes": (0.123457, 3), "flow_decay": 0},
    "a horizon": {"horizon_days": 0.001, "terminal_penalty": 0.2},
}


@pytest.mark.parametrize("case", CASES)
def test_every_rule_holds_between_the_nodes(case):
    changes = SKEWED | {"price_sensitivity": (2.5, 3), "toxicity_bp": 0.1} | CASES[case]
    method = changes.pop("method", "exact")
    table = solve(base_config(**changes, min_offset_bp=0.25, min_spread_bp=1.2), method)
    assert_in_order(table)
    (ladders,) = random_ladders(table)
    assert np.nanmin([ladders.bid_offset_bp, ladders.ask_offset_bp]) == pytest.approx(0.25)
    assert np.nanmin(ladders.bid_offset_bp + ladders.ask_offset_bp) >= 1.2 - 1e-12


@pytest.mark.parametrize(
    ("changes", "state", "rung", "change"),
    [(SKEWED | {"min_offset_bp": 0}, 4, 0, -1), (BACKWARD, 0, 1, 3)],
    ids=["least offset", "ladder order"],
)
def test_a_widened_quote_has_the_best_tolerance_and_its_cost_is_reported(
    changes, state, rung, change
):
    table = base_table(**changes | {"flow_decay": 0})
    policy, summary = Policy(table), table.summary
    levels = policy.quote(1.1, state, 0).levels
    side = levels[rung].bid if change > 0 else levels[rung].ask
    assert side.offset_bp == (levels[0].bid.offset_bp if rung else 0)

    config, q = table.config, table.inventory
    value = oracle.optimal_value(config)
    marginal = (value[q == state] - value[q == state + change]).item() / abs(change)
    tried = np.arange(0, 3, 0.001)
    incomes = oracle.income(config, rung, side.offset_bp, tried, marginal, 0)
    assert side.tolerance_bp == pytest.approx(tried[np.argmax(incomes)], abs=0.002)
    assert summary.guard_cost > 1
    earned = oracle.Evaluation(policy, degree=1).gain
    assert summary.value - summary.guard_cost == pytest.approx(earned, rel=1e-6)


def test_the_least_offset_is_a_tiers_own_and_leaves_other_quotes_alone():
    base = base_config(**SKEWED)
    held = solve(with_tiers(base, a=(0.5, {}), b=(0.5, {"min_offset_bp": 0})))
    free = solve(with_tiers(base, a=(0.5, {}), b=(0.5, {})))
    (a, b), (free_a, free_b) = random_ladders(held), random_ladders(free)
    assert np.nanmin(free_b.ask_offset_bp) < -0.2
    assert a.ask_offset_bp == pytest.approx(free_a.ask_offset_bp, abs=1e-3, nan_ok=True)
    at_nodes = [Policy(t).quote_many(1.1, t.inventory, 0.1, tier="b") for t in (held, free)]
    floored = np.maximum(at_nodes[1].ask_offset_bp, 0)
    assert at_nodes[0].ask_offset_bp == pytest.approx(floored, abs=2e-3, nan_ok=True)
    assert np.nanmin(b.ask_offset_bp) == 0


def test_a_wide_least_spread_inverts_nothing_and_only_a_costly_order_is_warned_of(caplog):
    assert_in_order(solve(base_config(latency_ms=500, min_spread_bp=2)))
    assert "better" not in caplog.text
    solve(base_config(**BACKWARD))
    assert "size 3 is priced better than size 1 by this config" in caplog.text
    assert re.search(r"smaller one, which costs \d+\.\d% of the value", caplog.text)


def test_one_rejection_earns_a_tiny_size_no_tight_spread():
    def spread_kept(config):
        ladders = Policy(solve(config)).quote_many(1.1, 0, [0, 0.01, 0.3, 1])
        spreads = ladders.bid_offset_bp + ladders.ask_offset_bp
        return (spreads / spreads[0]).min()

    assert spread_kept(base_config(**TINY, max_priced_score=0.25)) < 0.1
    assert spread_kept(base_config(**TINY, max_priced_score=None)) > 0.89


def test_an_accented_name_is_solved_in_an_ascii_locale(tmp_path):
    keys = base_config(**SMALL, name="EURCHF Zürich").as_keys()
    (tmp_path / "a.toml").write_text(tomlkit.dumps(keys), encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "lastlook", "solve", "a.toml", "--out", "."]
    subprocess.run(command, cwd=tmp_path, env=os.environ | locale, check=True, capture_output=True)
    (saved,) = tmp_path.glob("*.npz")
    assert os.fsencode(saved.name) == "EURCHF Zürich.npz".encode()
    assert Policy.load(saved).name == "EURCHF Zürich"
