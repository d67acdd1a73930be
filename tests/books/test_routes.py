"""The books over HTTP, on a real server with each store."""

import resource
import signal
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from hashlib import sha256
from threading import Barrier

import pytest
import schemathesis
from hypothesis import HealthCheck, given, settings
from prometheus_client.parser import text_string_to_metric_families
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from lastlook import LastlookError
from tests.books.stores import (
    BOOK,
    DURABLE,
    HASTY,
    MID,
    RedisServer,
    audit,
    desk_table,
    free_port,
    lastlook,
)
from tests.models import base_table, small_portfolio
from tests.servers import LASTLOOK, environment, serving, wait_for, write_tables

TRADE = {"client": "acme", "side": "bid", "size": 1, "price": 1.0825, "mid": MID}
STATE = {"model": BOOK, "mid": MID, "inventory": 0, "score": 0}
STOPPED = ([503] * 5, "degraded")
# A test that counts entries has a model of its own.
NAMES = ("EURUSD", "FLOW", "PAGES", "GONE", "FUZZ", "SHRUNK", "HALT", "COPY", "GAP")


def post(client, route, body, model=BOOK):
    """A loaded machine can make a store seem slow. A caller then asks again, and so do we."""
    for _ in range(20):
        answer = client.post(f"/v1/books/{model}/{route}", json=body)
        if "has not answered" not in answer.text:
            break
    return answer


def send_trade(client, request_id, model=BOOK, /, **changes):
    return post(client, "trades", TRADE | {"request_id": request_id} | changes, model)


@pytest.fixture(scope="module", params=["sqlite", "redis"])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    tables = [base_table(inventory_limit=20, name=name) for name in NAMES]
    tables.append(base_table(inventory_limit=20, name="DECAY", half_life_s=60))
    tables.append(desk_table("DESK"))
    with ExitStack() as stack:
        store = folder / "books.db"
        if request.param == "redis":
            redis = stack.enter_context(RedisServer(folder, password="hunter2"))
            store = redis.url.replace("//", "//:hunter2@")
        server = stack.enter_context(
            serving(
                write_tables(folder / "tables", *tables), "--store", store, *HASTY, token="t" * 32
            )
        )
        server.folder = folder / "tables"
        yield server
        assert "hunter2" not in server.stdout + server.stderr
        assert ("could lose answered trades" in server.stderr) == (request.param == "redis")
        assert not server.events("request failed")
        audit(store)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return write_tables(tmp_path_factory.mktemp("tables"), base_table(inventory_limit=40))


def test_a_book_answers_as_the_stateless_routes_do_at_its_state(server):
    client, state = server.client, STATE | {"model": "FLOW"}
    empty = {"inventory": 0, "sequence": 0, "clients": [], "next": None}
    assert client.get("/v1/books/FLOW").json() == empty
    for sequence, price in enumerate([1.0825, 1.0844, 1.0825], 1):
        order = {"side": "bid", "size": 2, "price": price}
        decision = client.post("/v1/validate", json=state | order).json()
        for spelling in ("FLOW", "fl/ow", "fl%2Fow"):
            answer = send_trade(client, str(sequence), spelling, **order)
            assert answer.json() == decision | {"sequence": sequence}
        state |= {"inventory": decision["inventory"], "score": decision["score"]}

    hedge = post(
        client, "adjustments", {"request_id": "1", "quantity": "-0.5", "note": "é"}, "FLOW"
    )
    assert hedge.json() == {"inventory": 3.5, "sequence": 4}
    quote = post(client, "quote", {"client": "acme", "mid": MID}, "FLOW")
    stateless = client.post("/v1/quote", json=state | {"inventory": 3.5})
    assert quote.json() == stateless.json() | {"sequence": 4}
    book = client.get("/v1/books/flow").json()
    assert book == empty | hedge.json() | {"clients": [{"client": "acme", "score": 0.0099}]}

    counted = {
        sample.labels["reason"]: sample.value
        for family in text_string_to_metric_families(client.get("/metrics").text)
        for sample in family.samples
        if sample.name == "lastlook_decisions_total" and sample.labels["model"] == "FLOW"
    }
    assert (counted["accepted"], counted["slippage"]) == (4, 2)  # with validate's; no retry's


