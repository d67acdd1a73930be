"""Figures from an independent solver of the same model."""

import pytest

from lastlook import Policy
from tests.models import base_table
from tests.solver import oracle

# protocol, θ, ρ_g; then spread, tolerance, rejection, R* and value, at T = 0.05 and stationary
TABLE_1 = """
firm          0   0     0.6913 -      0      0      235.43   0.6913 -      0      0      4682.0
firm          0.1 0     0.8942 -      0      0      195.10   0.8942 -      0      0      3873.9
unconstrained 0.1 0     0.5251 0.2492 0.3305 0.2526 201.75   0.5251 0.2492 0.3305 0.2526 4008.1
unconstrained 0.1 0.05  0.6389 0.3595 0.2228 0.1759 199.57   0.6631 0.3873 0.1992 0.1595 3963.1
unconstrained 0.1 0.10  0.7148 0.4546 0.1486 0.1247 198.26   0.7513 0.5124 0.1127 0.0999 3935.1
unconstrained 0.1 0.15  0.7665 0.5398 0.0980 0.0897 197.46   0.8052 0.6262 0.0610 0.0635 3917.7
unconstrained 0.1 0.20  0.8022 0.6183 0.0638 0.0655 196.98   0.8372 0.7311 0.0318 0.0415 3906.7
symmetric     0.1 0     0.7072 0.4232 0.1711 0.1312 199.44   0.7072 0.4232 0.1711 0.1312 3961.3
symmetric     0.1 0.05  0.7471 0.4860 0.1283 0.1025 198.23   0.7588 0.5068 0.1159 0.0942 3936.7
symmetric     0.1 0.10  0.7806 0.5496 0.0931 0.0790 197.41   0.8005 0.5952 0.0728 0.0652 3919.5
symmetric     0.1 0.15  0.8075 0.6132 0.0657 0.0604 196.87   0.8310 0.6851 0.0427 0.0445 3907.8
symmetric     0.1 0.20  0.8285 0.6764 0.0451 0.0462 196.52   0.8515 0.7747 0.0237 0.0305 3899.8
"""
ROWS = [line.split() for line in TABLE_1.strip().splitlines()]


def numbers(cells):
    return [None if cell in "-–" else float(cell) for cell in cells]


def assert_close(found, expected):
    assert found[:4] == pytest.approx(expected[:4], abs=0.002)
    assert found[4] == pytest.approx(expected[4], rel=5e-4)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(row[:3]))
def test_stationary_table(row):
    s = base_table(protocol=row[0], toxicity_bp=float(row[1]), flow_decay=float(row[2])).summary
    found = [s.spread_bp, s.tolerance_bp, s.reject_probability, s.stationary_score, s.value]
    assert_close(found, numbers(row[8:]))


@pytest.mark.parametrize(
    ("changes", "score", "expected", "value"),
    [
        ({"demand": "logistic", "half_demand_bp": 0.3}, 0.022, (0.5788, 0.7799, 0.0228), 4460.59),
        ({"half_life_s": 1800, "flow_decay": 0.5}, 0.05, (0.4458, 1.0201, 0.0034), 3889.71),
        ({"reject_penalty": 0.2, "flow_decay": 0}, 0.0708, (0.4124, 0.5988, 0.0713), 3924.53),
        ({"score_penalty": 500, "flow_decay": 0}, 0.0861, (0.3858, 0.550, 0.0929), 3928.59),
        (
            {"terminal_penalty": 0.02, "horizon_days": 0.002, "inventory_limit": 40},
            0.2394,
            (0.2748, 0.2671, 0.3117),
            None,
        ),
    ],
)
def test_options(changes, score, expected, value):
    table = base_table(**{"protocol": "unconstrained", "inventory_limit": 60, **changes})
    bid = Policy(table).quote(1.1, 0, score).levels[0].bid
    accept, _ = oracle.acceptance(table.config, 0, bid.offset_bp, bid.tolerance_bp)
    assert (bid.offset_bp, bid.tolerance_bp, 1 - accept) == pytest.approx(expected, abs=0.002)
    assert value is None or table.summary.value == pytest.approx(value, rel=5e-4)
    if "half_life_s" not in changes:
        assert table.summary.stationary_score == pytest.approx(score, abs=0.002)


def test_a_decaying_score_rests_where_rejections_and_decay_balance():
    table = base_table(protocol="unconstrained", half_life_s=1800, flow_decay=0.05)
    config, score = table.config, table.summary.stationary_score
    rejections = sum(
        oracle.requests_per_day(config, rung, side.offset_bp)
        * (1 - oracle.acceptance(config, rung, side.offset_bp, side.tolerance_bp)[0])
        for rung, _, side in oracle.quoted_sides(Policy(table), 0, score)
    )
    rise = 0.01 * (1 - score) * rejections * 2.718281828 ** (-0.05 * score)
    assert rise == pytest.approx(score * 0.693147 * 48, rel=1e-3)
