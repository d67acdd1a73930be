"""Waiting for a book to change, within one server and across servers."""

import asyncio
import random
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta

import pytest

from lastlook_service.books.stores.store import StoreError
from tests.books.stores import BOOK, RedisServer, control, keeping, stale_trade, trade


@asynccontextmanager
async def reader_and_writer(location):
    """Two servers on Redis, or the one that a file allows."""
    async with AsyncExitStack() as stack:
        reader = await stack.enter_async_context(keeping(location))
        shared = reader.store.is_shared
        yield reader, await stack.enter_async_context(keeping(location)) if shared else reader


async def token(keeper, policy):
    return (await keeper.fresh(policy)).token()


async def next_view(keeper, policy, after):
    async with asyncio.timeout(30):
        view = await keeper.fresh(policy)
        while view.token() == after:
            await keeper.changed(view)
            view = keeper.view(policy)
    return view


def test_a_waiting_caller_always_ends_on_the_last_state(location, policy):
    rng = random.Random(6)

    async def write(keeper, n):
        await asyncio.sleep(rng.choice([0, 0, 0.001]))
        if rng.random() < 0.3:
            await keeper.control(control(n, widen_bp=float(n)))
        else:
            await keeper.submit(BOOK, rng.choice([trade, stale_trade])(n, size=0.1), policy)

    async def run():
        async with reader_and_writer(location) as (reader, writer):
            state = await token(reader, policy)
            for n in range(1, 60):
                view, _ = await asyncio.gather(next_view(reader, policy, state), write(writer, n))
                latest = await writer.fresh(policy)
                assert (view.token(), view.scores) == (latest.token(), latest.scores)
                state = view.token()

    asyncio.run(run())


def test_a_change_that_a_server_has_not_read_yet_wakes_a_new_caller(redis, policy):
    async def run():
        async with reader_and_writer(redis.url) as (reader, writer):
            await writer.submit(BOOK, trade("first"), policy)
            for n in range(3):
                view = await reader.fresh(policy)
                await writer.submit(BOOK, trade(n), policy)
                await asyncio.wait_for(reader.changed(view), 30)
                assert reader.view(policy).head.sequence == n + 2

    asyncio.run(run())


def test_without_the_right_to_block_a_waiting_caller_polls(redis, policy):
    redis.client.acl_setuser("desk", True, nopass=True, keys=["*"], commands=["+@all", "-xread"])

    async def run():
        async with reader_and_writer(redis.url.replace("//", "//desk:x@")) as (reader, writer):
            waiting = asyncio.create_task(next_view(reader, policy, await token(reader, policy)))
            await asyncio.sleep(0.02)
            await writer.submit(BOOK, trade(1), policy)
            return (await waiting).head.inventory

    assert asyncio.run(run()) == 1


def test_a_control_that_ends_wakes_a_caller_and_another_book_does_not(location, policy, clock):
    async def run():
        async with reader_and_writer(location) as (reader, writer):
            await writer.submit(BOOK, trade(1), policy)
            until = clock.time + timedelta(seconds=0.2)
            await writer.control(control(1, halted=True, until=until))
            view = await reader.fresh(policy)
            assert view.effects[None, "acme"] == (True, 0)
            woken = reader.replica.changes.wait(frozenset([BOOK]))
            for n in range(10):
                await writer.submit("OTHER", trade(n), policy)
            await reader.refresh()
            ended, clock.time = reader.changed(view), until
            await asyncio.wait_for(ended, 30)
            assert (reader.view(policy).effects[None, "acme"], woken.done()) == ((False, 0), False)

    asyncio.run(run())


def test_a_caller_is_woken_when_redis_goes_back_in_time_or_away(tmp_path, policy):
    async def run():
        async with reader_and_writer(redis.url) as (reader, writer):
            await writer.submit(BOOK, trade(1), policy)
            copy = redis.copy()
            await writer.submit(BOOK, trade(2), policy)
            state = await token(reader, policy)
            waiting = asyncio.create_task(next_view(reader, policy, state))
            await asyncio.sleep(0.1)
            redis.put_back(copy)  # as a failover to a replica that was behind would
            view = await waiting
            assert view.head.sequence == 1

            waiting = asyncio.create_task(next_view(reader, policy, view.token()))
            await asyncio.sleep(0.05)
            redis.kill()
            with pytest.raises(StoreError):
                await waiting
            redis.start()
            state = await token(reader, policy)
            waiting = asyncio.create_task(next_view(reader, policy, state))
            await writer.submit(BOOK, trade(3), policy)
            assert (await waiting).head.sequence == 1

    with RedisServer(tmp_path) as redis:
        asyncio.run(run())
