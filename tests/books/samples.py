"""The stores in tests/data, one pair for each store format, which every release must still read.

`python -m tests.books.samples` writes the pair of the current format. Leave released ones alone.
"""

import base64
import json
import shutil
import tempfile
from pathlib import Path

from lastlook import Policy
from lastlook_service.books.journal import FORMATS
from lastlook_service.books.stores.location import prepare_store
from tests.books.stores import RedisServer, adjustment, desk_table, record, stale_trade, trade
from tests.models import base_table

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


def dump_redis(client):
    """As JSON, which outlasts Redis's own format."""
    readers = {
        b"string": lambda key: base64.b64encode(client.get(key)).decode(),
        b"hash": lambda key: {k.decode(): v.decode() for k, v in client.hgetall(key).items()},
        b"zset": lambda key: {k.decode(): v for k, v in client.zrange(key, 0, -1, withscores=True)},
        b"stream": lambda key: {
            place.decode(): {k.decode(): v.decode() for k, v in fields.items()}
            for place, fields in client.xrange(key)
        },
    }
    kinds = {key: client.type(key) for key in sorted(client.keys())}
    return {key.decode(): [kind.decode(), readers[kind](key)] for key, kind in kinds.items()}


def restore_redis(client, dump):
    for key, (kind, content) in dump.items():
        if kind == "string":
            client.set(key, base64.b64decode(content))
        elif kind == "hash":
            client.hset(key, mapping=content)
        elif kind == "zset":
            client.zadd(key, content)
        else:
            for place, fields in content.items():
                client.xadd(key, fields, place)


def main():
    small = {"sizes": (1,), "requests_per_day": 2000, "price_sensitivity": 3, "inventory_limit": 4}
    small |= {"toxicity_bp": 0.1, "toxicity_decay": 0}
    first = Policy(base_table(**small))
    later = Policy(base_table(**small, half_life_s=60, max_quote_age_ms=500))
    tiered = Policy(desk_table(volatility_range_bp=None))
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as redis:
        prepare_store(redis.url, fsync=False, workers=1)
        for location in (Path(folder, "books.db"), redis.url):
            record(location, first, *FIRST_ORDERS)
            record(location, later, *LATER_ORDERS)
            record(location, tiered, *TIERED_ORDERS)
        DATA.mkdir(exist_ok=True)
        shutil.copy(Path(folder, "books.db"), DATA / f"store-{FORMATS[-1]}.db")
        text = json.dumps(dump_redis(redis.client), indent=1)
        (DATA / f"store-{FORMATS[-1]}.redis.json").write_text(text + "\n")


if __name__ == "__main__":
    main()
