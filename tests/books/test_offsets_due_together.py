"""The offsets route without HTTP, with calls that are due together."""

import asyncio
import gc
import json
import random
import weakref
from contextlib import asynccontextmanager

import msgspec
import pytest

from lastlook import Portfolio
from lastlook_service.books.offsets import OffsetsRoute
from lastlook_service.books.stores.redis_scripts import JOURNAL
from lastlook_service.books.stores.store import StoreError
from lastlook_service.tables.registry import Registry
from tests.books.stores import RedisServer, control, keeping, trade
from tests.books.test_changes import reader_and_writer
from tests.books.test_portfolios import MIDS, order
from tests.models import small_portfolio
from tests.servers import write_tables

TIERS = {"EURJPY": "fast"}
MARKUPS_BP = {"acme": 0.0, "bee": 0.25}


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return write_tables(tmp_path_factory.mktemp("tables"), small_portfolio())


class Gateway:
    """Calls the route with no HTTP between."""

    def __init__(self, tables, keeper):
        self.registry = Registry(tables)
        self._route = OffsetsRoute(self.registry, keeper).route
        self.latest = {}

    async def call(self, pair, **keys):
        clients = [
            {"client": name, "tier": TIERS.get(pair), "markup_bp": markup_bp}
            for name, markup_bp in MARKUPS_BP.items()
        ]
        request = self._route.decode(json.dumps({"clients": clients, **keys}).encode())
        answer = await self._route.handler(request, pair)
        self.latest[pair] = json.loads(msgspec.json.encode(answer))

    def call_all(self):
        return asyncio.gather(*map(self.call, MIDS), return_exceptions=True)

    def wait_all(self):
        calls = (self.call(pair, after=self.latest[pair]["state"], wait_s=60) for pair in MIDS)
        return asyncio.gather(*calls, return_exceptions=True)

    def send(self, keeper, request_id, pair, *terms):
        return keeper.submit(pair, order(request_id, pair, *terms), self.registry.find(pair))


@asynccontextmanager
async def gateway_on(tables, location):
    async with reader_and_writer(location) as (reader, writer):
        gateway = Gateway(tables, reader)
        assert await gateway.call_all() == [None] * 3
        yield gateway, reader, writer


def test_each_pair_gets_what_a_caller_who_kept_the_state_would_quote(tables, location):
    rng, portfolio = random.Random(3), Portfolio(small_portfolio())
    exposure, scores, widen_bp = {}, dict.fromkeys(MIDS, 0.0), dict.fromkeys(MIDS, 0.0)

    def quoted(pair, client):
        score = scores[pair] if client == "acme" else 0.0
        terms = {"tier": TIERS.get(pair), "markup_bp": MARKUPS_BP[client] + widen_bp[pair]}
        levels = portfolio.quote(pair, MIDS[pair], exposure, score, **terms).levels
        return {"client": client} | {
            f"{side}_offset_bp": [getattr(level, side).offset_bp for level in levels]
            for side in ("bid", "ask")
        }

    async def run():
        nonlocal exposure
        async with gateway_on(tables, location) as (gateway, _, writer):
            writer.served = lambda: portfolio.policies.values()
            for n in range(40):
                pair, side = list(MIDS)[n % 3], rng.choice(["bid", "ask"])
                if n % 4 == 0:  # a rejection, which moves one score and no exposure
                    scores[pair] = (await gateway.send(writer, n, pair, side, 1, 8)).score
                    await gateway.call_all()
                else:
                    waiting = gateway.wait_all()
                    if rng.random() < 0.3:
                        widen_bp[pair] = rng.choice([0.5, 2.0])
                        await writer.control(control(n, model=pair, widen_bp=widen_bp[pair]))
                    else:
                        entry = await gateway.send(writer, n, pair, side, 0.7)
                        exposure, scores[pair] = entry.exposure, entry.score
                    assert await waiting == [None] * 3
                for each in MIDS:
                    assert gateway.latest[each]["clients"] == [quoted(each, c) for c in MARKUPS_BP]

    asyncio.run(run())
    assert all(scores.values())


def test_calls_that_arrive_together_share_one_read_and_their_waking_needs_none(tables, redis):
    async def run():
        async with keeping(redis.url) as keeper:
            await keeper.watch.stop()  # it has reads of its own
            gateway, reads, read = Gateway(tables, keeper), [], keeper.store.read
            keeper.store.read = lambda *what: reads.append(what) or read(*what)
            assert (await gateway.call_all(), len(reads)) == ([None] * 3, 1)
            await gateway.send(keeper, "stores the table", "EURUSD")
            await gateway.call_all()
            waiting = gateway.wait_all()
            await keeper.refresh()
            await gateway.send(keeper, 1, "EURUSD")
            reads.clear()
            assert (await waiting, reads) == ([None] * 3, [])

    asyncio.run(run())


def test_a_refused_call_or_trade_leaves_nothing_in_memory(tables, tmp_path):
    async def refusals():
        async with gateway_on(tables, tmp_path / "books.db") as (gateway, keeper, _):
            call, sent = (
                gateway.call("EURUSD", volatility_bp=50),
                gateway.send(keeper, 1, "EURUSD", "bid", -1),
            )
            errors = await asyncio.gather(call, sent, return_exceptions=True)
            assert [each.field for each in errors] == ["volatility_bp", "size"]
            return [weakref.ref(each) for each in errors]

    errors = asyncio.run(refusals())
    gc.collect()
    assert [each() for each in errors] == [None, None]


def test_another_entry_under_the_same_sequence_is_seen(tables, redis):
    """After a failover that lost a rejection, another client's takes its place."""

    def rejection(client):
        return trade(client, client, price=150.12, mid=150.0)

    async def run():
        async with gateway_on(tables, redis.url) as (gateway, reader, writer):
            await writer.watch.stop()
            policy, first = gateway.registry.find("USDJPY"), gateway.latest["USDJPY"]["clients"]
            await writer.submit("USDJPY", rejection("acme"), policy)
            await gateway.call_all()
            assert gateway.latest["USDJPY"]["clients"][0] != first[0]
            await reader.watch.stop()
            redis.client.flushall()
            async with keeping(redis.url) as other:
                await other.submit("USDJPY", rejection("bee"), policy)
                await reader.refresh()
                await other.control(control("reconciled", halted=False))
            await gateway.call_all()
            acme, bee = gateway.latest["USDJPY"]["clients"]
            assert (acme == first[0], bee == first[1]) == (True, False)

    asyncio.run(run())


def test_a_damaged_book_fails_its_portfolio_and_a_lost_store_fails_all(tables, tmp_path, policy):
    def statuses(outcomes):
        return [503 if isinstance(each, StoreError) else each for each in outcomes]

    async def run():
        async with gateway_on(tables, redis.url) as (gateway, reader, writer):
            await gateway.send(writer, 1, "EURUSD")
            await gateway.call_all()
            waiting = gateway.wait_all()
            await asyncio.sleep(0.05)
            redis.kill()
            assert statuses(await waiting) == [503] * 3
            redis.start()
            await writer.submit("OTHER", trade(1), policy)
            await gateway.send(writer, 2, "EURUSD")
            while reader.watch.fault:
                await asyncio.sleep(0.01)
            for book, expected in [("OTHER", None), ("EURUSD", 503)]:
                redis.client.delete(JOURNAL + book)
                await reader.trouble()
                assert statuses(await gateway.call_all()) == [expected] * 3

    with RedisServer(tmp_path) as redis:
        asyncio.run(run())
