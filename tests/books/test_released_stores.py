"""A store that an earlier release wrote opens whole, audits, and takes retries and new trades."""

import json
import shutil

import pytest

from lastlook_service.books.stores.location import prepare_store
from tests.books.samples import DATA, FIRST_ORDERS, LATER_ORDERS, restore_redis
from tests.books.stores import BOOK, audit, journal, record, trade


@pytest.mark.parametrize("version", [1])
def test_a_released_store_still_works(location, version, policy, request):
    if location.startswith("redis"):
        dump = json.loads((DATA / f"store-{version}.redis.json").read_text())
        restore_redis(request.getfixturevalue("redis").client, dump)
    else:
        shutil.copy(DATA / f"store-{version}.db", location)

    report, entries = audit(location)[BOOK], journal(location)
    assert (report.sequence, report.inventory) == (9, 4.4)
    assert [(each.client, each.requests, each.fills) for each in report.clients] == [
        ("Zoë", 1, 1),
        ("acme", 7, 2),
    ]
    reasons = {getattr(entry, "reason", None) for entry in entries}
    assert reasons == {None, "size", "stale", "off_market", "inventory_limit", "slippage"}

    prepare_store(location, fsync=False, workers=1)
    *retries, new = record(location, policy, *FIRST_ORDERS, *LATER_ORDERS, trade("new"))
    assert retries == entries
    assert (new.sequence, new.inventory, new.score_before) == (10, 5.4, entries[-1].score)
    assert audit(location)[BOOK].sequence == 10
