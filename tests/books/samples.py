"""The stores in tests/data, one pair for each store format, which every release must still read.

After a change to the current format, `python -m tests.books.samples` writes its pair again. Add
orders for whatever is new, and leave the pairs of released formats alone.
"""

import asyncio
import base64
import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import patch

from lastlook import Policy, Portfolio, solve
from lastlook_service.books.losses import halt_for
from lastlook_service.books.stores.store import FORMAT, JournalHead
from tests.books.stores import (
    CLOCK,
    PASSING_KEYS,
    RedisServer,
    adjustment,
    control,
    desk_table,
    keeping,
    lastlook,
    leaving,
    outside_trade,
    prepare,
    record,
    stale_trade,
    trade,
    trial,
)
from tests.models import MARKET, base_config, base_table

DATA = Path(__file__).parents[1] / "data"
FIRST_ORDERS = [
    trade("filled", price=1.08341),
    trade("improved", "Zoë", "ask", size=0.1),
    stale_trade("rejected"),
    trade("too large", size=3),
    trade("off market", price=1.2),
    adjustment("hedge", 4.5, "past the limit"),
    trade("at the limit"),
]
LATER_ORDERS = [
    trade("decayed", side="ask", quote_age_ms=20.0),
    trade("stale", side="ask", quote_age_ms=900.0),
]


TIERED_ORDERS = [
    stale_trade("fast rejected", tier="fast"),
    trade("firm", "Zoë", "ask", tier="corporate"),
    stale_trade("slow rejected", tier="=slow"),
]

# From format 3 on.
_ASKED_AT = datetime(2026, 3, 2, 14, 30, tzinfo=UTC)
CONTROLLED_ORDERS = [
    control("wider", model="EURUSD", widen_bp=0.5, until=datetime(2999, 1, 1, tzinfo=UTC)),
    control("stop", client="Zoë", halted=True, note="credit"),
    trade("halted", "Zoë"),
    trade("noted", side="ask", markup_bp=1.0, quote_id="q", quote_mid=1.08, request_time=_ASKED_AT),
]
CROSS_ORDER = trade("cross", price=0.8495, mid=0.85)
PORTFOLIO_ORDERS = [adjustment("priced", -1, price=1.08), trade("shared"), stale_trade("refused")]

# From format 4 on. The first list is archived, into ARCHIVE.
ARCHIVE = DATA / "archive-4"
ARCHIVED_BOOK = "USDCHF"
ARCHIVED_ORDERS = [trade("old"), stale_trade("old rejected"), adjustment("gap", 0, mid=1.1)]
_FAR = datetime(2998, 1, 1, tzinfo=UTC)
NEWER_ORDERS = [
    control("timed", client="ACME ", halted=True, for_s=3600.0, if_sequence=0),
    control("beside", client="acme", widen_bp=0.25),
    trade("still halted"),
    control("lift", client="Acme", halted=False, widen_bp=0.0),
    control("scheduled", model="EURUSD", halted=True, widen_bp=2.0, start=_FAR, for_s=60.0),
    control("after a loss", halted=False),
    leaving("left"),
    adjustment("rejoined", 0, mid=1.08),
]
TRIAL_BOOK = "GBPUSD"
# With the seconds after `_ASKED_AT` at which each came, and whether the variant was served.
TRIAL_ORDERS = [
    (0, True, trial("shadow", TRIAL_BOOK, against="outside", shadow=True)),
    (1, True, outside_trade("past the limit", size=4.5, side="ask")),
    (2, True, outside_trade("their reason", reason="credit")),
    (3, True, trial("end", TRIAL_BOOK, stop=True)),
    (4, True, trial("variant", TRIAL_BOOK, against="new", slot_s=10, for_s=76.0)),
    *((at, at < 60, trade(at, market_spread_bp=1.0)) for at in (26, 36, 46, 56, 66, 76)),
    (80, True, trial("price test", TRIAL_BOOK, price_test=0.2, slot_s=10)),
    *((at, True, trade(at, side="ask")) for at in (91, 107, 111, 127)),
    (128, True, trial("end again", TRIAL_BOOK, stop=True)),
    (129, True, trial("to the end", TRIAL_BOOK, price_test=0.1, until=_FAR)),
]


