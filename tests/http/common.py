"""Requests, tables and checks that the HTTP tests share."""

from dataclasses import replace
from functools import cache

import msgspec
from prometheus_client.parser import text_string_to_metric_families

from lastlook import solve
from tests.models import base_config, base_table

TOKEN = "s3cret-0123456789"
JSON = {"Content-Type": "application/json"}
STATE = {"mid": 1.08345, "inventory": 3.4, "score": 0.07}
HIT = {**STATE, "side": "bid", "size": 1, "price": 1.08341}
QUOTE = {"model": "EURUSD", **STATE}
TRADE = {"model": "EURUSD", **HIT}
FIRM_TIER, ODD_TIER = "corporate", '=fast "é",\\<b>'


def small_table(name="EURUSD", **changes):
    table = base_table(inventory_limit=30, **changes)
    return replace(table, config=table.config.replace(name=name))


@cache
def desk_table():
    """Two tiers that hedge."""
    tiers = {FIRM_TIER: {"protocol": "firm"}, ODD_TIER: {"max_quote_age_ms": 2000}}
    hedging = {"cost_bp": 0.1, "temporary_impact_bp": 0.0144}
    keys = base_config(name="DESK", inventory_limit=30).as_keys()
    return solve(keys | {"tiers": tiers, "hedging": hedging})


def as_json(result):
    return msgspec.json.decode(msgspec.json.encode(result))


def problem(response, status, field=None):
    """Check that a response is this problem document, and return it."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert (document["status"], document.get("field")) == (status, field)
    assert document["title"]
    assert (field or "") in document["detail"]
    return document


def samples(client):
    text = client.get("/metrics").raise_for_status().text
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def metric(client, name, **labels):
    """The sum of a metric's samples that have these labels."""
    return sum(
        sample.value
        for sample in samples(client)
        if sample.name == name and labels.items() <= sample.labels.items()
    )


def versions(client):
    return {model["name"]: model["version"] for model in client.get("/v1/models").json()["models"]}


def file_errors(client):
    return {fault["file"]: fault["error"] for fault in client.get("/v1/models").json()["errors"]}
