"""The controls as an operator uses them, on a real server with each store."""

import asyncio
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from itertools import count

import pytest

from lastlook_service.books import watch
from lastlook_service.books.routes import halts_of
from lastlook_service.books.stores.store import StoreError
from tests.books.stores import (
    BOOK,
    DURABLE,
    HASTY,
    MID,
    RedisServer,
    audit,
    control,
    desk_table,
    keeping,
    record,
)
from tests.models import base_table
from tests.servers import serving, wait_for, write_tables

IDS = map(str, count())
TRADE = {"side": "bid", "size": 0.001, "price": 1.0825, "mid": MID}
FAST = {"tier": "fast", "volatility_bp": 100}


class Desk:
    def __init__(self, server):
        self.get, self.post = server.client.get, server.client.post

    def send(self, **keys):
        return self.post("/v1/controls", json={"request_id": next(IDS)} | keys)

    def set(self, **keys):
        return self.send(**keys).raise_for_status().json()

    def listed(self, part="controls"):
        return self.get("/v1/controls").json()[part]

    def from_now(self, seconds):
        time = datetime.fromisoformat(self.listed("time")) + timedelta(seconds=seconds)
        return time.isoformat().replace("+00:00", "Z")

    def reason(self, client="acme", model=BOOK, **keys):
        body = TRADE | {"client": client, "request_id": next(IDS)} | keys
        return self.post(f"/v1/books/{model}/trades", json=body).json()["reason"]

    def offset_bp(self):
        quote = self.post(f"/v1/books/{BOOK}/quote", json={"client": "acme", "mid": MID}).json()
        return (bid := quote["levels"][0]["bid"]) and bid["offset_bp"]


@pytest.fixture(scope="module", params=["sqlite", "redis"])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("switch")
    tables = write_tables(folder / "tables", base_table(inventory_limit=20), desk_table("DESK"))
    with ExitStack() as stack:
        store = folder / "books.db"
        if request.param == "redis":
            store = stack.enter_context(RedisServer(folder, *DURABLE)).url
        server = stack.enter_context(serving(tables, "--store", store))
        yield server
        assert not server.events("request failed")
        audit(store)


@pytest.fixture
def desk(server):
    yield (desk := Desk(server))
    for each in desk.listed() + desk.listed("scheduled"):
        whom = {key: each.get(key) for key in ("model", "tier", "client", "from")}
        desk.set(**whom, halted=False, widen_bp=0)
    assert desk.listed() == desk.listed("scheduled") == []


def test_only_a_lift_ends_a_halt(desk):
    plain_bp = desk.offset_bp()
    desk.set(halted=True)
    desk.set(widen_bp=0.5)
    desk.set(halted=True, for_s=0.05)
    time.sleep(0.06)
    assert (desk.reason(), desk.offset_bp()) == ("halted", None)
    assert [(each["halted"], each["widen_bp"]) for each in desk.listed()] == [(1, 0), (0, 0.5)]
    desk.set(halted=False)
    assert desk.offset_bp() == pytest.approx(plain_bp + 0.5)


def test_a_timed_halt_ends_by_the_servers_clock_and_leaves_a_widening(desk):
    plain_bp = desk.offset_bp()
    desk.set(widen_bp="0.5", if_sequence=desk.listed("sequence"))
    halt = desk.set(halted=True, for_s=0.1)
    start, end = (datetime.fromisoformat(halt[key]) for key in ("time", "until"))
    assert end - start == timedelta(seconds=0.1)
    assert wait_for(desk.offset_bp) == pytest.approx(plain_bp + 0.5)


def test_a_halt_under_the_id_of_one_that_was_lifted_is_a_conflict(desk):
    halt = {"request_id": next(IDS), "halted": True, "for_s": 3600}
    first = desk.set(**halt)
    widening = desk.set(widen_bp=2, note="payrolls")
    assert desk.set(**halt) == first
    desk.set(halted=False)
    refusal = desk.send(**halt)
    assert (refusal.status_code, desk.reason()) == (409, None)
    assert "a widening of 2 bp in force until it is lifted (payrolls)" in refusal.json()["detail"]
    desk.set(halted=True, for_s=60)
    assert "a halt in force until 20" in desk.send(**halt).json()["detail"]
    desk.set(widen_bp=0)
    again = desk.set(request_id=widening["request_id"], widen_bp=2)
    assert (again["sequence"], "not the latest" in again["warning"]) == (widening["sequence"], True)


@pytest.mark.parametrize(
    ("trades_as", "halted_as", "lifted_as"),
    [
        ("acme", "ACME ", "Acme"),
        ("Zoë  Capital", "ZOE\u0308\u00a0capital", "zoë capital\u200b"),
        ("straße", "ＳＴＲＡＳＳＥ", "straße"),
    ],
)
def test_a_name_matches_whatever_its_case_spaces_or_form(desk, trades_as, halted_as, lifted_as):
    assert desk.reason(trades_as) is None
    assert "warning" not in desk.set(client=halted_as, halted=True)
    assert (desk.reason(trades_as), desk.reason("other")) == ("halted", None)
    desk.set(client=lifted_as, halted=False)
    assert (desk.reason(trades_as), desk.listed()) == (None, [])