def dump_redis(client):
    """As JSON, which outlasts Redis's own format."""
    readers = {
        b"string": lambda key: base64.b64encode(client.get(key)).decode(),
        b"hash": lambda key: {k.decode(): v.decode() for k, v in client.hgetall(key).items()},
        b"zset": lambda key: {k.decode(): v for k, v in client.zrange(key, 0, -1, withscores=True)},
        b"list": lambda key: client.lrange(key, 0, -1),
        b"stream": lambda key: {
            place.decode(): {k.decode(): v.decode() for k, v in fields.items()}
            for place, fields in client.xrange(key)
        },
    }
    kinds = {key: client.type(key) for key in sorted({*client.keys()} - PASSING_KEYS)}
    return {key.decode(): [kind.decode(), readers[kind](key)] for key, kind in kinds.items()}


def restore_redis(client, dump):
    for key, (kind, content) in dump.items():
        if kind == "string":
            client.set(key, base64.b64decode(content))
        elif kind == "hash":
            client.hset(key, mapping=content)
        elif kind == "zset":
            client.zadd(key, content)
        elif kind == "stream":
            for place, fields in content.items():
                client.xadd(key, fields, place)


async def lose_an_entry(location):
    async with keeping(location) as keeper:
        await halt_for(keeper.store, {"EURGBP": JournalHead(2, "0" * 32)})
        await keeper.replica.catch_up(is_thorough=True)


def main():
    small = {"sizes": (1,), "requests_per_day": 2000, "price_sensitivity": 3, "inventory_limit": 4}
    small |= {"toxicity_bp": 0.1, "toxicity_decay": 0}
    first = Policy(base_table(**small))
    later = Policy(base_table(**small, half_life_s=60, max_quote_age_ms=500))
    archived = Policy(base_table(**small, name=ARCHIVED_BOOK))
    tried = Policy(base_table(**small, name=TRIAL_BOOK))
    larger = tried.table.config.replace(inventory_limit=5, market=MARKET)
    variant = Policy(solve(larger, variant="new"), tried.table.limits)
    shutil.rmtree(ARCHIVE, ignore_errors=True)
    tiered = Policy(desk_table(volatility_range_bp=None))
    currencies = {"EUR": 1.08, "GBP": 1.27}
    keys = {"name": "Sample", "home": "USD", "risk_aversion": 0.002}
    keys["pairs"] = [base_config(**small, name=name) for name in ("EURUSD", "EURGBP")]
    keys["currencies"] = {
        code: {"rate": rate, "volatility_bp": 100, "limit": 8} for code, rate in currencies.items()
    }
    keys["correlation"] = {"EUR": {"GBP": 0.5}}
    pairs = Portfolio(solve({"portfolio": keys})).policies
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as redis:
        prepare(redis.url)
        for location in (Path(folder, "books.db"), redis.url):
            CLOCK.time = _ASKED_AT  # so that both stores have the same archive
            record(location, archived, *ARCHIVED_ORDERS, book=ARCHIVED_BOOK)
            with patch("lastlook_service.books.archive.KEY_LIFE", timedelta(days=10_000)):
                done = lastlook("archive", location, "--before", "2999-01-01", "--out", ARCHIVE)
            assert done.exit_code == 0, done.exception
            with patch("lastlook_service.books.trial_orders.token_hex", lambda _: "5eed" * 8):
                for seconds, is_served, order in TRIAL_ORDERS:
                    CLOCK.time = _ASKED_AT + timedelta(seconds=seconds)
                    record(location, tried, order, book=TRIAL_BOOK, variants=[variant] * is_served)
            CLOCK.time = None
            record(location, first, *FIRST_ORDERS)
            record(location, later, *LATER_ORDERS)
            record(location, tiered, *TIERED_ORDERS)
            record(location, first, *CONTROLLED_ORDERS)
            record(location, pairs["EURGBP"], CROSS_ORDER, book="EURGBP")
            record(location, pairs["EURUSD"], *PORTFOLIO_ORDERS)
            record(location, pairs["EURUSD"], *NEWER_ORDERS[:5])
            asyncio.run(lose_an_entry(location))
            record(location, pairs["EURUSD"], *NEWER_ORDERS[5:])
        DATA.mkdir(exist_ok=True)
        (sample := DATA / f"store-{FORMAT}.db").unlink(missing_ok=True)
        with closing(sqlite3.connect(Path(folder, "books.db"))) as connection:
            connection.execute("VACUUM INTO ?", (str(sample),))
        text = json.dumps(dump_redis(redis.client), indent=1)
        (DATA / f"store-{FORMAT}.redis.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
