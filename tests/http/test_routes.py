import json
from datetime import UTC, datetime

import pytest

from tests.http.common import HIT, JSON, QUOTE, STATE, TRADE, as_json, problem

AXIS = '<b>"Vol"\\'


@pytest.mark.parametrize("inventory", [-45, -29.5, 0, 3.4, 30])
def test_a_quote_is_the_policys(client, policies, inventory):
    for name, policy in policies.items():
        for tier in policy.table.by_tier:
            state = {**STATE, "inventory": inventory, "tier": tier}
            state |= policy.table.config.usual_market
            answer = client.post("/v1/quote", json={"model": name, **state})
            assert answer.headers["content-type"] == "application/json"
            assert answer.json() == as_json(policy.quote(**state))


def test_prices_print_without_float_noise(client):
    levels = json.loads(client.post("/v1/quote", json=QUOTE).text, parse_float=str)["levels"]
    prices = [level[side]["price"] for level in levels for side in ("bid", "ask")]
    assert len(prices) == 10
    assert max(map(len, prices)) == len("1.08341")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, None),
        ({"side": "ask", "price": 1.08370}, None),
        ({"size": 21}, "size"),
        ({"price": 1.2}, "off_market"),
        ({"inventory": 29.5}, "inventory_limit"),
        ({"mid": 1.0830}, "slippage"),
    ],
)
def test_a_decision_is_the_policys(client, policies, changes, reason):
    answer = client.post("/v1/validate", json=TRADE | changes)
    assert answer.json() == as_json(policies["EURUSD"].validate(**HIT | changes))
    assert (answer.status_code, answer.json()["reason"]) == (200, reason)


def test_the_quotes_age_is_needed_where_the_model_limits_it(client):
    trade = TRADE | {"model": "FIRM"}
    problem(client.post("/v1/validate", json=trade), 422, "quote_age_ms")
    for age_ms, reason in ((2000, None), (2001, "stale")):
        answer = client.post("/v1/validate", json=trade | {"quote_age_ms": age_ms})
        assert answer.json()["reason"] == reason


@pytest.mark.parametrize(("route", "body"), [("/v1/quote", QUOTE), ("/v1/validate", TRADE)])
def test_volatility(client, policies, route, body):
    def post(volatility_bp, model=AXIS):
        return client.post(route, json=body | {"model": model, "volatility_bp": volatility_bp})

    ask = getattr(policies[AXIS], route.removeprefix("/v1/"))
    state = {key: value for key, value in body.items() if key != "model"}
    assert post(111).json() == as_json(ask(**state, volatility_bp=111)) != post(100).json()
    problem(post(None), 422, "volatility_bp")
    assert post(5).json() == post(80).json()
    problem(post(120.1), 422, "volatility_bp")
    problem(post(100, model="EURUSD"), 422, "volatility_bp")


def test_a_batch_keeps_its_order(client, policies):
    states = [STATE | {"inventory": n / 20 - 25} for n in range(1000)]
    answer = client.post("/v1/quote/batch", json=[QUOTE | state for state in states])
    assert answer.json() == as_json([policies["EURUSD"].quote(**state) for state in states])
    assert client.post("/v1/quote/batch", json=[]).json() == []
    assert (
        "1,000"
        in problem(client.post("/v1/quote/batch", json=[QUOTE] * 1001), 422, "body")["detail"]
    )


@pytest.mark.parametrize(
    ("field", "value", "status"), [("model", "X", 404), ("score", 2, 422), ("mid", True, 422)]
)
def test_a_batch_names_its_wrong_request(client, field, value, status):
    answer = client.post("/v1/quote/batch", json=[QUOTE, QUOTE, QUOTE | {field: value}])
    assert problem(answer, status, field)["index"] == 2


def test_other_spellings_get_the_same_answer(client):
    expected = client.post("/v1/validate", json=TRADE).raise_for_status().json()
    text = json.dumps(TRADE)
    for how in (
        {"json": {key: str(value) for key, value in TRADE.items()}},
        {"json": TRADE | {"model": "eur/usd", "inventory": "0.340e1"}},
        {"content": text, "headers": {"Content-Type": "Application/JSON; charset=UTF-8"}},
        {"content": text.encode("utf-8-sig"), "headers": JSON},
        {"content": text.encode("utf-16"), "headers": JSON},
        {"content": iter([text[:9].encode(), text[9:].encode()]), "headers": JSON},
    ):
        assert client.post("/v1/validate", **how).json() == expected


def test_models(client, policies):
    listing = client.get("/v1/models").json()
    models = {model["name"]: model for model in listing["models"]}
    assert (models.keys(), listing["errors"]) == (policies.keys(), [])
    assert datetime.fromisoformat(models["EURUSD"].pop("loaded_at")) < datetime.now(UTC)
    summary = policies["EURUSD"].table.summary
    assert models["EURUSD"].pop("by_volatility")["reject_rate"] == [summary.reject_rate]
    assert models["EURUSD"] == {
        "variants": {},
        "name": "EURUSD",
        "version": policies["EURUSD"].version,
        "example_mid": 1.08345,
        "protocol": "symmetric",
        "method": "exact",
        "tick": 0.00001,
        "sizes": [1, 2, 5, 10, 20],
        "inventory_limit": 30,
        "volatility_bp": 100,
        "volatility_range_bp": None,
        "market": None,
        "clients": None,
        "max_quote_age_ms": None,
        "half_life_s": None,
        "stationary_score": summary.stationary_score,
        "reject_rate": summary.reject_rate,
        "requests_per_day": summary.requests_per_day,
        "volume_per_day": summary.volume_per_day,
        "typical_inventory": summary.typical_inventory,
        "inventory_half_life_s": summary.inventory_half_life_s,
        "max_priced_score": policies["EURUSD"].table.config.reputation.max_priced_score,
        "above_volatility_range": "refuse",
        **dict.fromkeys(["tiers", "hedging", "hedge_band", "hedged_share", "portfolio"]),
    }
    assert models[AXIS]["volatility_range_bp"] == [80, 120]
    assert models["FIRM"]["max_quote_age_ms"] == 2000


@pytest.mark.parametrize("connection", ["keep-alive", "close"])
@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/", "/static/swagger-ui-bundle.js"])
def test_get_and_head_agree(client, path, connection):
    head, get = (
        client.request(m, path, headers={"Connection": connection}) for m in ("HEAD", "GET")
    )
    assert (head.status_code, head.content, get.status_code) == (200, b"", 200)
    assert int(head.headers["content-length"]) == len(get.content)
