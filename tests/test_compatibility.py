"""Programs keep working, and stored tables keep opening. tests/books does the same for stores."""

from pathlib import Path

import pytest

from lastlook import Policy, Table
from tests import surface

DATA = Path(__file__).with_name("data")


def test_nothing_public_has_gone_or_changed():
    assert set(surface.SNAPSHOT.read_text().splitlines()) - surface.facts() == set()


def test_a_table_of_format_1_opens_whole():
    policy = Policy.load(DATA / "table-1.npz")
    config = policy.table.config
    assert (policy.name, policy.version, policy.table.method) == (
        "USDJPY",
        "031fef4c30466d4c",
        "exact",
    )
    assert (config.ladder.sizes, config.volatility_range_bp) == ((0.5, 1), (100, 120))
    assert policy.table.summary.value == pytest.approx(443.22662)
    assert Table.from_bytes(policy.table.to_bytes(), "a copy").version == policy.version
    bid = policy.quote(151.204, -0.7, 0.2, volatility_bp=113).levels[1].bid
    assert (bid.price, bid.offset_bp, bid.tolerance_bp) == pytest.approx(
        (151.198, 0.41674053257349647, 0.5201061540811839), rel=1e-12
    )
