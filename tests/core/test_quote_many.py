"""`Policy.quote_many` is `Policy.quote` for each state, to the last bit."""

import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

from lastlook import Policy, RequestError, solve
from tests.models import base_config, base_table

SMALL = {"inventory_limit": 20}
MODELS = {
    "symmetric": lambda: base_table(**SMALL),
    "firm, rounded outward": lambda: base_table(protocol="firm", rounding="outward", **SMALL),
    "an axis": lambda: base_table(volatility_range_bp=(90, 110), protocol="unconstrained", **SMALL),
    # Its sides would cross if one did not give way, and its largest sizes fit nowhere.
    "a coarse tick and a low limit": lambda: base_table(tick=2e-4, inventory_limit=4),
    "tiers": lambda: solve(
        base_config(**SMALL).as_keys() | {"tiers": {"bank": {}, "corporate": {"protocol": "firm"}}}
    ),
}
ARRAYS = [f"{side}{key}" for key in ("", "_offset_bp", "_tolerance_bp") for side in ("bid", "ask")]


def states(table, count=400):
    """Anywhere, on the table's nodes, and past its limit."""
    random = np.random.default_rng(0)

    def some(low, high, nodes):
        on_node = random.random(count) < 0.3
        return np.where(on_node, random.choice(nodes, count), random.uniform(low, high, count))

    limit, axis = table.config.inventory_limit, table.volatility_bp
    return [
        some(0.6, 1.6, [1.08345, 1.083455, 1.25]),
        some(-1.2 * limit, 1.2 * limit, [*table.inventory, 0, 0, 0]),
        some(0, 1, table.cells[0].score),
        *[some(0, axis[-1], axis)] * (len(axis) > 1),
    ]


def numbers(side):
    if side is None:
        return [math.nan] * 3
    return [
        side.price,
        side.offset_bp,
        math.inf if side.tolerance_bp is None else side.tolerance_bp,
    ]


@pytest.mark.parametrize("name", MODELS)
def test_it_equals_quote_to_the_last_bit(name):
    policy = Policy(table := MODELS[name]())
    given = states(table)
    for tier in table.by_tier:
        ladders = policy.quote_many(*given, tier=tier)
        quotes = [policy.quote(*state, tier=tier) for state in zip(*given, strict=True)]
        one_by_one = [[[numbers(x.bid), numbers(x.ask)] for x in q.levels] for q in quotes]
        expected = np.transpose(one_by_one, (3, 2, 0, 1)).reshape(6, len(quotes), -1)
        assert np.array([getattr(ladders, key) for key in ARRAYS]).tobytes() == expected.tobytes()
        assert ladders.size.tolist() == [level.size for level in quotes[0].levels]
        assert 0 < np.isnan(ladders.bid).mean() < 1


@pytest.fixture
def policy():
    return Policy(base_table(**SMALL))


@pytest.mark.parametrize(
    "inventory",
    [
        [-3, 0, 4],
        (-3.0, 0, np.float32(4)),
        np.array([4, 9, 0, 9, -3])[::-2],
        np.array([-3, 0, 4], ">f8"),
        pd.Series([-3, 0, 4], index=[7, 5, 3]),
        pd.Series([-3, 0, 4], dtype="Int64"),
        pl.Series([-3, 0, 4]),
    ],
    ids=lambda values: type(values).__module__,
)
def test_any_sequence_broadcasts_with_numbers(policy, inventory):
    bids = [policy.quote(1.1, held, 0.1).levels[0].bid.price for held in (-3, 0, 4)]
    assert policy.quote_many(1.1, inventory, [0.1]).bid[:, 0].tolist() == bids


def test_one_state_and_none(policy):
    assert policy.quote_many(1.1, 0, 0).ask.shape == (1, 5)
    assert policy.quote_many([], 0, 0).ask.shape == (0, 5)


@pytest.mark.parametrize(
    ("field", "values", "problem"),
    [
        ("mid", [1.1, 1.1, math.nan], "at index 2: must be a finite number"),
        ("mid", [1.1, -1.1], "at index 1: -1.1 cannot be priced"),
        ("mid", pl.Series([1.1, None]), "at index 1"),
        ("mid", np.ma.array([1.1, 1.2], mask=[0, 1]), "at index 1"),
        ("inventory", pd.Series([1, None], dtype="Int64"), "at index 1"),
        ("inventory", [0, 3_400_000], "at index 1: .* Give it in millions"),
        ("inventory", [0.5, True], "at index 1: must be a number"),
        ("inventory", [0, "long"], "at index 1: must be a number"),
        ("inventory", [[0, 1]], "1-D array"),
        ("score", [0, 0, 0, 1.5], "at index 3: must be from 0 to 1"),
        ("volatility_bp", [100, 100], "has no volatility axis"),
        ("tier", "bank", "has no tiers"),
    ],
)
def test_a_bad_value_is_named_with_its_index(policy, field, values, problem):
    with pytest.raises(RequestError, match=problem) as raised:
        policy.quote_many(**{"mid": 1.1, "inventory": 0, "score": 0, field: values})
    assert raised.value.field == field


def test_lengths_must_agree_and_volatility_stay_on_the_axis(policy):
    with pytest.raises(RequestError, match="score: has 3 values, and mid has 2"):
        policy.quote_many([1.1, 1.2], 0, [0, 0, 0])
    with pytest.raises(RequestError, match="volatility_bp: at index 1: 111"):
        Policy(MODELS["an axis"]()).quote_many(1.1, 0, 0, [100, 111])
