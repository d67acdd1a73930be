"""The promise on real prices, for one kind of client. benchmarks/real_ticks.py has the rest."""

import pytest

import lastlook
from benchmarks import real_ticks
from benchmarks.prices import read_days
from benchmarks.real_market import LIKE, Crowd, replayed_reject_rate


def test_a_fitted_law_keeps_its_promise_to_pouncers_on_later_days():
    if (days := read_days()) is None:
        pytest.skip("needs real ticks in LASTLOOK_TICKS")
    earlier, later = (Crowd(prices, real_ticks.CLIENTS["pounce"], 0.1) for prices in days)
    like = LIKE | {"inventory_limit": 20, "volatility_range_bp": [8, 100]}
    config = lastlook.calibrate(*earlier.logs(), like).config
    assert config.volatility_range_bp == (config.marks.volatility_bp[0], 100)
    table = lastlook.solve(config)
    replayed = replayed_reject_rate(table, later, draws=1)
    assert 1 / 1.5 < real_ticks.predicted(table, later.prices) / replayed < 1.5
