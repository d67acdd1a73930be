"""Waiting for a book to change, within one server and across servers."""

import asyncio
import random
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest

from lastlook_service.books.stores.store import StoreError
from tests.books.stores import BOOK, RedisServer, control, keeping, stale_trade, trade
from tests.books.test_redis_faults import copy_of, put_back


@asynccontextmanager
async def reader_and_writer(location):
    """Two servers on Redis, or the one that a file allows."""
    async with AsyncExitStack() as stack:
        reader = await stack.enter_async_context(keeping(location))
        shared = reader.store.is_shared
        yield reader, await stack.enter_async_context(keeping(location)) if shared else reader


async def next_view(keeper, policy, state):
    async with asyncio.timeout(30):
        while (view := await keeper.view(policy, ["acme"])).state == state:
            await keeper.changed(view)
    return view


def test_a_waiting_caller_always_ends_on_the_last_state(location, policy):
    rng = random.Random(6)

    async def write(keeper, n):
        await asyncio.sleep(rng.choice([0, 0, 0.001]))
        if rng.random() < 0.3:
            await keeper.control(control(n, widen_bp=float(n)))
        else:
            await keeper.trade(BOOK, rng.choice([trade, stale_trade])(n, size=0.1), policy)

    async def run():
        async with reader_and_writer(location) as (reader, writer):
            state = (await reader.view(policy)).state
            for n in range(1, 60):
                view, _ = await asyncio.gather(next_view(reader, policy, state), write(writer, n))
                latest = await writer.view(policy, ["acme"])
                assert (view.state, view.scores["acme"]) == (latest.state, latest.scores["acme"])
                state = view.state

    asyncio.run(run())


def test_a_change_between_the_reading_and_the_waiting_is_not_missed(location, policy):
    async def run():
        async with reader_and_writer(location) as (reader, writer):
            for n in range(3):
                view = await reader.view(policy)
                await writer.trade(BOOK, trade(n), policy)
                await asyncio.sleep(0.02)
                await asyncio.wait_for(reader.changed(view), 30)

    asyncio.run(run())


def test_a_control_that_ends_wakes_a_caller_and_another_book_does_not(location, policy):
    async def run():
        async with reader_and_writer(location) as (reader, writer):
            await writer.trade(BOOK, trade(1), policy)
            until = datetime.now(UTC) + timedelta(seconds=1)
            await writer.control(control(1, halted=True, until=until))
            view = await reader.view(policy)
            assert view.terms[None, "acme"] == (True, 0)
            readings, read = [], reader.store.read
            reader.store.read = lambda *what: readings.append(what) or read(*what)
            waiting = asyncio.create_task(next_view(reader, policy, view.state))
            for n in range(10):
                await writer.trade("OTHER", trade(n), policy)
            assert (await waiting).terms[None, "acme"] == (False, 0)
            assert len(readings) <= 4

    asyncio.run(run())


def test_a_caller_is_woken_when_redis_goes_back_in_time_or_away(tmp_path, policy):
    async def run():
        async with reader_and_writer(redis.url) as (reader, writer):
            await writer.trade(BOOK, trade(1), policy)
            copy = copy_of(redis)
            await writer.trade(BOOK, trade(2), policy)
            state = (await reader.view(policy)).state
            waiting = asyncio.create_task(next_view(reader, policy, state))
            await asyncio.sleep(0.1)
            put_back(redis, copy)  # as a failover to a replica that was behind would
            view = await waiting
            assert view.sequence == 1

            waiting = asyncio.create_task(next_view(reader, policy, view.state))
            await asyncio.sleep(0.05)
            redis.kill()
            with pytest.raises(StoreError):
                await waiting
            redis.start()
            state = (await reader.view(policy)).state
            waiting = asyncio.create_task(next_view(reader, policy, state))
            await writer.trade(BOOK, trade(3), policy)
            assert (await waiting).inventory == 1

    with RedisServer(tmp_path) as redis:
        asyncio.run(run())