def test_tiers_and_hedges_answer_as_the_stateless_routes_do(server):
    client, state = server.client, {"model": "DESK", "inventory": 5, "volatility_bp": 100}
    post(client, "adjustments", {"request_id": "1", "quantity": 5}, "DESK")
    stale = send_trade(client, "1", "DESK", price=1.0844, tier="fast", volatility_bp=100)
    assert stale.json()["score"] == 0.05
    assert client.get("/v1/books/DESK").json()["clients"] == [
        {"client": "acme", "score": 0.05, "tier": "fast"}
    ]
    assert client.get("/v1/books/DESK/journal").json()["entries"][1]["tier"] == "fast"
    assert 'model="DESK",reason="slippage",tier="fast"} 1.0' in client.get("/metrics").text
    for tier in ("corporate", "fast"):
        asked = {"client": "acme", "mid": MID, "tier": tier, "volatility_bp": 100}
        quote = post(client, "quote", asked, "DESK")
        stateless = client.post("/v1/quote", json=STATE | state | {"score": 0.05, "tier": tier})
        assert quote.raise_for_status().json() == stateless.json() | {"sequence": 2}
    rates = set()
    for query in ({"volatility_bp": 100}, {"volatility_bp": 92}):
        hedge = client.get("/v1/books/desk/hedge", params=query).raise_for_status().json()
        assert hedge == client.post("/v1/hedge", json=state | query).json()
        rates.add(hedge["millions_per_minute"])
    assert len(rates) == 2
    assert max(rates) < 0

    tiers = "corporate, fast, =slow"
    for answer, field, detail in [
        (send_trade(client, "2", "DESK"), "tier", tiers),
        (post(client, "quote", {"client": "a", "mid": MID, "tier": "Fast"}, "DESK"), "tier", tiers),
        (send_trade(client, "2", tier="fast"), "tier", "has no tiers"),
        (client.get(f"/v1/books/{BOOK}/hedge"), "model", "[hedging]"),
        (client.get("/v1/books/DESK/hedge"), "volatility_bp", "is required"),
        (client.get("/v1/books/DESK/hedge?volatility=92"), "volatility", "volatility_bp"),
        (client.get("/v1/books/DESK/hedge?volatility_bp=nan"), "volatility_bp", "finite"),
        (client.get("/v1/books/DESK/hedge?volatility_bp=101"), "volatility_bp", "above 100"),
        (client.get("/v1/books/DESK/hedge?volatility_bp=x"), "volatility_bp", "number"),
    ]:
        problem = answer.json()
        assert (answer.status_code, problem["field"], detail in problem["detail"]) == (
            422,
            field,
            True,
        )


def test_a_book_far_past_a_new_limit_says_how_to_put_it_right(server):
    def answers():
        quote = post(server.client, "quote", {"client": "a", "mid": MID, "tier": "fast"}, "SHRUNK")
        trade = send_trade(server.client, "1", "SHRUNK", tier="fast")
        return quote, trade, server.client.get("/v1/books/SHRUNK/hedge")

    for n in range(35):
        post(server.client, "adjustments", {"request_id": f"in {n}", "quantity": 200}, "SHRUNK")
    write_tables(server.folder, desk_table("SHRUNK", volatility_range_bp=None))
    wait_for(lambda: "tiers are" in send_trade(server.client, "1", "SHRUNK", tier="x").text)
    for answer in answers():
        assert answer.status_code == 422
        assert "holds 7000 millions" in answer.json()["detail"]
    post(server.client, "adjustments", {"request_id": "2", "quantity": -7000}, "SHRUNK")
    assert [answer.status_code for answer in answers()] == [200] * 3


def test_a_far_mid_is_refused_in_quotes_and_trades_until_it_is_posted(server):
    def answers(mid):
        quote = post(server.client, "quote", {"client": "a", "mid": mid}, "GAP")
        return quote, send_trade(server.client, str(mid), "GAP", mid=mid, price=mid - 0.001)

    assert [each.status_code for each in answers(1.27)] == [200, 200]  # a wrong first mid
    assert [(each.status_code, each.json()["field"]) for each in answers(1.083)] == [
        (422, "mid")
    ] * 2
    post(server.client, "adjustments", {"request_id": "feed", "mid": 1.083}, "GAP")
    assert [each.status_code for each in answers(1.083)] == [200, 200]
    assert post(server.client, "adjustments", {"request_id": "x"}).json()["field"] == "quantity"


