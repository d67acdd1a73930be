"""The stateless routes on a portfolio's pairs and with markups, and a portfolio in the folder."""

from dataclasses import replace

import msgspec
import pytest

from lastlook import Policy, Portfolio
from lastlook_service.tables.folder import scan
from lastlook_service.tables.registry import Registry
from tests.models import base_table, small_portfolio
from tests.servers import serving, write_tables

STATE = {"mid": 150.0, "exposure": {"EUR": 3.4, "JPY": -2000}, "score": 0.07}
TRADE = {"side": "ask", "size": 2, "price": 150.01}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    tables = small_portfolio(), renamed("GBPUSD")
    with serving(write_tables(tmp_path_factory.mktemp("tables"), *tables)) as server:
        yield server.client


def renamed(name):
    table = base_table(inventory_limit=20)
    return replace(table, config=table.config.replace(name=name))


def as_json(result):
    return msgspec.json.decode(msgspec.json.encode(result))


def test_the_routes_answer_as_python_does(client):
    portfolio, state = Portfolio(small_portfolio()), STATE | {"markup_bp": 0.3}
    quote = as_json(portfolio.quote("USDJPY", **state))
    assert client.post("/v1/quote", json={"model": "usd/jpy", **state}).json() == quote
    as_text = state | {"model": "USDJPY", "exposure": {"EUR": "3.4", "JPY": "-2000"}}
    assert client.post("/v1/quote/batch", json=[as_text]).json() == [quote]
    decision = client.post("/v1/validate", json={"model": "USDJPY", **TRADE, **state}).json()
    assert decision == as_json(portfolio.validate("USDJPY", **TRADE, **state))
    assert decision["exposure"] == {"EUR": 3.4, "JPY": -2000 + 2 * decision["fill_price"]}
    hedge = client.post("/v1/hedge", json={"model": "USDJPY", "exposure": STATE["exposure"]})
    assert hedge.json() == as_json(portfolio.hedge("USDJPY", STATE["exposure"]))
    listed = {each["name"]: each["portfolio"] for each in client.get("/v1/models").json()["models"]}
    assert (listed["GBPUSD"], listed["USDJPY"]["name"], len(listed)) == (None, "Triangle", 4)


def test_a_lone_pair_takes_a_markup(client):
    state = {"mid": 1.3, "inventory": 3.4, "score": 0.07, "markup_bp": 80}
    quote = client.post("/v1/quote", json={"model": "GBPUSD", **state}).json()
    assert quote == as_json(Policy(renamed("GBPUSD")).quote(**state))
    trade = {"side": "bid", "size": 1, "price": quote["levels"][0]["bid"]["price"]}
    decision = client.post("/v1/validate", json={"model": "GBPUSD", **state, **trade}).json()
    assert (decision["fill_price"], "exposure" in decision) == (trade["price"], False)


@pytest.mark.parametrize(
    ("model", "keys", "field", "words"),
    [
        ("USDJPY", {"inventory": 1}, "inventory", "Give `exposure`"),
        ("USDJPY", {"inventory": 1, "exposure": {}}, "inventory", "Give `exposure`"),
        ("USDJPY", {}, "exposure", "is missing"),
        ("USDJPY", {"exposure": {"EUR": None}}, "exposure", "must be a finite number"),
        ("USDJPY", {"exposure": {"CHF": 1}}, "exposure", "Use only EUR, JPY"),
        ("USDJPY", {"exposure": [1]}, "exposure", "cannot be an array"),
        ("USDJPY", {"exposure": {}, "markup_bp": -1}, "markup_bp", "from 0 to 1,000"),
        ("GBPUSD", {"exposure": {}}, "exposure", "Give `inventory`"),
        ("GBPUSD", {}, "inventory", "is missing"),
    ],
)
def test_the_wrong_kind_of_position_is_refused(client, model, keys, field, words):
    for route, trade in (("quote", {}), ("validate", TRADE)):
        body = {"model": model, "mid": 150, "score": 0, **keys, **trade}
        problem = client.post(f"/v1/{route}", json=body).json()
        assert (problem["status"], problem["field"]) == (422, field)
        assert words in problem["detail"]


def test_a_pair_is_not_served_both_alone_and_in_a_portfolio(tmp_path):
    registry = Registry(write_tables(tmp_path, renamed("USDJPY")))
    registry._publish(scan(write_tables(tmp_path, small_portfolio()), {}))
    assert ([m.policy.name for m in registry.models], registry.portfolios) == (["USDJPY"], {})
    assert registry.errors == {
        "Triangle.npz": "holds the model USDJPY in the portfolio Triangle, and USDJPY.npz already "
        "holds USDJPY. Remove one file, or take the pair out of the portfolio."
    }
    (tmp_path / "USDJPY.npz").unlink()
    registry._publish(scan(tmp_path, registry._files))
    assert (len(registry.models), [*registry.portfolios], registry.errors) == (3, ["TRIANGLE"], {})


def test_one_pair_taken_out_of_a_portfolio_is_not_served(tmp_path):
    errors = Registry(write_tables(tmp_path, small_portfolio().tables[0])).errors
    assert errors == {"EURUSD.npz": "holds only one pair of Triangle. Serve the portfolio's file."}
