"""Redis among replicas, Sentinels, other servers, and a network that fails."""

import asyncio
import logging
import re
import signal
import time
from datetime import timedelta
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pytest
from redis import Redis, ResponseError

from lastlook import Portfolio
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.stores import redis_store
from lastlook_service.books.stores.redis_scripts import HEADS, JOURNAL, TURNS
from lastlook_service.books.stores.redis_url import RedisUrl
from lastlook_service.books.stores.store import StoreError
from tests.books.networks import QUICK_SYNC, SERVICE, Group, relayed
from tests.books.stores import (
    BOOK,
    DURABLE,
    HASTY,
    MID,
    RedisServer,
    adjustment,
    audit,
    control,
    free_port,
    journal,
    keeping,
    lastlook,
    prepare,
    record,
    trade,
)
from tests.models import small_portfolio
from tests.servers import serving, wait_for, write_tables


def user(redis, name, *rules):
    redis.client.execute_command(
        "ACL", "SETUSER", name, "reset", "on", ">pw", "~lastlook:*", *rules
    )
    return redis.url.replace("//", f"//{name}:pw@")


@pytest.fixture
def pair(tmp_path):
    """A master and its replica."""
    with RedisServer(tmp_path / "master", *QUICK_SYNC) as master:
        follow = ("--replicaof", "127.0.0.1", str(master.port))
        with RedisServer(tmp_path / "replica", *follow) as replica:
            for value in (1, 2):  # the first may come in the copy, a second before writes stream
                master.client.set("first", value)
                wait_for(lambda: master.client.wait(1, 100), "the replica")
            yield master, replica


def test_a_replica_is_refused_at_start_but_may_be_audited(pair, policy):
    master, replica = pair
    record(master.url, policy, trade(1))
    wait_for(lambda: replica.copy().keys() == master.copy().keys())
    without_info = user(replica, "desk", "+@all", "-@dangerous")
    for url, is_read_only in [(without_info, "yes"), (replica.url, "yes"), (replica.url, "no")]:
        replica.client.config_set("replica-read-only", is_read_only)
        with pytest.raises(StoreError, match=r"is a replica.*redis\+sentinel://"):
            prepare(url)
    assert audit(replica.url)[BOOK].sequence == 1


def test_a_loss_halts_everything_until_an_admin_lifts_it(redis, tmp_path, policy):
    def reason(request_id):
        body = {"client": "bee", "side": "bid", "size": 1, "price": 1.0825, "mid": MID}
        answer = post(f"/v1/books/{BOOK}/trades", json=body | {"request_id": request_id})
        return answer.json()["reason"]

    command = write_tables(tmp_path, policy.table), "--store", redis.url, *HASTY
    with serving(*command) as server:
        post = server.client.post
        assert reason("kept") is None
        copy = redis.copy()
        assert reason("lost") is None
        redis.put_back(copy)
        assert reason("lost") == "halted"
        assert "lastlook_store_losses_total 1.0" in server.client.get("/metrics").text
        (event,) = server.events("store lost entries")
        assert (event["book"], event["was"]) == (BOOK, 2)
        server.stop(signal.SIGKILL)

    with serving(*command) as server:
        get, post = server.client.get, server.client.post
        post("/v1/controls", json={"request_id": "mine", "halted": True})
        ready = get("/readyz").json()
        assert (ready["status"], "lost entries" in ready["detail"]) == ("degraded", True)
        assert "lastlook_halted_by_loss 1.0" in get("/metrics").text
        assert get("/v1/controls").json()["controls"][0]["lost"] == {BOOK: 2}
        assert reason("after a restart") == "halted"
        post("/v1/controls", json={"request_id": "reconciled", "halted": False})
        assert (reason("then"), get("/readyz").json()) == (None, {"status": "ready"})

        copy = redis.copy()
        post("/v1/controls", json={"request_id": "stop", "client": "bee", "halted": True})
        redis.put_back(copy)
        assert reason("after a lost halt") == "halted"
        assert get("/v1/controls").json()["controls"][0]["lost"] == {CONTROLS_BOOK: 4}
    assert audit(redis.url)[BOOK].inventory == 2


def test_a_loss_that_cannot_be_recorded_yet_stops_all_and_is_not_forgotten(redis, policy):
    record(redis.url, policy, trade(1))
    redis.client.delete(HEADS, JOURNAL + BOOK)
    prepare(redis.url)
    redis.client.config_set("maxmemory", 1)
    try:
        with pytest.raises(StoreError, match="maxmemory"):
            record(redis.url, policy, trade(1))
    finally:
        redis.client.config_set("maxmemory", 0)
    assert record(redis.url, policy, trade(1))[0].reason == "halted"