def test_clients_and_entries_are_paged(server):
    names = ["b", "a", "é", "B", "a b", "(", "+", "a\0b", "😀", "\uffff"]
    for name in names:
        post(server.client, "trades", TRADE | {"client": name, "request_id": "1"}, "PAGES")
    seen, after = [], ""
    while after is not None:
        page = server.client.get("/v1/books/PAGES", params={"after": after, "limit": 5}).json()
        seen.append([each["client"] for each in page["clients"]])
        after = page["next"]
    assert seen == [sorted(names)[:5], sorted(names)[5:]]

    def clients(**query):
        answer = server.client.get("/v1/books/PAGES/journal", params=query)
        return [entry["client"] for entry in answer.json()["entries"]]

    assert (clients(), clients(after=2, limit=3), clients(after=10)) == (names, names[2:5], [])


def test_a_decaying_score_is_read_as_it_is_now(server):
    assert send_trade(server.client, "1", "DECAY", price=1.0844).json()["score"] == 0.01
    first, second = (server.client.get("/v1/books/DECAY").json()["clients"] for _ in range(2))
    assert 0.01 > first[0]["score"] > second[0]["score"] > 0.001
    quotes = [post(server.client, "quote", {"client": "acme", "mid": MID}, "DECAY") for _ in "12"]
    assert quotes[0].json() != quotes[1].json()


def test_a_filled_trade_stays_filled_after_its_table_is_gone(server):
    first = send_trade(server.client, "1", "GONE").json()
    (server.folder / "GONE.npz").unlink()
    wait_for(lambda: server.events("table removed"))
    assert send_trade(server.client, "1", "gone", mid=1.09).json() == first
    assert send_trade(server.client, "2", "GONE").status_code == 404
    assert server.client.get("/v1/books/GONE").json()["inventory"] == 1
    assert len(server.client.get("/v1/books/GONE/journal").json()["entries"]) == 1


def test_an_unknown_model_is_a_404_that_lists_the_models(server):
    for answer in (
        send_trade(server.client, "1", "NOPE"),
        post(server.client, "quote", {"client": "a", "mid": MID}, "NOPE"),
        post(server.client, "adjustments", {"request_id": "1", "quantity": 1}, "NOPE"),
        server.client.get("/v1/books/NOPE"),
        server.client.get("/v1/books/NOPE/hedge"),
        server.client.get("/v1/books/NOPE/journal"),
    ):
        assert (answer.status_code, BOOK in answer.json()["models"]) == (404, True)


def test_a_wrong_value_is_a_422_that_names_its_field(server):
    longest = {"client": "é" * 128, "request_id": "x" * 128}
    assert post(server.client, "trades", TRADE | longest).status_code == 200
    trades = [
        *(("client", name) for name in ("", "x" * 129, 7, None)),
        *(("request_id", id_) for id_ in ("", "x" * 129, 7)),
        *[("side", "buy"), ("size", 2), ("price", 1.0826), ("inventory", 3), ("mid", "NaN")],
        *[("quote_id", ""), ("quote_mid", 0), ("request_time", "2030-01-01T09:00:00")],
    ]
    answers = [(f, post(server.client, "trades", TRADE | longest | {f: v})) for f, v in trades]
    for field, value in [("note", "x" * 1001), ("quantity", True), ("quantity", 1e7)]:
        body = {"request_id": "new", "quantity": 1, field: value}
        answers.append((field, post(server.client, "adjustments", body)))
    for field, value in [
        ("limit", 0),
        ("limit", 1001),
        ("after", -1),
        ("after", 10**30),
        ("to", "x"),
    ]:
        answers.append((field, server.client.get(f"/v1/books/{BOOK}/journal?{field}={value}")))
    for field, answer in answers:
        assert (answer.status_code, answer.json()["field"]) == (422, field)


