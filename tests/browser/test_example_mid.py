"""The mid at which the explorer opens, and which the welcome text's requests use."""

from dataclasses import replace

import pytest

from lastlook import Policy
from lastlook_service.tables.example_mid import example_mid
from lastlook_service.welcome import welcome
from tests.models import base_table


def policy(name, tick=0.00001):
    table = base_table()
    return Policy(replace(table, config=table.config.replace(name=name, tick=tick)))


@pytest.mark.parametrize(
    ("name", "tick", "low", "high"),
    [
        ("eur/usd", 0.00001, 0.95, 1.25),
        ("USDJPY", 0.001, 100, 165),
        ("JPYUSD", 0.0000001, 1 / 165, 1 / 100),
        ("desk EURGBP-2", 0.00005, 0.8, 0.95),
        ("GBPJPY", 0.001, 140, 220),
        ("USDMXN", 0.0001, 16, 25),
    ],
)
def test_a_known_pair_gets_a_level_that_it_has_traded_at_on_its_tick(name, tick, low, high):
    mid = example_mid(policy(name, tick))
    assert low < mid < high
    assert mid / tick == pytest.approx(round(mid / tick), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "tick"), [("USDTRY", 0.0001), ("XAUUSD", 0.01), ("main", 0.00001), ("EURUSD", 1)]
)
def test_no_level_is_invented(name, tick):
    assert example_mid(policy(name, tick)) is None


def test_the_welcome_prefers_a_known_pair_and_owns_up_to_a_placeholder():
    lira, yen = policy("USDTRY", 0.0001), policy("USDJPY", 0.001)
    text = welcome([lira, yen], "", None, False)
    assert '"model": "USDJPY", "mid": 150.0,' in text
    assert "placeholder" not in text
    assert "placeholders: put in USDTRY's" in welcome([lira], "", None, False)
