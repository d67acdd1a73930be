"""Programs keep working, and stored tables keep opening. tests/books does the same for stores."""

import io
from pathlib import Path

import numpy as np
import pytest

from lastlook import Policy, Table
from tests import surface
from tests.models import base_table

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


def test_a_table_of_format_2_opens_whole():
    policy = Policy.load(DATA / "table-2.npz")
    table = policy.table
    assert (policy.version, list(table.tiers), table.is_even) == (
        "58ad9fa98967b99c",
        ["firm", "fast"],
        False,
    )
    fast = table.config.tiers["fast"]
    assert (fast.marks.sd_bp, fast.reputation.max_priced_score) == ((0, 0.4), 0.02)
    assert table.summary.tiers["fast"].reject_rate == pytest.approx(0.034556632)
    assert Table.from_bytes(table.to_bytes(), "a copy").version == policy.version
    bid = policy.quote(1.1, -0.7, 0.2, volatility_bp=102, tier="fast").levels[1].bid
    hedge = policy.hedge(2.5, volatility_bp=102).millions_per_minute
    assert (bid.offset_bp, bid.tolerance_bp, hedge) == pytest.approx(
        (1.3318708313926502, 1.393314652407638, -2.4268670108666095), rel=1e-12
    )


def test_a_table_that_uses_nothing_of_format_2_is_written_as_format_1():
    def written(**changes):
        table = base_table(inventory_limit=20, **changes)
        return np.load(io.BytesIO(table.to_bytes()))["format_version"]

    assert (written(), written(max_priced_score=0.3)) == (1, 2)
