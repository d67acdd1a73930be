"""The promise on real prices, for one kind of client. benchmarks/real_ticks.py has the rest."""

import pytest

import lastlook
from benchmarks import real_ticks


def test_a_fitted_law_keeps_its_promise_to_pouncers_on_later_days():
    if (days := real_ticks.read_days()) is None:
        pytest.skip("needs real ticks in LASTLOOK_TICKS")
    (earlier, later), client = days, real_ticks.pounce
    like = real_ticks.LIKE | {"inventory_limit": 20, "volatility_range_bp": [8, 100]}
    config = lastlook.calibrate(*real_ticks.desk_logs(earlier, client, 0.1), like).config
    assert config.volatility_range_bp == (config.marks.volatility_bp[0], 100)
    table, days = lastlook.solve(config), real_ticks.Days(later, client, 0.1, runs=1)
    assert 1 / 1.5 < days.expected(table) / days.replay(table).reject_rate < 1.5
