"""The risk in /metrics, on real servers that share a real Redis, and the alert rules on it."""

import re
import shutil
import subprocess
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest

from tests.books.stores import DURABLE, RedisServer
from tests.browser.desks import ODD_TIER, desk_table, portfolio_table
from tests.http.common import metric, samples, small_table
from tests.servers import serving, wait_for, write_tables

ROOT = Path(__file__).parents[2]
ODD_NAME = 'a"b\\{c}'
ids = map(str, count())


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis"), *DURABLE) as redis:
        yield redis


@pytest.fixture(scope="module")
def servers(tmp_path_factory, redis):
    """One with two workers, and one with one."""
    tables = (small_table(ODD_NAME, protocol="firm"), desk_table(), portfolio_table())
    folder = write_tables(tmp_path_factory.mktemp("tables"), *tables)
    with ExitStack() as stack:
        yield [
            stack.enter_context(serving(folder, "--store", redis.url, "--workers", workers))
            for workers in "21"
        ]


def post(server, path, **body):
    with server.new_client() as client:  # a new connection, so that the workers share the work
        return client.post(path, json={"request_id": next(ids), **body}).raise_for_status().json()


def trade(server, model, side, size, mid=1.08345, **keys):
    price = round(mid * (0.9998 if side == "bid" else 1.0002), 5)
    body = {"client": "secret-client", "side": side, "size": size, "price": price, "mid": mid}
    return post(server, f"/v1/books/{model}/trades", quote_age_ms=0, **body | keys)


def values(server, name):
    """A metric's samples, by their labels' values in the order of the labels' names."""
    return {
        tuple(value for _, value in sorted(sample.labels.items())): sample.value
        for sample in samples(server.client)
        if sample.name == f"lastlook_{name}"
    }


def promtool(*words, text=None):
    if not shutil.which("promtool"):
        pytest.skip("this needs promtool: `apt install prometheus`")
    command = ["promtool", *words]
    done = subprocess.run(command, cwd=ROOT, input=text, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_server_gives_the_position_and_together_they_give_the_volume(servers):
    filled = "lastlook_filled_millions_total"
    assert values(servers[0], "filled_millions_total")["DESK", "ask", ODD_TIER] == 0
    for n in range(8):
        assert trade(servers[n % 2], "DESK", "ask", 3, tier=ODD_TIER)["accepted"]
    for server in servers:  # the second is a retry
        trade(server, "DESK", "bid", 0.5, tier=ODD_TIER, request_id="twice")
    assert not trade(servers[0], "DESK", "bid", 99, tier=ODD_TIER)["accepted"]
    post(servers[1], "/v1/books/DESK/adjustments", quantity=-26.5)

    for side, millions in (("ask", 24), ("bid", 0.5)):
        labels = {"model": "DESK", "tier": ODD_TIER, "side": side}
        assert sum(metric(server.client, filled, **labels) for server in servers) == millions
    for server in servers:
        assert values(server, "inventory_millions")["DESK",] == -50
        assert values(server, "inventory_limit_use") == {("DESK",): 0.25, (ODD_NAME,): 0}


def test_a_portfolio_reports_its_currencies(servers):
    price = trade(servers[0], "EURGBP", "bid", 5, mid=0.83)["fill_price"]
    euros, pounds = 5, -5 * price
    assert values(servers[1], "exposure_millions") == pytest.approx(
        {("EUR", "MAJORS"): euros, ("GBP", "MAJORS"): pounds}
    )
    assert values(servers[1], "exposure_limit_use") == pytest.approx(
        {("EUR", "MAJORS"): euros / 20, ("GBP", "MAJORS"): -pounds / 10}
    )
    a, b = 1.08 * euros * 0.005, 1.3 * pounds * 0.005  # each leg's deviation, correlated at 0.5
    daily_sd = (a * a + a * b + b * b) ** 0.5
    assert values(servers[1], "daily_sd_millions") == pytest.approx({("USD", "MAJORS"): daily_sd})


def test_controls_are_counted_and_no_label_names_a_client(servers):
    controls = [
        ({"model": ODD_NAME}, {"halted": True}),
        ({"client": "secret-client"}, {"halted": True, "note": "secret note"}),
        ({}, {"widen_bp": 0.5}),
        ({"model": "desk"}, {"widen_bp": 2}),
        ({"model": "DESK", "tier": ODD_TIER}, {"widen_bp": 3}),
    ]
    for scope, effect in controls:
        post(servers[0], "/v1/controls", **scope, **effect)
    server, others = servers[1], {("EURGBP",): 0, ("GBPUSD",): 0}
    assert values(server, "controls_in_force") == {("halt",): 2, ("widen",): 3}
    assert values(server, "halted") == {(ODD_NAME,): 1, ("DESK",): 0, **others}
    assert values(server, "widen_bp") == {(ODD_NAME,): 0.5, ("DESK",): 2} | dict.fromkeys(
        others, 0.5
    )
    assert "secret" not in server.client.get("/metrics").text
    for scope, _ in controls:
        post(servers[0], "/v1/controls", **scope, halted=False, widen_bp=0)
    assert values(server, "controls_in_force") == {("halt",): 0, ("widen",): 0}


def test_the_manual_and_the_alert_rules_name_the_metrics_that_are_served(servers):
    text = servers[0].client.get("/metrics").text
    served = set(re.findall(r"^# TYPE lastlook_(\w+)", text, re.MULTILINE))
    manual = (ROOT / "docs/monitoring.md").read_text().partition("## Alerts")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == served
    assert set(re.findall(r"lastlook_(\w+)", (ROOT / "monitoring/alerts.yml").read_text())) < served
    promtool("check", "metrics", text=text)


def test_the_alert_rules_fire_when_they_should():
    promtool("check", "rules", "monitoring/alerts.yml")
    promtool("test", "rules", "monitoring/alerts_test.yml")


def test_while_the_store_is_down_it_is_unhealthy_and_no_position_is_given(servers, redis):
    server = servers[1]
    assert values(server, "store_healthy") == {(): 1}
    redis.kill()
    try:
        assert values(server, "store_healthy") == {(): 0}
        assert values(server, "inventory_millions") == {}
        assert len(values(server, "table_info")) == 4
    finally:
        redis.start()
    wait_for(lambda: values(server, "inventory_millions"), "the positions to come back")


def test_a_bad_token_file_is_reported(folder):
    tokens = folder / "tokens.toml"
    tokens.write_text(f'[tokens.a]\nscope = "read"\nsha256 = "{"0" * 64}"\n')
    with serving(folder, "--tokens", tokens, token="secret") as server:
        assert values(server, "token_file_errors") == {(): 0}
        assert values(server, "store_healthy") == {}
        tokens.write_text("[tokens.a")
        wait_for(lambda: values(server, "token_file_errors") == {(): 1}, "the gauge to rise")
        health = server.client.get("/readyz").json()
        assert health["status"] == "degraded"
        assert "token file" in health["detail"]