def test_servers_that_find_one_loss_set_one_halt(redis, policy):
    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            await one.submit(BOOK, trade(1), policy)
            await two.refresh()
            redis.client.flushall()
            await asyncio.gather(one.refresh(), two.refresh())

    asyncio.run(run())
    assert [each.lost for each in journal(redis.url, CONTROLS_BOOK)] == [{BOOK: 1}]


READS = {
    "quote": lambda keeper: keeper.refresh(),
    "search": lambda keeper: keeper.replica.find(BOOK, [1]),
    "health": lambda keeper: keeper.trouble(),
    "trade": lambda keeper: keeper.submit(BOOK, adjustment("hedge", 1)),
}


@pytest.mark.parametrize("written_since", [0, 1, 3])
@pytest.mark.parametrize("read", READS)
def test_any_read_notices_lost_entries_once(redis, policy, caplog, read, written_since):
    async def write(*ids):
        async with keeping(redis.url) as other:
            for id_ in ids:
                await other.submit(BOOK, trade(id_), policy)

    async def run():
        async with keeping(redis.url) as keeper:
            await keeper.submit(BOOK, trade("kept"), policy)
            await write("another server's")
            copy = redis.copy()
            await keeper.submit(BOOK, trade("lost"), policy)
            assert not caplog.records
            redis.put_back(copy)
            await write(*range(written_since))
            await asyncio.gather(*(READS[read](keeper) for _ in range(3)))

    asyncio.run(run())
    assert [record.message for record in caplog.records] == ["store lost entries"]


def test_a_far_server_gets_its_turn_beside_a_busy_near_one(redis, policy):
    async def flood(keeper, name):
        for n in count():
            await keeper.submit(BOOK, trade(f"{name} {n}", size=1e-4), policy)

    async def run():
        async with (
            relayed(redis, 0.001) as relay,
            keeping(redis.url) as near,
            keeping(relay.url) as far,
        ):
            await far.submit(BOOK, trade("warm"), policy)
            floods = [asyncio.create_task(flood(near, name)) for name in "ab"]
            entries = [await far.submit(BOOK, trade(n, size=1e-4), policy) for n in range(30)]
            for task in floods:
                task.cancel()
            return [entry.sequence for entry in entries]

    sequences = asyncio.run(run())
    others = sequences[-1] - sequences[0] - 29
    assert 15 <= others <= 30 * 40  # neither starves
    assert audit(redis.url)[BOOK].sequence >= sequences[-1]


def test_a_quote_sees_a_fill_that_was_answered_while_an_earlier_read_was_on_its_way(redis, policy):
    async def run():
        async with keeping(redis.url) as near, keeping(redis.url) as far:
            read, has_read, may_return = far.store.read, asyncio.Event(), asyncio.Event()

            async def slow_read(*what):
                news = await read(*what)
                has_read.set()
                await may_return.wait()
                return news

            far.store.read = slow_read
            earlier = asyncio.create_task(far.fresh(policy))
            await has_read.wait()
            await near.submit(BOOK, trade(1), policy)
            later = asyncio.create_task(far.fresh(policy))
            await asyncio.sleep(0.01)
            may_return.set()
            await earlier
            return (await later).head.inventory

    assert asyncio.run(run()) == 1


def test_servers_that_share_two_books_or_die_in_their_turn_block_nobody(redis, policy):
    async def run():
        async with keeping(redis.url) as dead, keeping(redis.url) as one, keeping(redis.url) as two:
            turns = [
                (await keeper.store.read({}, writing=books)).is_turn
                for keeper, books in [
                    (dead, [BOOK]),
                    (one, ["B", BOOK]),
                    (two, ["C"]),
                    (two, ["B"]),
                ]
            ]
            assert turns == [True, False, True, False]
            for n in range(20):
                answers = [
                    keeper.submit(book, trade(f"{n}{books}"), policy)
                    for keeper, books in [(one, (BOOK, "B")), (two, ("B", BOOK))]
                    for book in books
                ]
                await asyncio.gather(*answers)

    asyncio.run(run())
    assert [len(journal(redis.url, book)) for book in (BOOK, "B")] == [40, 40]
    assert not redis.client.exists(TURNS)


