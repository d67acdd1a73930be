"""The compiled writer of quotes gives msgspec's text, to the byte."""

import json
import runpy
from pathlib import Path
from random import Random

import msgspec
import numpy as np
import pytest

from lastlook import Policy, RequestError, solve
from lastlook.config.sections import MAX_SIZES
from lastlook.inputs import ClientTerms, Market
from lastlook.policy import client_offsets
from lastlook_service.tables import quote_json as writer
from tests.models import base_config, with_cells


def quote_json(policy, mid, inventory, score, volatility_bp, tier):
    market = Market(mid=mid, volatility_bp=volatility_bp)
    return writer.quote_json(policy, market, inventory, ClientTerms(tier, score))


def test_any_quote(policies):
    random = np.random.default_rng(1)
    for policy in policies.values():
        has_axis = policy.table.config.volatility_range_bp is not None
        for tier in list(policy.table.by_tier) * 300:
            state = [10 ** random.uniform(-2.9, 6.9), random.uniform(-35, 35), random.random()]
            state.append(random.uniform(0, 120) if has_axis else None)
            expected = msgspec.json.encode(policy.quote(*state, tier=tier))
            written = bytes(quote_json(policy, *state, tier))
            assert written == expected
            # Without a compiler those two are one expression, so check the numbers another way.
            ladders = policy.quote_many(*state, tier=tier)
            for rung, level in enumerate(json.loads(written)["levels"]):
                for side in ("bid", "ask"):
                    names = (side, f"{side}_offset_bp", f"{side}_tolerance_bp")
                    numbers = [getattr(ladders, name)[0, rung] for name in names]
                    sent = level[side].values() if level[side] else [None] * 3
                    assert [*sent] == [each if np.isfinite(each) else None for each in numbers]


def test_any_offsets_compiled_or_not(policies):
    """Many of these clients share a ladder, or differ from another in one input alone."""
    source = runpy.run_path(str(Path(writer.__file__).with_name("quote_json.py")))
    random, policy = Random(1), policies["DESK"]
    choices = ([0.0, 0.1, 0.2], list(policy.table.by_tier), [0.0, 0.1, 0.2], [False, True])
    for inventory in (-31.0, 0.0, 17.3):
        clients = [[random.choice(each) for each in choices] for _ in range(300)]
        expected = []
        for score, tier, markup_bp, halted in clients:
            terms = {"tier": tier, "markup_bp": markup_bp, "halted": halted}
            levels = policy.quote(1.1, inventory, score, **terms).levels
            bids = [level.bid and level.bid.offset_bp for level in levels]
            asks = [level.ask and level.ask.offset_bp for level in levels]
            expected.append({"client": "é", "bid_offset_bp": bids, "ask_offset_bp": asks})
        scores, tiers, markups_bp, halts = map(list, zip(*clients, strict=True))
        columns = np.array(scores), np.array(markups_bp), tiers, halts, np.ones(len(clients))
        offsets_bp = client_offsets(policy, inventory, None, *columns)
        for write in (writer.offsets_json, source["offsets_json"]):
            written = write(['"é"'.encode()] * len(clients), offsets_bp, len(levels))
            assert bytes(written) == msgspec.json.encode(expected)


def test_the_longest_quote():
    ladder = {"sizes": list(range(1, MAX_SIZES + 1)), "requests_per_day": 100}
    keys = base_config(name="a" + '"' * 99, inventory_limit=40).as_keys()
    keys["ladder"] = {
        key: value[0] if isinstance(value, tuple) else value
        for key, value in keys["ladder"].items()
    } | ladder
    table = solve(keys)
    policy = Policy(with_cells(table, offset_bp=table.offset_bp * -1e-200))
    expected = msgspec.json.encode(policy.quote(1234567.12345, 0.3, 0.1))
    assert bytes(quote_json(policy, 1234567.12345, 0.3, 0.1, None, None)) == expected


def test_a_refusal_is_the_policys(policies):
    with pytest.raises(RequestError, match="from 0 to 1"):
        quote_json(policies["EURUSD"], 1.1, 0.0, 2.0, None, None)


@pytest.mark.skipif(not hasattr(writer, "float_json"), reason="needs the compiled writer")
def test_any_float():
    random = np.random.default_rng(2)
    powers = np.concatenate([2.0 ** np.arange(-70, 70), 10.0 ** np.arange(-20, 20), [0.0]])
    scales = 10.0 ** random.integers(0, 11, 50_000)
    values = np.concatenate(
        [
            *(powers, np.nextafter(powers, 0), np.nextafter(powers, np.inf)),
            2 ** random.uniform(-14, 56, 100_000),
            random.integers(1, 10**9, 50_000) / scales,  # prices
            random.integers(1, 2**45, 50_000) / 2.0 ** random.integers(1, 30, 50_000),  # ties
        ]
    )
    for value in (values * random.choice([-1, 1], values.size)).tolist():
        assert writer.float_json(value) == msgspec.json.encode(value)
