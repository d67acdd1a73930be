"""Tiers and hedging, over HTTP and in CSV."""

import csv
import io
import json
import shlex

import pytest

from lastlook import Policy, solve
from lastlook.tables.export import write_table
from lastlook_service.welcome import welcome
from tests.http.common import (
    FIRM_TIER,
    HIT,
    ODD_TIER,
    QUOTE,
    TRADE,
    as_json,
    metric,
    problem,
    samples,
)

DESK = {"model": "DESK"}
REQUESTS = [("/v1/quote", QUOTE), ("/v1/validate", TRADE)]


def test_each_tier_is_judged_and_counted_by_itself(client, policies):
    def counts():
        return [
            metric(client, "lastlook_decisions_total", model="DESK", tier=tier, reason=reason)
            for tier in (FIRM_TIER, ODD_TIER)
            for reason in ("accepted", "slippage")
        ]

    before = counts()
    for tier in (FIRM_TIER, ODD_TIER, ODD_TIER):
        hit = HIT | {"mid": 1.083, "quote_age_ms": 1, "tier": tier}
        answer = client.post("/v1/validate", json=hit | DESK)
        assert answer.json() == as_json(policies["DESK"].validate(**hit))
    assert [now - then for now, then in zip(counts(), before, strict=True)] == [1, 0, 0, 2]


@pytest.mark.parametrize(("route", "body"), REQUESTS)
def test_a_wrong_tier_lists_the_tiers_and_makes_no_label(client, route, body):
    for given in ({}, {"tier": None}, {"tier": ""}, {"tier": "Corporate"}, {"tier": "x" * 9999}):
        detail = problem(client.post(route, json=body | DESK | given), 422, "tier")["detail"]
        assert detail.endswith(f"{FIRM_TIER}, {ODD_TIER}")
        assert len(detail) < 200
    for tier, says in ((FIRM_TIER, "has no tiers"), (1, "in quotes")):
        answer = client.post(route, json=body | {"tier": tier})
        assert says in problem(answer, 422, "tier")["detail"]
    assert {sample.labels.get("tier") for sample in samples(client)} == {None, FIRM_TIER, ODD_TIER}


def test_a_hedge_is_the_policys(client, policies):
    for inventory in (-45, -12.3, 0, 25):
        answer = client.post("/v1/hedge", json=DESK | {"inventory": inventory}).json()
        assert answer == as_json(policies["DESK"].hedge(inventory))
    assert answer["millions_per_minute"] < 0
    answer = client.post("/v1/hedge", json={"model": "EURUSD", "inventory": 25})
    assert "[hedging]" in problem(answer, 422, "model")["detail"]


@pytest.mark.parametrize(("route", "body"), [*REQUESTS, ("/v1/hedge", DESK)])
def test_an_inventory_in_units_is_refused(client, route, body):
    for inventory in (3_400_000, -30_001):
        answer = client.post(route, json=body | {"inventory": inventory})
        assert "millions" in problem(answer, 422, "inventory")["detail"]
    assert client.post(route, json=body | {"inventory": 30_000}).status_code == 200


def test_the_listing_shows_tiers_and_hedging(client, policies):
    table = policies["DESK"].table
    (desk,) = (m for m in client.get("/v1/models").json()["models"] if m["name"] == "DESK")
    assert desk["hedging"] == table.config.hedging.model_dump()
    assert desk["hedge_band"] == table.summary.hedge_band
    assert [
        (name, tier["protocol"], tier["max_quote_age_ms"], tier["reject_rate"])
        for name, tier in desk["tiers"].items()
    ] == [
        (FIRM_TIER, "firm", None, 0),
        (ODD_TIER, "symmetric", 2000, table.summary.tiers[ODD_TIER].reject_rate),
    ]


def test_the_welcomes_requests_work_on_a_desk(client, policies):
    commands = welcome([policies["DESK"]], "", None, False).split("Try:")[1].replace("\\\n", "")
    requests = [shlex.split(command) for command in commands.strip().splitlines()]
    quote, decision, hedge = (
        client.post(words[2], json=json.loads(words[-1])).raise_for_status().json()
        for words in requests
    )
    assert (quote["model"], decision["accepted"]) == ("DESK", True)
    assert hedge["millions_per_minute"] < 0


@pytest.mark.parametrize("is_even", [True, False])
def test_the_export_holds_what_is_served(policies, is_even):
    policy = policies["DESK"]
    if not is_even:
        keys = policy.table.config.as_keys()
        keys["ladder"]["sizes"] = [1.001, 2, 5, 10, 20]
        policy = Policy(solve(keys))
    assert policy.table.is_even == is_even
    write_table(policy.table, text := io.StringIO(newline=""))
    rows = list(csv.DictReader(io.StringIO(text.getvalue(), newline="")))
    assert len(rows) == sum(tier.offset_bp.size for tier in policy.table.tiers.values())
    tiers = {FIRM_TIER: FIRM_TIER, f"'{ODD_TIER}": ODD_TIER}  # no formula for a spreadsheet
    assert {row["tier"] for row in rows} == tiers.keys()
    for row in rows[::37]:
        inventory = float(row["inventory"])
        quote = policy.quote(1.08, inventory, float(row["score"]), tier=tiers[row["tier"]])
        (side,) = (getattr(x, row["side"]) for x in quote.levels if x.size == float(row["size"]))
        served = (side.offset_bp, side.tolerance_bp) if side else (None, None)
        cells = [float(row[key]) if row[key] else None for key in ("offset_bp", "tolerance_bp")]
        assert cells == pytest.approx(served)
        rate = policy.hedge(inventory).millions_per_minute
        assert float(row["hedge_millions_per_minute"]) == pytest.approx(rate)