@pytest.mark.parametrize("direction", ["requests", "replies"])
def test_silent_connections_cost_one_timeout_and_no_second_fill(
    redis, policy, monkeypatch, direction
):
    async def run():
        async with relayed(redis) as relay, keeping(relay.url) as keeper:
            store, commit = keeper.store, keeper.store.append

            async def unheard_commit(*draft):
                relay.silence(direction)
                return await commit(*draft)

            await keeper.submit(BOOK, trade("warm"), policy)
            await asyncio.gather(*(store.read({}) for _ in range(5)))  # five connections
            with monkeypatch.context() as patch:
                patch.setattr(store, "_timeout_s", 0.3)
                patch.setattr(store, "append", unheard_commit)
                with pytest.raises(StoreError, match="has not answered"):
                    await keeper.submit(BOOK, trade("x"), policy)
            return await keeper.submit(BOOK, trade("x"), policy)

    assert asyncio.run(run()).sequence == len(journal(redis.url)) == 2


def test_a_cluster_node_is_refused_by_name_unless_it_has_every_slot(cluster, policy):
    cluster.client.flushall()
    cluster.client.execute_command("CLUSTER", "DELSLOTS", *range(8192))
    try:
        for url in (cluster.url, f"{cluster.url}/1"):
            with pytest.raises(StoreError, match="node of a Redis Cluster"):
                prepare(url)
    finally:
        cluster.client.execute_command("CLUSTER", "ADDSLOTS", *range(8192))
    prepare(cluster.url)
    record(cluster.url, policy, trade(1), control(1, widen_bp=1.0))
    pairs = Portfolio(small_portfolio()).policies
    record(cluster.url, pairs["USDJPY"], adjustment(1, 1, price=150.0), book="USDJPY")
    (hedge,) = record(cluster.url, pairs[BOOK], adjustment(2, 1, price=1.1))
    assert (hedge.exposure, audit(cluster.url)[BOOK].sequence) == ({"EUR": 2, "JPY": -150}, 2)


def test_a_portfolio_is_served_and_archived_on_a_cluster_of_one_shard(cluster, tmp_path):
    cluster.client.flushall()
    tables = write_tables(tmp_path / "tables", small_portfolio())
    with serving(tables, "--store", cluster.url, *HASTY) as server:
        for pair, mid in [("USDJPY", 150), (BOOK, 1.1)] * 2:
            body = {"client": "a", "side": "bid", "size": 1, "price": mid * 0.9995, "mid": mid}
            body["request_id"] = str(time.time())
            answer = server.client.post(f"/v1/books/{pair}/trades", json=body).raise_for_status()
        assert answer.json()["exposure"]["EUR"] == 2
        old = tmp_path / "old"
        assert not lastlook(
            "archive", cluster.url, "--before", "2999-01-01", "--out", old
        ).exception
        assert server.client.get("/readyz").json() == {"status": "ready"}
    assert audit(cluster.url, old)[BOOK].fills == 2


def test_the_manuals_users_can_do_their_work_and_wipe_nothing(tmp_path, policy):
    manual = (Path(__file__).parents[2] / "docs" / "redis.md").read_text()
    rules = {
        who: text.replace("\\|", "|").split()
        for who, text in re.findall(r"^\| `(serve|audit)`.*?\| `(.*?)`", manual, re.M)
    }
    with RedisServer(tmp_path, *DURABLE) as redis:
        writer = user(redis, "desk", *rules["audit"], *rules["serve"])
        prepare(writer, is_unsafe=False)
        record(writer, policy, trade(1), trade(2), control(1, halted=True))
        reader = user(redis, "auditor", *rules["audit"])
        assert audit(reader)[BOOK].sequence == 2
        assert lastlook("export", reader).stdout.count("\n") == 4
        with patch("lastlook_service.books.archive.KEY_LIFE", timedelta()):
            done = lastlook("archive", writer, "--before", "2999-01-01", "--out", tmp_path / "old")
        assert (done.exit_code, redis.client.acl_log()) == (0, [])
        with pytest.raises(StoreError, match="Grant the user"):
            prepare(reader)
        for command in ("FLUSHALL", "FLUSHDB", "SWAPDB 0 1", "FUNCTION FLUSH", "CONFIG SET save 1"):
            with Redis.from_url(writer) as client, pytest.raises(ResponseError):
                client.execute_command(*command.split())