def test_a_widening_or_a_clients_halt_acts_on_the_books_routes_alone(server):
    def set_control(request_id, **keys):
        body = {"request_id": request_id, "model": "halt", **keys}
        return server.client.post("/v1/controls", json=body)

    def bid(**keys):
        answer = post(server.client, "quote", {"client": "acme", "mid": MID} | keys, "HALT")
        return answer.json()["levels"][0]["bid"]

    send_trade(server.client, "known", "FUZZ")
    plain = bid()
    widening = set_control("1", widen_bp="0.5", until="2999-01-01T00:00:00+01:00").json()
    assert bid(markup_bp=2)["offset_bp"] == pytest.approx(plain["offset_bp"] + 2.5)
    halt = set_control("2", client="acme", halted=True, note="credit").json()
    assert halt.pop("warning", None) is None
    assert server.client.get("/v1/controls").json()["controls"] == [
        widening | {"halted": False},
        halt | {"widen_bp": 0},
    ]
    assert (bid(), send_trade(server.client, "1", "HALT").json()["reason"]) == (None, "halted")
    assert send_trade(server.client, "1", "HALT", client="bee").json()["accepted"]
    stateless = server.client.post("/v1/quote", json=STATE | {"model": "HALT"}).json()
    assert stateless["levels"][0]["bid"] == plain

    for field, value in [("until", "2999-01-01"), ("halted", "yes"), ("client", ""), ("tier", "x")]:
        answer = set_control("3", **{"halted": True, field: value})
        assert (answer.status_code, answer.json()["field"]) == (422, field)
    lifted = [set_control("3", widen_bp=0), set_control("4", client="acme", halted=False)]
    assert server.client.get("/v1/controls").json()["controls"] == []
    entries = server.client.get("/v1/controls/journal").json()["entries"]
    assert entries == [widening, halt, *(answer.json() for answer in lifted)]


def test_the_journal_is_filtered_and_waited_for(server):
    def entries(**query):
        with server.new_client() as client:
            return client.get("/v1/books/COPY/journal", params=query).json()["entries"]

    keys = {"quote_id": "q-1", "quote_mid": 1.0834, "request_time": "2030-01-01T09:00:00.250000Z"}
    assert entries(wait_s=0.05) == []
    with ThreadPoolExecutor(2) as threads:
        anyone = threads.submit(entries, wait_s=20, limit=1)
        bee = threads.submit(entries, wait_s=20, client="bee")
        send_trade(server.client, "1", "COPY", **keys)
        (first,) = anyone.result()
        assert (keys.items() <= first.items(), bee.done()) == (True, False)
        send_trade(server.client, "1", "COPY", client="bee")
        (second,) = bee.result()
    assert entries(request_id="1") == [first, second]
    assert entries(**{"from": second["time"]}) == [second]
    assert entries(to=second["time"]) == [first]
    twice = server.client.get("/v1/books/COPY/journal?client=acme&client=bee").json()
    assert (twice["status"], twice["field"]) == (422, "client")
    books = {book["book"]: book for book in server.client.get("/v1/books").json()["books"]}
    assert books.keys() >= set(NAMES)
    listed = {"model": "COPY", "inventory": 2, "sequence": 2, "time": second["time"]}
    assert books["COPY"] == listed | {"book": "COPY", "inventory_limit": 20, "portfolio": None}


def test_a_portfolio_is_served_from_its_pairs_books(location, tmp_path):
    def euro_quote():
        return post(server.client, "quote", {"client": "a", "mid": 1.1}).json()["levels"]

    tokens = tmp_path / "tokens.toml"
    digest = sha256(b"t" * 32).hexdigest()
    tokens.write_text(f'[tokens.gateway]\nsha256 = "{digest}"\nscope = "trade"\n')
    folder = write_tables(tmp_path / "tables", small_portfolio())
    with serving(folder, "--store", location, *HASTY, "--tokens", tokens) as server:
        server.client.headers["Authorization"] = f"Bearer {'t' * 32}"
        flat = euro_quote()
        order = {"price": 165, "mid": 165.1, "size": 2, "tier": "firm"}
        exposure = {"EUR": 2, "JPY": -330}
        assert send_trade(server.client, "1", "EURJPY", **order).json()["exposure"] == exposure
        state = {"model": BOOK, "mid": 1.1, "score": 0, "exposure": exposure}
        assert flat != euro_quote() == server.client.post("/v1/quote", json=state).json()["levels"]
        hedge = server.client.post("/v1/hedge", json={"model": "USDJPY", "exposure": exposure})
        assert server.client.get("/v1/books/USDJPY/hedge").json() == hedge.json()

        risk = server.client.get("/v1/portfolios/triangle").json()
        assert (risk["exposure"], risk["limit_use"]["EUR"]) == (exposure, 2 / 30)
        # Long and short 2.2 million dollars' worth, at 100 bp a day and a correlation of a half.
        assert risk["daily_sd"] == pytest.approx(0.022)
        assert "Triangle" in server.client.get("/v1/portfolios/G10").json()["detail"]
        (entry,) = server.client.get("/v1/books/EURJPY/journal").json()["entries"]
        assert entry["actor"] == "gateway"
        halt = {"request_id": "1", "halted": True}
        assert server.client.post("/v1/controls", json=halt).status_code == 403

        # As on a server that lacks the portfolio's file. EURUSD has no entry of its own yet.
        (folder / small_portfolio().file_name).unlink()
        write_tables(folder, base_table(inventory_limit=40))
        wait_for(lambda: "lacks the file" in server.client.get("/readyz").text)
        assert (quoting(server)[3:], send_trade(server.client, "1").status_code) == ([409] * 2, 409)
        post(server.client, "adjustments", {"request_id": "out", "leave_portfolio": True})
        assert (quoting(server), send_trade(server.client, "1").status_code) == ([200] * 5, 200)
    assert audit(location)["EURJPY"].inventory == 2


