"""A few of the desks that `python -m tests.ordinary_desks` tries by the hundred."""

from itertools import pairwise

import pytest

import lastlook
from tests.ordinary_desks import assert_in_order, draw, draw_calibrated, lookup_errors, use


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


@pytest.mark.parametrize("seed", [6, 12, 18, 19])
def test_a_calibrated_desk_is_served_between_its_volatilities_as_if_solved_there(seed):
    table = lastlook.solve(draw_calibrated(seed))
    nodes = table.volatility_bp
    assert (nodes[0], nodes[-1]) == (5, 500)
    assert nodes.size < 70
    for low, high in list(pairwise(nodes.tolist()))[2::7]:
        offsets, tolerances, hedges = lookup_errors(table, 0.6 * low + 0.4 * high)
        assert offsets.max() < (0.005 if high > 1.065 * low else 0.01)
        assert tolerances.max() < 0.005 or high < 1.13 * low
        assert hedges.max() < 0.03 or high < 1.065 * low


def test_a_desk_with_feedback_and_wide_quotes_is_solved_as_closely_on_an_axis_as_alone():
    config = draw_calibrated(7)
    around = config.volatility_bp / 2, config.volatility_bp * 2
    table = lastlook.solve(config.replace(volatility_range_bp=around))
    for node in table.volatility_bp[1::4].tolist():
        offsets, tolerances, _ = lookup_errors(table, node)
        assert max(offsets.max(), tolerances.max()) < 0.0015  # what the score axis leaves