def test_no_answer_leaves_before_the_replicas_hold_its_entry(pair, policy, monkeypatch, caplog):
    master, replica = pair
    monkeypatch.setattr(redis_store, "REPLICA_WAIT_S", 10)

    async def run():
        async with keeping(master.url, replicas=1) as one, keeping(master.url, replicas=1) as two:
            await one.submit(BOOK, trade(1), policy)
            assert len(await asyncio.to_thread(journal, replica.url)) == 1
            replica.process.send_signal(signal.SIGSTOP)
            with monkeypatch.context() as patch:
                patch.setattr(redis_store, "REPLICA_WAIT_S", 0.05)
                for keeper in (one, one, two):  # the retries find it on the master alone
                    with pytest.raises(StoreError, match="0 of 1 replicas"):
                        await keeper.submit(BOOK, trade(2), policy)
            assert (await two.refresh()).head(BOOK).sequence == 2
            replica.process.send_signal(signal.SIGCONT)
            while not await asyncio.to_thread(master.client.wait, 1, 100):
                pass
            assert (await two.submit(BOOK, trade(2), policy)).sequence == 2

            replica.kill()
            wait_for(lambda: not master.client.info()["connected_slaves"])
            with pytest.raises(StoreError, match="0 of 1 replicas are up"):
                await one.submit(BOOK, trade(3), policy)
            assert "nothing is quoted" in await one.trouble()
            await one.refresh()  # reads go on

    asyncio.run(run())
    assert len(journal(master.url)) == 2
    prepare(master.url, replicas=1)
    assert "has 0 of the 1 replicas" in caplog.text


def test_a_live_replica_counts_as_the_clock_turns_a_second(pair, policy):
    async def run():
        async with keeping(pair[0].url, replicas=1) as keeper:
            numbers = count(1)
            for _ in range(2):
                await asyncio.sleep((0.95 - time.time()) % 1)
                until = time.time() + 0.1
                while time.time() < until:
                    last = await keeper.submit(BOOK, trade(next(numbers), size=1e-3), policy)
            assert last.sequence == next(numbers) - 1

    asyncio.run(run())


def test_with_replicas_only_confirmed_entries_count_as_lost(pair, policy, monkeypatch, caplog):
    master, _ = pair

    async def run():
        async with keeping(master.url, replicas=1) as keeper:
            await keeper.watch.stop()
            await keeper.submit(BOOK, trade(1), policy)
            copy = master.copy()
            async with keeping(master.url) as hasty:
                await hasty.submit(BOOK, trade(2), policy)
            assert (await keeper.refresh()).head(BOOK).sequence == 2
            master.put_back(copy)
            await keeper.trouble()
            assert not caplog.records
            await asyncio.to_thread(record, master.url, policy, trade(3))
            await keeper.refresh()
            await keeper.replica.confirm(even_if_still=False)  # as its watch would
            master.put_back(copy)
            await keeper.trouble()

    monkeypatch.setattr(redis_store, "REPLICA_WAIT_S", 10)
    asyncio.run(run())
    assert [record.message for record in caplog.records] == ["store lost entries"]
    prepare(master.url, replicas=0)
    assert "wait for 0 of its 1 replicas" in caplog.text


def test_with_replicas_every_server_that_obeyed_a_lost_halt_reports_it(pair, caplog):
    master, _ = pair

    async def in_force_after_losing(keeper, lost):
        copy = master.copy()
        async with keeping(master.url) as other:
            await other.control(lost)
        assert len(await keeper.controls_in_force()) == 2
        master.put_back(copy)
        return [each.client for each in await keeper.controls_in_force()]

    async def run():
        async with keeping(master.url, replicas=1) as keeper:
            await keeper.watch.stop()
            assert await in_force_after_losing(keeper, control(2, widen_bp=1.0)) == ["bee"]
            assert not caplog.records  # it may never have been confirmed
            assert await in_force_after_losing(keeper, control(3, halted=True)) == ["bee", None]

    record(master.url, None, control(1, client="bee", halted=True))
    asyncio.run(run())
    assert caplog.messages == ["store lost entries"]


def test_by_default_a_write_waits_for_each_replica_that_the_master_has(pair, policy):
    master, replica = pair

    async def until(keeper, count):
        while keeper.store.replicas != count:
            await asyncio.sleep(0.01)

    async def run():
        async with keeping(master.url, replicas=None) as keeper, asyncio.timeout(60):
            await until(keeper, 1)
            replica.kill()  # it came after the start, and so may go again
            await until(keeper, 0)
            return await keeper.submit(BOOK, trade(1), policy)

    assert prepare(master.url).replicas_at_start == 1
    assert asyncio.run(run()).accepted


