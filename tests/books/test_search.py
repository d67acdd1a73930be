"""Finding entries by client, id and time, on both stores."""

import asyncio
import csv
import io
import random
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from lastlook import RequestError
from lastlook_service.books import search
from lastlook_service.books.export import write_journals
from lastlook_service.books.search import EntryFilter, Index
from lastlook_service.books.stores.location import reading
from tests.books.stores import BOOK, adjustment, keeping, lastlook, record, submit, trade

CLIENTS = ["acme", 'a"b', "Zoë", "7"]


async def found(keeper, wanted, after=0):
    state = keeper.replica.state
    index = Index(state.head(BOOK).sequence, state.scores[BOOK], partial(keeper.replica.find, BOOK))
    return [e async for e in search.entries(keeper.store, BOOK, index.last, wanted, after, index)]


async def exported_sequences(store, wanted):
    await write_journals(store, file := io.StringIO(), wanted)
    return [int(row["sequence"]) for row in csv.DictReader(io.StringIO(file.getvalue()))]


def test_filters_give_what_a_scan_by_hand_does(location, policy, clock):
    rng, start = random.Random(7), clock.time

    async def run():
        async with keeping(location) as keeper, reading(location) as beside:
            entries = []
            for n in range(12):
                clock.time += timedelta(seconds=rng.choice([0, 1]))
                orders = [
                    adjustment(n, 0.1, "acme"),
                    *(trade(n, c) for c in rng.sample(CLIENTS, 2)),
                ]
                entries += await asyncio.gather(*(submit(keeper, o, policy) for o in orders))
                if n == 4:  # so that some keys are in the store's index, and some are not
                    await keeper.replica.save(if_due=False)
            for _ in range(60):
                client, id_ = rng.choice([None, *CLIENTS]), rng.choice([None, None, "7", "3", "x"])
                first, end = (rng.choice([None, start + timedelta(seconds=s)]) for s in (2, 5))
                after = rng.choice([0, 10])
                expected = [
                    entry
                    for entry in entries[after:]
                    if (not client or getattr(entry, "client", "") == client)
                    and (not id_ or entry.request_id == id_)
                    and (first or start) <= entry.time < (end or clock.time + timedelta(1))
                ]
                wanted = EntryFilter(client, id_, first, end)
                assert await found(keeper, wanted, after) == expected
                sequences = [n for n in await exported_sequences(beside, wanted) if n > after]
                assert sequences == [entry.sequence for entry in expected]

    asyncio.run(run())


@pytest.mark.parametrize("client", ["c1", None])
def test_a_request_is_found_without_reading_the_journal(location, policy, client):
    async def run():
        async with keeping(location) as keeper:
            orders = (trade(n, f"c{n % 3}", size=0.01) for n in range(300))
            entries = await asyncio.gather(*(submit(keeper, order, policy) for order in orders))
            asked, lines = [], keeper.store.lines
            keeper.store.lines = lambda *page: asked.append(page) or lines(*page)
            assert await found(keeper, EntryFilter(client, "100")) == [entries[100]]
            assert [limit for *_, limit in asked] == [1] * 3  # it, and those that vouch for it

    asyncio.run(run())


@pytest.mark.parametrize(
    "text",
    [
        "2030-01-02",
        "2030-01-02T00:00:00Z",
        "2030-01-02 00:00",
        "2030-01-02t01:00:00.0 01:00",
        "2030-01-02 01:00:00 01",
    ],
)
def test_a_time_is_read_as_people_write_it(text):
    assert EntryFilter.parse(None, None, text, None).start == datetime(2030, 1, 2, tzinfo=UTC)


@pytest.mark.parametrize(("start", "end"), [(None, "02/01/2030"), ("2030-01-02", "2030-01-01")])
def test_an_unclear_or_backward_period_is_refused(start, end):
    with pytest.raises(RequestError, match=r"^to"):
        EntryFilter.parse(None, None, start, end)


def test_export_takes_the_filters_and_shows_the_callers_keys(tmp_path, policy, clock):
    def exported(*flags):
        return list(csv.DictReader(io.StringIO(lastlook("export", store, *flags).stdout)))

    store = tmp_path / "books.db"
    keys = {"quote_id": "=q1", "quote_mid": 1.0834, "request_time": clock.time}
    plain, noted = record(store, policy, trade(1), trade(1, "bee", **keys))
    clock.time += timedelta(days=1)
    record(store, policy, trade(2))
    assert (plain.accepted, noted.accepted) == (True, True)
    for flags, sequences in [
        (["--client", "acme"], "13"),
        (["--request-id", "1"], "12"),
        (["--from", "2030-01-02"], "3"),
        (["--to", "2030-01-02", "--client", "acme"], "1"),
    ]:
        assert "".join(row["sequence"] for row in exported(*flags)) == sequences
    (row,) = exported("--client", "bee")
    assert [row[key] for key in keys] == ["'=q1", "1.0834", "2030-01-01T00:00:00.000000+00:00"]
    policy.table.save(tmp_path / "table.npz")
    assert "is a table" in str(
        lastlook("export", tmp_path / "table.npz", "--client", "a").exception
    )