def test_a_tier_matches_likewise_and_a_client_who_never_traded_is_warned_of(desk):
    assert desk.set(tier=" FAST", halted=True)["tier"] == "fast"
    assert desk.reason(model="DESK", **FAST) == "halted"
    assert "'amce' has traded" in desk.set(client="amce", halted=True)["warning"]


def test_a_resume_is_refused_if_a_colleague_has_halted_since(desk):
    desk.set(model=BOOK, halted=True, note="mine")
    desk.set(model=BOOK, widen_bp=1)
    seen, _ = desk.listed()
    desk.set(model="DESK", halted=True)  # another target
    desk.set(model=BOOK, halted=True, for_s=600, note="feed is down")
    refusal = desk.send(model=BOOK, halted=False, if_sequence=seen["sequence"])
    assert (refusal.status_code, refusal.json()["field"]) == (409, "if_sequence")
    assert ("feed is down" in refusal.json()["detail"], desk.reason()) == (True, "halted")

    lift = desk.set(model=BOOK, halted=False, widen_bp=0, if_sequence=desk.listed()[0]["sequence"])
    for stale in (0, lift["sequence"] - 1, lift["sequence"] + 1):
        assert desk.send(model=BOOK, widen_bp=1, if_sequence=stale).status_code == 409
    desk.set(model=BOOK, widen_bp=1, if_sequence=lift["sequence"])
    desk.set(client=next(IDS), widen_bp=1, if_sequence=0)


def test_scheduled_controls_stand_side_by_side_until_they_are_cancelled(desk):
    plain_bp, soon, later = desk.offset_bp(), desk.from_now(0.4), desk.from_now(3600)
    desk.set(widen_bp=1, for_s=3000, **{"from": soon})
    desk.set(widen_bp=3, halted=True, for_s=60, **{"from": later})
    wait_for(lambda: desk.offset_bp() == pytest.approx(plain_bp + 1))
    assert desk.listed("time") >= soon
    desk.set(halted=True)
    assert "a halt scheduled from" in desk.set(halted=False, widen_bp=0)["warning"]
    assert ([each["from"] for each in desk.listed("scheduled")], desk.listed()) == ([later] * 2, [])

    desk.set(halted=True)
    desk.set(halted=False, **{"from": later})
    assert [each["until"] for each in desk.listed()] == [None]
    assert [each["widen_bp"] for each in desk.listed("scheduled")] == [3]
    desk.set(halted=False, **{"from": (end := desk.from_now(600))})
    assert [each["until"] for each in desk.listed()] == [end]
    refusal = desk.send(halted=True, **{"from": "noon"}).json()
    assert (refusal["status"], refusal["field"]) == (422, "from")


def stateless(post, model, **keys):
    """Whether a quote, a batch and a decision each show a halt."""
    state = {"model": model, "mid": MID, "inventory": 0, "score": 0} | keys
    quotes = [post("/v1/quote", json=state).json(), *post("/v1/quote/batch", json=[state]).json()]
    shown = [not any(at["bid"] or at["ask"] for at in each["levels"]) for each in quotes]
    return {*shown, post("/v1/validate", json=state | TRADE).json()["reason"] == "halted"}


@pytest.mark.parametrize(
    ("target", "halts"),
    [
        ({}, [True, True, True]),
        ({"model": "eur/usd"}, [True, False, False]),
        ({"tier": "fast"}, [False, True, False]),
        ({"client": "acme"}, [False, False, False]),
    ],
)
def test_the_stateless_routes_obey_halts(desk, target, halts):
    def shown():
        asked = [(BOOK, {}), ("DESK", FAST), ("DESK", FAST | {"tier": "corporate"})]
        return [stateless(desk.post, model, **keys) for model, keys in asked]

    desk.set(**target, halted=True)
    assert shown() == [{each} for each in halts]
    desk.set(**target, halted=False)
    assert shown() == [{False}] * 3


def test_each_worker_hears_of_a_halt_with_no_read_for_each_quote(redis, tmp_path, policy):
    def scripts():
        return redis.client.info("commandstats")["cmdstat_eval"]["calls"]

    options = "--store", redis.url, "--workers", "2", *HASTY
    with ExitStack() as stack:
        server = stack.enter_context(serving(write_tables(tmp_path, policy.table), *options))
        posts = [stack.enter_context(server.new_client()).post for _ in range(4)]
        before, started = scripts(), time.monotonic()
        assert [stateless(post, BOOK) for post in posts * 20] == [{False}] * 80
        assert scripts() - before < 20 + 50 * (time.monotonic() - started)
        record(redis.url, None, control("stop", halted=True))
        for post in posts:
            wait_for(lambda post=post: stateless(post, BOOK) == {True}, timeout_s=10)


def test_a_server_that_has_not_heard_the_store_lately_stops_quoting(redis, policy, monkeypatch):
    async def run():
        async with keeping(redis.url) as keeper:
            await keeper.watch.stop()
            assert not halts_of(keeper)(policy, None)
            monkeypatch.setattr(watch, "MAX_SILENCE_S", 0.05)
            await asyncio.sleep(0.06)
            with pytest.raises(StoreError, match="has been silent"):
                halts_of(keeper)(policy, None)

    asyncio.run(run())
