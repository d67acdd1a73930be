"""The search for the best fixed tolerance, against a scan and against solves that fail."""

import numpy as np
import pytest

from lastlook import SolveError, backtest, solve
from lastlook.config.sections import Marks
from lastlook_precompute.backtest import rivals
from lastlook_precompute.backtest.rivals import best_fixed_tolerance
from lastlook_precompute.figures.one_policy import OnePolicyModel
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.results.summary import solve_one
from lastlook_precompute.solver.threads import one_blas_thread
from tests.backtest.markets import gaussian_ticks
from tests.models import base_config, base_table
from tests.simulation.desks import MARKS

MODELS = {
    "base": {},
    "a cap that is slack": {"protocol": "unconstrained", "max_reject_rate": 0.05},
    "a cap that binds": {"max_reject_rate": 0.01},
    "marks": {"toxicity_bp": 0, "marks": Marks(**MARKS)},
}


def summary_at(config, tolerance_bp):
    with one_blas_thread():
        desk = DeskModel(config.replace(max_reject_rate=None), config.volatility_bp, tolerance_bp)
        return solve_one(desk).summary


def watch_solves(monkeypatch, fails=lambda _: False):
    tried = []

    def solve_or_fail(desk, near):
        tried.append(desk.tolerance_bp)
        if fails(desk.tolerance_bp):
            raise SolveError("did not converge")
        return solve_one(desk, near=near)

    monkeypatch.setattr(rivals, "solve_one", solve_or_fail)
    return tried


@pytest.mark.parametrize("changes", MODELS.values(), ids=MODELS)
def test_no_fixed_tolerance_beats_the_chosen_one_in_the_model(changes, monkeypatch):
    table, tried = base_table(inventory_limit=40, **changes), watch_solves(monkeypatch)
    config, cap = table.config, table.config.max_reject_rate or 1
    chosen = summary_at(config, best_fixed_tolerance(table, 25))
    others = [summary_at(config, bp) for bp in np.arange(0.3, 1.2, 0.05)]
    assert chosen.reject_rate <= cap
    assert max(o.value for o in others if o.reject_rate <= cap) <= chosen.value + 1e-3
    assert chosen.value < table.summary.value
    assert len(tried) <= 14


def test_the_fixed_tolerance_keeps_every_tiers_cap():
    tiers = {"free": {}, "capped": {"max_reject_rate": 0.01, "ladder": {"toxicity_bp": 0.3}}}
    table = solve(base_config(inventory_limit=20).as_keys() | {"tiers": tiers})
    chosen = summary_at(table.config, best_fixed_tolerance(table, 100))
    assert 0.0099 < chosen.tiers["capped"].reject_rate <= 0.01


def test_a_model_that_never_rejects_costs_one_solve(monkeypatch):
    """Here a tolerance of 0 would reject nearly every request, which has no solution."""
    table, tried = base_table(latency_ms=1, inventory_limit=40), watch_solves(monkeypatch)
    assert [best_fixed_tolerance(table, 100)] == tried


@pytest.mark.parametrize(("low_bp", "high_bp"), [(0, 0.7), (0, 1.5), (0.75, 1.0), (0.8, 99)])
def test_the_search_steps_around_tolerances_that_do_not_solve(low_bp, high_bp, monkeypatch):
    table = base_table(inventory_limit=40)
    tried = watch_solves(monkeypatch, lambda bp: low_bp <= bp <= high_bp)
    chosen_bp = best_fixed_tolerance(table, 100)
    solved = [bp for bp in tried if not low_bp <= bp <= high_bp]
    assert chosen_bp in solved
    assert len(solved) < len(tried)
    values = [summary_at(table.config, bp).value for bp in (chosen_bp, *solved)]
    assert values[0] == pytest.approx(max(values), rel=1e-6)


def test_a_rival_with_no_solution_is_left_out_unless_it_was_asked_for(monkeypatch, caplog):
    def fail(*_):
        raise SolveError("did not converge")

    table, ticks = base_table(inventory_limit=40), gaussian_ticks(1)
    monkeypatch.setattr(rivals, "solve_fixed_tolerance", fail)
    result = backtest(table, ticks, runs=2)
    assert (list(result.policies), result.fixed_tolerance_bp) == (
        ["optimal", "firm", "plain"],
        None,
    )
    assert "that rival is left out" in caplog.text
    with pytest.raises(SolveError, match=r"fixed tolerance of 0\.1 bp\. Give a wider one"):
        backtest(table, ticks, fixed_tolerance_bp=0.1)

    monkeypatch.setattr(rivals, "solve_desk", fail)
    monkeypatch.setattr(OnePolicyModel, "is_sound", lambda *_: False)
    assert "no rival" in repr(backtest(table, ticks, runs=2))
