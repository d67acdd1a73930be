"""Answers that come from inside a batch of trades."""

import asyncio
import json
import re
import runpy
from pathlib import Path

import pytest

from lastlook_service.books import batches, quick_call
from lastlook_service.books.stores.location import open_store
from lastlook_service.books.stores.store import StoreOptions
from lastlook_service.http.reply import Reply
from tests.books.stores import BOOK, MID
from tests.http.wire import converse, front_of, post, trade
from tests.models import base_table
from tests.servers import write_tables


@pytest.fixture
def served(tmp_path):
    store = open_store(str(tmp_path / "books.db"), StoreOptions(fsync=False))
    return write_tables(tmp_path / "tables", base_table()), store


def test_pipelined_trades_are_answered_in_order_and_each_quote_sees_the_one_before(served):
    quote = post(f"/v1/books/{BOOK}/quote", {"client": "acme", "mid": MID})

    async def run():
        async with front_of(*served) as front:
            sent = (b"".join(trade(f"{c}{n}") + quote for n in range(20)) for c in "abc")
            return await asyncio.gather(*(converse(front, each) for each in sent))

    filled = []
    for received in asyncio.run(run()):
        sequences = [*map(int, re.findall(rb'"sequence":(\d+)', received))]
        assert (len(sequences), sequences) == (40, sorted(sequences))
        filled += sequences[::2]
    assert sorted(filled) == list(range(1, 61))


def test_pipelined_trades_are_each_refused_while_the_store_is_stalled(served, monkeypatch):
    monkeypatch.setattr(batches, "PATIENCE_S", 0.05)
    store = served[1]

    async def run():
        async with front_of(*served) as front:
            append, released = store.append, asyncio.Event()

            async def slow_append(*draft):
                await released.wait()
                return await append(*draft)

            store.append = slow_append
            received = await converse(front, b"".join(map(trade, map(str, range(2000)))))
            released.set()
            return received

    assert re.findall(rb"HTTP/1.1 (\d+)", asyncio.run(run())) == [b"503"] * 2000


def test_a_callback_that_fails_is_reported_and_not_raised_in_the_batch():
    async def run():
        asyncio.get_running_loop().set_exception_handler(lambda _, fault: faults.append(fault))
        (reply := Reply()).add_done_callback(lambda done: json.loads(done.result()))
        reply.set_result("{")

    faults = []
    asyncio.run(run())
    assert [type(fault["exception"]) for fault in faults] == [json.JSONDecodeError]


def test_an_error_that_a_batch_shares_keeps_its_own_traceback():
    def note_depth(reply):
        with pytest.raises(ZeroDivisionError) as caught:
            reply.result()
        depths.append(len(caught.traceback))

    depths = []
    with pytest.raises(ZeroDivisionError) as first:
        _ = 1 / 0
    for _ in range(3):
        (reply := Reply()).add_done_callback(note_depth)
        reply.set_exception(first.value)
    assert depths == [depths[0]] * 3


def test_a_quick_call_compiled_or_not():
    source = Path(quick_call.__file__).with_name("quick_call.py")
    for call in (quick_call.quick_call, runpy.run_path(str(source))["quick_call"]):
        assert call(lambda *a, **k: (a, k), (1, 2, 3), ("y", "x")) == ((1,), {"y": 2, "x": 3})
        with pytest.raises(ValueError, match=r"needs a value|zip"):
            call(dict, (1,), ("x", "y"))
