"""A portfolio's config, file and pricing. tests/solver checks that its tables are optimal."""

import copy
import pickle
import shutil
from functools import partial
from types import MappingProxyType

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lastlook import ConfigError, Policy, Portfolio, RequestError, Table, TableError
from lastlook.config.file import EXAMPLE_PORTFOLIO, load_any, load_config
from tests.models import base_table, small_portfolio

MIDS = {"EURUSD": 1.1, "USDJPY": 150.0, "EURJPY": 165.0}
LIMITS = {"EUR": 30, "JPY": 4500}
TIERS = {"EURJPY": "fast"}


@pytest.fixture(scope="module")
def portfolio():
    return Portfolio(small_portfolio())


def after(exposure, pair, bought, price):
    changes = {pair[:3]: bought, pair[3:]: -bought * price}
    return {code: exposure.get(code, 0) + changes.get(code, 0) for code in LIMITS}


def passes_a_limit(before, afterwards):
    return any(
        abs(afterwards[code]) > limit + 1e-9
        and (afterwards[code] - before[code]) * afterwards[code] > 0
        for code, limit in LIMITS.items()
    )


@given(
    pair=st.sampled_from([*MIDS]),
    level=st.floats(0.9, 1.1),
    euros=st.one_of(st.floats(-35, 35), st.integers(-30, 30)),
    yen=st.floats(-5000, 5000),
    markup_bp=st.sampled_from([0, 2]),
)
@settings(max_examples=300, deadline=None)
def test_a_quoted_side_fills_and_passes_no_limit(portfolio, pair, level, euros, yen, markup_bp):
    mid, exposure = MIDS[pair] * level, {"EUR": euros, "JPY": yen}
    terms = {"tier": TIERS.get(pair), "markup_bp": markup_bp}
    for rung in portfolio.quote(pair, mid, exposure, 0.1, **terms).levels:
        for side, sign in (("bid", 1), ("ask", -1)):
            quote = getattr(rung, side)
            price = quote.price if quote else round(mid, 3)
            decision = portfolio.validate(pair, side, rung.size, price, mid, exposure, 0.1, **terms)
            if quote:
                expected = after(exposure, pair, sign * rung.size, price)
                assert decision.fill_price == price
                assert decision.exposure == pytest.approx(expected, abs=1e-8)
                assert not passes_a_limit(exposure, expected)
            else:  # its own price is unknown, but lies within 0.2% of the mid
                assert passes_a_limit(
                    exposure, after(exposure, pair, sign * rung.size, mid * 1.002)
                )
                assert decision.reason == "inventory_limit"
                assert decision.exposure == pytest.approx(exposure, abs=1e-8)


def test_a_fill_away_from_the_dealers_own_price_cannot_pass_a_limit(portfolio):
    exposure = {"JPY": 4500 - 165.2}
    state = (165.0, exposure, 0)
    assert portfolio.validate("EURJPY", "ask", 1, 165.1, *state, tier="firm").accepted
    rejected = portfolio.validate("EURJPY", "ask", 1, 165.3, *state, tier="firm")
    assert rejected.reason == "inventory_limit"


def test_a_cross_bought_and_sold_through_its_legs_leaves_only_the_spread(portfolio):
    def fill(pair, side, size, exposure):
        state, tier = (MIDS[pair], exposure, 0), TIERS.get(pair)
        rung = next(x for x in portfolio.quote(pair, *state, tier=tier).levels if x.size >= size)
        return portfolio.validate(pair, side, size, getattr(rung, side).price, *state, tier=tier)

    bought = fill("EURJPY", "bid", 2, {})
    dollars = fill("EURUSD", "ask", 2, bought.exposure)
    yen = fill("USDJPY", "ask", 2 * dollars.fill_price, dollars.exposure)
    spread = 2 * (dollars.fill_price * yen.fill_price - bought.fill_price)
    assert yen.exposure == {"EUR": 0, "JPY": pytest.approx(spread, abs=1e-8)}
    assert 0 < spread < 2 * 165 * 3e-4
    flat, now = (portfolio.quote("EURUSD", 1.1, held, 0).levels[0] for held in ({}, yen.exposure))
    assert now.bid.offset_bp == pytest.approx(flat.bid.offset_bp, abs=1e-4)


def test_a_position_in_one_pair_skews_and_hedges_the_others(portfolio):
    flat, long = (portfolio.quote("EURUSD", 1.1, x, 0).levels[0] for x in ({}, {"JPY": 3000}))
    assert long.bid.offset_bp > flat.bid.offset_bp + 0.05  # the yen moves with the euro
    assert portfolio.hedge("usd/jpy", {"JPY": 4000}).millions_per_minute > 0  # buys dollars back


def test_the_daily_standard_deviation(portfolio):
    euros, yen = 11 * 0.01, -5 * 0.01  # in dollars, for a move of one standard deviation
    expected = np.sqrt(euros**2 + yen**2 + 2 * 0.5 * euros * yen)
    assert portfolio.daily_sd({"EUR": 10, "JPY": -750, "USD": 99}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pair": "GBPUSD"}, "pair: 'GBPUSD' is not in Triangle. Its pairs are: EURUSD, "),
        ({"exposure": 3.4}, "exposure: must give the millions of each currency"),
        ({"exposure": {"GBP": 1}}, "exposure: 'GBP' is not in the portfolio. Use only EUR, JPY"),
        ({"exposure": {"EUR": float("nan")}}, "exposure: EUR must be a finite number"),
        ({"exposure": {"EUR": 1.0, "GBP": 1.0}}, "exposure: 'GBP' is not in the portfolio"),
        ({"exposure": {"EUR": None}}, "exposure: EUR must be a number"),
        ({"exposure": {"EUR": True}}, "exposure: EUR must be a number"),
        ({"exposure": {"EUR": 3.4e6}}, "Give it in millions: 3.4"),
        ({"mid": 1 / 150}, "mid: 0.006666666667 is far from 150, .* not the inverse"),
    ],
)
def test_a_wrong_request_is_refused_by_name(portfolio, changes, message):
    with pytest.raises(RequestError, match=message):
        portfolio.quote(**{"pair": "USDJPY", "mid": 150, "exposure": {}, "score": 0} | changes)