def test_books_need_the_token(server):
    with server.new_client() as stranger:
        del stranger.headers["Authorization"]
        assert send_trade(stranger, "1").status_code == 401
        assert stranger.get(f"/v1/books/{BOOK}/journal").status_code == 401


def test_schemathesis_finds_no_500_and_no_answer_outside_the_schema(server):
    schema = schemathesis.openapi.from_dict(server.client.get("/openapi.json").json())
    operations = [r.ok() for r in schema.include(path_regex="^/v1/books/").get_all_operations()]
    assert len(operations) == 7
    conformance = [
        checks.status_code_conformance,
        checks.content_type_conformance,
        checks.response_schema_conformance,
    ]
    send_trade(server.client, "1", "FUZZ")
    for operation in operations:
        for mode in schemathesis.GenerationMode:

            @settings(max_examples=15, suppress_health_check=list(HealthCheck))
            @given(operation.as_strategy(mode, path_parameters={"model": "FUZZ"}))
            def probe(case):
                if isinstance(case.query, dict) and "wait_s" in case.query:
                    case.query["wait_s"] = 0.001
                answer = case.call(server.url, headers=server.headers)
                slow = "has not answered" in answer.text
                case.validate_response(answer, conformance + ([] if slow else [not_a_server_error]))

            probe()


def test_two_servers_on_one_redis_fill_a_request_once(redis, tables):
    barrier = Barrier(2)

    def send_all(server):
        answers = []
        for n in range(100):
            barrier.wait(60)
            answers.append(send_trade(server.client, str(n), size=0.1).raise_for_status().json())
        return answers

    with (
        serving(tables, "--store", redis.url, *HASTY) as one,
        serving(tables, "--store", redis.url, *HASTY, "--workers", "2") as two,
        ThreadPoolExecutor(2) as threads,
    ):
        first, second = threads.map(send_all, (one, two))
    assert first == second
    assert [answer["sequence"] for answer in first] == list(range(1, 101))
    assert audit(redis.url)[BOOK].inventory == 10


def test_a_misspelt_query_key_is_refused(server):
    answer = server.client.get(f"/v1/books/{BOOK}/journal?afterr=5")
    assert (answer.status_code, answer.json()["field"]) == (422, "afterr")


def check_outage(server, name):
    answer = server.client.post(f"/v1/books/{BOOK}/trades", json=TRADE | {"request_id": name})
    assert (answer.status_code, answer.headers["retry-after"]) == (503, "1")
    assert "same request_id" in answer.json()["detail"]
    assert server.client.get("/readyz").json()["status"] == "degraded"
    assert quoting(server) == [503] * 5


def quoting(server):
    order = {key: TRADE[key] for key in ("side", "size", "price")}
    bodies = {
        "quote": STATE,
        "quote/batch": [STATE],
        "validate": STATE | order,
        f"books/{BOOK}/quote": {"client": "acme", "mid": MID},
        f"books/{BOOK}/offsets": {"clients": []},
    }
    return [server.client.post(f"/v1/{at}", json=body).status_code for at, body in bodies.items()]