def test_under_sentinel_a_replica_that_is_down_still_counts(pair, tmp_path, policy):
    master, replica = pair
    watch = f"sentinel monitor {SERVICE} 127.0.0.1 {master.port} 1\n"
    with RedisServer(tmp_path / "sentinel", "--sentinel", config=watch) as sentinel:
        url = f"redis+sentinel://127.0.0.1:{sentinel.port}/{SERVICE}"
        wait_for(lambda: sentinel.client.sentinel_slaves(SERVICE))
        replica.kill()
        wait_for(lambda: not master.client.info()["connected_slaves"])
        assert prepare(url).replicas_at_start == 1  # by the Sentinel
        sentinel.client.sentinel_reset(SERVICE)
        with serving(write_tables(tmp_path / "tables", policy.table), "--store", url) as server:
            body = {"request_id": "1", "quantity": 1}
            answer = server.client.post(f"/v1/books/{BOOK}/adjustments", json=body)
            assert (answer.status_code, "0 of 1 replicas" in answer.text) == (503, True)
        prepare(url, replicas=0)
        assert prepare(url).replicas_at_start == 0


def test_the_master_is_followed_past_dead_and_outdated_sentinels(tmp_path, policy, caplog):
    caplog.set_level(logging.INFO)

    async def run():
        async with keeping(url) as keeper, keeping(url) as other:
            await keeper.submit(BOOK, trade(1), policy)
            await keeper.control(control("stop", client="bee", halted=True))
            wait_for(lambda: new.copy().keys() == old.copy().keys())
            waiting = asyncio.create_task(second_entry(other, await other.fresh(policy)))
            sentinel.client.sentinel_failover(SERVICE)
            while caplog.text.count("store moved") < 2:  # though the old master still answers
                assert time.monotonic() < deadline
                await asyncio.sleep(0.02)
            assert len(await keeper.controls_in_force()) == 1
            sentinel.process.send_signal(signal.SIGSTOP)  # which leaves only the outdated one
            await asyncio.sleep(0.8)  # a poll, and its time-out
            await keeper.submit(BOOK, trade(2), policy)
            sentinel.process.send_signal(signal.SIGCONT)
            assert await asyncio.wait_for(waiting, 30) == (True, 0)

    async def second_entry(keeper, view):
        while view.head.sequence < 2:
            await keeper.changed(view)
            view = await keeper.fresh(policy)
        return view.effects[None, "bee"]

    with Group(tmp_path, 1, 1, password="hunter2", down_after_ms=30_000) as group:
        (old, new), (sentinel,) = group.nodes, group.sentinels
        # This one has no password of its own, and cannot log in to hear of the failover.
        watch = f"sentinel monitor {SERVICE} 127.0.0.1 {old.port} 2\n"
        outdated = group.enter_context(RedisServer(tmp_path / "x", "--sentinel", config=watch))
        url = group.url.replace("@", f"@127.0.0.1:{free_port()},127.0.0.1:{outdated.port},")
        prepare(url)
        deadline = time.monotonic() + 60
        asyncio.run(run())
        assert len(journal(new.url.replace("//", "//:hunter2@"))) == audit(url)[BOOK].sequence == 2

        for wrong, message in [
            (group.url + "x", "No such master"),
            (group.url.replace("hunter2", "hunter2x"), "no Sentinel gave.*invalid username"),
            (group.url + "?sentinel_password=hunter2x", "no Sentinel gave"),
            (group.url + "/3", "holds no lastlook store"),
            (outdated.url, r"Name a Sentinel with redis\+sentinel://"),
        ]:
            with pytest.raises(StoreError, match=message) as refusal:
                audit(wrong)
            assert "hunter2" not in str(refusal.value)
    assert caplog.text.count("store moved") == 2  # once for each server
    assert "hunter2" not in caplog.text


def test_a_sentinel_url_is_read_whole():
    url = RedisUrl.parse("redis+sentinel://desk:p%40ss@a:1,[::1]:2,c/my%20books/3")
    assert url.label == "redis+sentinel://a:1,[::1]:2,c/my%20books/3"
    assert (url.service, url.sentinels) == ("my books", (("a", 1), ("::1", 2), ("c", 26379)))
    assert {"username": "desk", "password": "p@ss", "db": 3}.items() <= url.options.items()


@pytest.mark.parametrize(
    "rest",
    [
        ":hunter2@a:1",
        ":hunter2@a:1/",
        ":hunter2@a:1,/books",
        ":hunter2@a:1,b:x/books",
        ":hunter2@a:1/books/x",
        ":hunter2/books",
        ":hunter2/x@a:1/books",
        "u:1/hunter2?@a:1/books",
        "a:1/books?pasword=hunter2",
    ],
)
def test_a_wrong_sentinel_url_is_refused_and_not_quoted(rest):
    with pytest.raises(StoreError, match=r"cannot be read|wrong option") as refusal:
        RedisUrl.parse(f"redis+sentinel://{rest}")
    assert "hunter2" not in str(refusal.value)