def test_the_file_holds_all_pairs_and_is_told_from_a_lone_pairs(portfolio, tmp_path):
    portfolio.table.save(tmp_path / "a.npz")
    base_table().save(tmp_path / "b.npz")
    state = ("EURUSD", 1.1, {"EUR": 3, "JPY": -200}, 0.1)
    for again in (Portfolio.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(portfolio))):
        assert (again.version, again.quote(*state)) == (portfolio.version, portfolio.quote(*state))
    for load in (Policy.load, Table.load):
        with pytest.raises(TableError, match=r"a\.npz: holds a portfolio.*Portfolio\.load"):
            load(tmp_path / "a.npz")
    with pytest.raises(TableError, match=r"b\.npz: holds the one pair EURUSD"):
        Portfolio.load(tmp_path / "b.npz")
    with pytest.raises(ConfigError, match="is a portfolio"):
        load_config(EXAMPLE_PORTFOLIO)


CURRENCY = "{ rate = 1, volatility_bp = 50, limit = 10 }"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.85", "1.5", r"correlation.AUD.NZD = 1.5 should be less than or equal to 1"),
        ("0.85", "1", "values for AUD, NZD that no prices could have"),
        ("NZD = 0.85 }", "NZD = 0.85 }\nNZD = { AUD = 0.8 }", "two different correlations"),
        ("NZD = 0.85", "NZD = 0.85, nzd = 0.1", "correlation.AUD has NZD twice"),
        ("NZD = { rate", f"aud = {CURRENCY}\nNZD = {{ rate", "currencies has AUD twice"),
        ("NZD = 0.85", "CAD = 0.5", "names CAD, which is not in"),
        ("NZD = { rate", "#", "has NZDUSD, whose NZD is not listed; add it"),
        ('"AUDUSD.toml", "NZDUSD.toml", ', "", "AUD, NZD, which no chain of pairs links to USD"),
        ('"NZDUSD.toml"', '"AUDUSD.toml"', "has AUDUSD twice"),
        ('"NZDUSD.toml"', '"none.toml"', r"none\.toml: No such file"),
        ('"NZDUSD.toml"', '"Tasman.toml"', "is a portfolio"),
        ("NZD = { rate", f"USD = {CURRENCY}\nNZD = {{ rate", "lists USD, the home currency"),
        ("rate = 0.6,", "rate = 0.0001,", "NZDUSD, whose price .* none is inverted"),
        (
            "rate = 0.6,",
            "rat = 0.6,",
            "NZD.rat = 0.6 is not a known .* rate, volatility_bp, limit",
        ),
        ('home = "USD"', 'home = "dollar"', 'home = "dollar" must be a currency\'s three letters'),
        ("[portfolio]\n", "tick = 1\n[portfolio]\n", "tick cannot stand here"),
        ('"AUDUSD.toml"', r'"AUD\u0000.toml"', "cannot be a file's name"),
    ],
)
def test_a_wrong_config_is_refused_by_name(tmp_path, old, new, message):
    path = shutil.copytree(EXAMPLE_PORTFOLIO.parent, tmp_path / "a") / "Tasman.toml"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ConfigError, match=message):
        load_any(path)


def test_correlations_that_are_possible_only_two_at_a_time_are_refused():
    keys = copy.deepcopy(load_any(EXAMPLE_PORTFOLIO).as_keys())
    keys["currencies"]["CAD"] = keys["currencies"]["AUD"]
    keys["pairs"].append(keys["pairs"][0] | {"name": "CADUSD"})
    keys["correlation"]["AUD"]["CAD"] = 0.85  # and NZD with CAD is left at 0
    with pytest.raises(ConfigError, match=r"AUD, NZD, CAD that no prices could have.*state them"):
        load_any({"portfolio": keys})
    keys["correlation"]["cad"] = {"nzd": 0.7}
    assert load_any({"portfolio": keys}).correlation_matrix[1, 2] == 0.7
    with pytest.raises(ConfigError, match="from 1 to 500 config files"):
        load_any({"portfolio": keys | {"pairs": keys["pairs"] * 126}})


def test_an_exposure_is_priced_alike_however_it_is_written(portfolio):
    """A dict of floats takes a shorter path than any other. Some of these are at a limit."""
    for pair, mid in MIDS.items():
        quote = partial(portfolio.quote, pair, mid, score=0.1, tier=TIERS.get(pair))
        for plain in ({}, {"JPY": -700.0}, {"JPY": 4400.0, "EUR": -3.0}, {"EUR": 29.0, "JPY": 0.0}):
            whole = {code: int(amount) for code, amount in plain.items()}
            others = (whole, plain | {"USD": 1e9}, MappingProxyType(plain))
            assert [quote(each) for each in others] == [quote(plain)] * 3