def check_recovery(server, name, sequence):
    """No trade comes while nothing is quoted, so the server must find out by itself."""
    wait_for(lambda: quoting(server) == [200] * 5)
    wait_for(lambda: server.client.get("/readyz").json() == {"status": "ready"})
    assert wait_for(lambda: send_trade(server.client, name).json().get("sequence")) == sequence


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_locked_file_and_a_full_disk_are_a_503_until_they_pass(tables, tmp_path):
    store = tmp_path / "books.db"
    with serving(tables, "--store", store, "--fsync") as server:
        check_recovery(server, "first", 1)
        with closing(sqlite3.connect(store)) as other:
            other.execute("BEGIN EXCLUSIVE")
            check_outage(server, "locked")
        check_recovery(server, "locked", 2)

        limits = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
        room = (tmp_path / "books.db-wal").stat().st_size + 6000  # for a part of a commit
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (room, limits[1]))
        check_outage(server, "full")
        time.sleep(0.3)  # for it to try again
        assert (quoting(server), server.client.get("/readyz").json()["status"]) == STOPPED
        assert server.client.get(f"/v1/books/{BOOK}").json()["inventory"] == 2
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)
        check_recovery(server, "full", 3)
        assert len(server.events("store failed")) == len(server.events("store recovered")) >= 2
        assert server.stop() == 0
    assert {file.name for file in tmp_path.iterdir()} == {"books.db", "books.db-lock"}
    assert audit(store)[BOOK].inventory == 3


def test_a_dead_frozen_full_or_demoted_redis_is_a_503_until_it_is_back(tables, tmp_path):
    with RedisServer(tmp_path, *DURABLE) as redis, serving(tables, "--store", redis.url) as server:
        check_recovery(server, "first", 1)
        redis.kill()
        check_outage(server, "dead")
        assert server.client.get(f"/v1/books/{BOOK}").status_code == 503
        assert post(server.client, "quote", {"client": "a", "mid": MID}).status_code == 503
        redis.start()
        check_recovery(server, "dead", 2)

        redis.process.send_signal(signal.SIGSTOP)
        check_outage(server, "frozen")
        redis.process.send_signal(signal.SIGCONT)
        check_recovery(server, "frozen", 3)

        for room in (-100_000, 100_000):  # it stops quoting though it has tried no trade
            redis.client.config_set("maxmemory", redis.client.info()["used_memory"] + room)
            wait_for(lambda: quoting(server) == [503] * 5)
            time.sleep(0.3)  # for it to try again
            assert (quoting(server), server.client.get("/readyz").json()["status"]) == STOPPED
        assert server.client.get(f"/v1/books/{BOOK}").json()["inventory"] == 3
        redis.client.config_set("maxmemory", 0)
        check_recovery(server, "full", 4)

        redis.client.replicaof("127.0.0.1", free_port())
        reads = (server.client.get(f"/v1/books/{BOOK}{route}") for route in ("", "/journal"))
        assert [each.status_code for each in reads] == [503] * 2
        check_outage(server, "demoted")
        redis.client.replicaof("no", "one")
        check_recovery(server, "demoted", 5)
        assert "lastlook_store_losses_total 0.0" in server.client.get("/metrics").text
        assert audit(redis.url)[BOOK].inventory == 5


def test_a_redis_as_installed_stops_the_start(tables, redis):
    command = [*LASTLOOK, "serve", tables, "--port", "0", "--store", redis.url, "--fsync"]
    result = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=90)
    assert (result.returncode, "Set `appendonly yes` and `append" in result.stderr) == (1, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--store", "books.db", "--workers", "2"], "let them share Redis"),
        (["--store", "tables/EURUSD.npz"], "is not a lastlook store"),
        (["--store", "sqlite:///books.db"], "Give a plain path"),
        (["--store", "books.db", "--replicas", "1"], "--replicas is for Redis"),
        (["--fsync"], "--store must name"),
    ],
)
def test_a_store_that_cannot_be_kept_stops_the_start(
    tables, tmp_path, monkeypatch, options, message
):
    (tmp_path / "tables").symlink_to(tables)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lastlook_service.server.STOPS", ())  # leave pytest its signals and log
    monkeypatch.setattr("lastlook_service.server.log_as_json", lambda: None)
    result = lastlook("serve", "tables", "--port", "0", *options)
    assert isinstance(result.exception, LastlookError | SystemExit)
    assert (message in f"{result.exception}{result.stderr}", result.stdout) == (True, "")
    assert [file.name for file in tmp_path.iterdir()] == ["tables"]
