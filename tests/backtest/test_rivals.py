"""Which rivals a backtest runs, and what becomes of one that has no solution."""

import numpy as np
import pytest

from lastlook import SolveError, backtest
from lastlook_precompute.backtest import rivals
from lastlook_precompute.backtest.plain_value import PlainModel, PlainOutcome
from tests.backtest.markets import gaussian_ticks
from tests.models import base_table


def test_a_fixed_tolerance_is_used_as_given_in_every_state():
    table = base_table(inventory_limit=40, max_reject_rate=0.01)
    assert [*rivals.solve_rivals(table.config, None, np.zeros(1))] == ["firm"]
    fixed = rivals.solve_rivals(table.config, 0.4, np.zeros(1))["fixed_tolerance"]
    assert (fixed.tolerance_bp == 0.4).all()
    assert fixed.summary.reject_rate > 0.01


def test_a_rival_with_no_solution_is_left_out_unless_it_was_asked_for(monkeypatch, caplog):
    def fail(*_):
        raise SolveError("did not converge")

    table, ticks = base_table(inventory_limit=40), gaussian_ticks(1)
    monkeypatch.setattr(rivals, "solve_fixed_tolerance", fail)
    with pytest.raises(SolveError, match=r"fixed tolerance of 0\.1 bp\. Give a wider one"):
        backtest(table, ticks, fixed_tolerance_bp=0.1)

    monkeypatch.setattr(rivals, "solve_desk", fail)
    monkeypatch.setattr(PlainModel, "outcome", lambda *_: PlainOutcome(np.nan, np.zeros(1)))
    alone = backtest(table, ticks, runs=2)
    assert [*alone.policies] == ["optimal"]
    assert "table's lead" not in repr(alone)
    assert caplog.text.count("that rival is left out") == 2
