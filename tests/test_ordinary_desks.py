"""A few of the desks that `python -m tests.ordinary_desks` tries by the hundred."""

import pytest

import lastlook
from tests.ordinary_desks import assert_in_order, draw, use


@pytest.mark.parametrize("seed", [2, 3])
def test_a_desk_solves_simulates_backtests_and_reports(seed):
    use(draw(seed))  # which asserts that each result is whole and finite


@pytest.mark.parametrize("seed", range(7, 15))
def test_a_desk_solves_to_a_policy_that_earns_and_has_no_inverted_ladder(seed):
    table = lastlook.solve(draw(seed))
    assert_in_order(table)
    summary = table.summary
    assert summary.value > 0
    assert 0 <= summary.reject_rate < 1
