"""A real Redis on a free loopback port, and books without HTTP, for tests and benchmarks."""

import asyncio
import shutil
import socket
import subprocess
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pytest
import redis
from click.testing import CliRunner
from msgspec.structs import replace
from redis.backoff import NoBackoff
from redis.retry import Retry

from lastlook import solve
from lastlook.cli import cli
from lastlook_service.books import audit as auditing
from lastlook_service.books.archive_files import WithArchives
from lastlook_service.books.bodies import (
    AdjustmentRequest,
    ControlRequest,
    Decided,
    TradeRequest,
    TrialRequest,
)
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.keeper import Keeper
from lastlook_service.books.search import entries
from lastlook_service.books.stores.location import open_store, prepare_store, reading
from lastlook_service.books.stores.redis_scripts import SPARE, TURNS
from lastlook_service.books.stores.store import NO_HEAD, StoreOptions
from tests.models import base_config
from tests.servers import wait_for

DURABLE = ("--appendonly", "yes", "--appendfsync", "always")
MID = 1.08345
BOOK = "EURUSD"
HASTY = ("--no-fsync", "--unsafe-store")  # for the tests that are not about what survives
PASSING_KEYS = {TURNS.encode(), SPARE.encode()}


class Clock:
    """The real time, unless a test has set `time`."""

    time = None

    def __call__(self):
        return self.time or datetime.now(UTC)


CLOCK = Clock()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class RedisServer:
    """It keeps its port and its folder, so that it can be killed and started again."""

    def __init__(self, folder, *options, password=None, config=""):
        """`config` is the text of a file that Redis or a Sentinel may rewrite."""
        if not shutil.which("redis-server"):
            pytest.skip("this needs redis-server: `apt install redis-server`")
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis(
            "127.0.0.1", self.port, password=password, retry=Retry(NoBackoff(), 0), protocol=2
        )
        self.folder, self.config = Path(folder), Path(folder, "redis.conf")
        self.config.write_text(config)
        self._command = [
            *("redis-server", str(self.config), "--bind", "127.0.0.1", "--port", str(self.port)),
            *("--dir", str(folder), *(() if "--sentinel" in options else ("--save", "")), *options),
            *(("--requirepass", password) if password else ()),
        ]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.client.close()
        self.kill()

    def start(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        wait_for(self._answers, "Redis to start")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def copy(self):
        return {key: self.client.dump(key) for key in {*self.client.scan_iter()} - PASSING_KEYS}

    def put_back(self, copy):
        """As a failover to a replica that was behind would."""
        with self.client.pipeline() as at_once:
            at_once.flushdb()
            for key, content in copy.items():
                at_once.restore(key, 0, content)
            at_once.execute()

    def _answers(self):
        assert self.process.poll() is None, "redis-server exited"
        with suppress(redis.ConnectionError):
            return self.client.ping()
        return False


@cache
def desk_table(name=BOOK, **changes):
    """Three tiers, each with its own rule for the score, that hedge and have a volatility axis."""
    tiers = {
        "corporate": {"protocol": "firm"},
        "fast": {"reputation": {"smoothing": 0.05}, "ladder": {"toxicity_bp": 0.3}},
        "=slow": {"reputation": {"smoothing": 0.02, "half_life_s": 1800}},
    }
    ladder = {"sizes": [1], "requests_per_day": 700, "price_sensitivity": 3, "latency_ms": 1000}
    keys = {"name": name, "tick": 1e-5, "protocol": "symmetric", "volatility_bp": 100}
    keys |= {"risk_aversion": 0.003, "inventory_limit": 6, "ladder": ladder, "tiers": tiers}
    keys["max_slippage_bp"] = 50
    keys |= {"hedging": {"cost_bp": 0.1, "temporary_impact_bp": 0.0144}}
    return solve({**keys, "volatility_range_bp": (90, 100), **changes})


@cache
def wider_variant():
    """The variant "new" of the `policy` fixture's table."""
    config = base_config(inventory_limit=40)
    wider = [0.7 * each for each in config.ladder.price_sensitivity]
    return solve(config.replace(price_sensitivity=wider), variant="new")


def trade(request_id, client="acme", side="bid", size=1.0, price=None, mid=MID, **options):
    """By default at a price that any of the tests' tables fills."""
    price = price or (1.0825 if side == "bid" else 1.0844)
    order = {"side": side, "size": float(size), "price": price, "mid": mid}
    return TradeRequest(client=client, request_id=str(request_id), **order, **options)


def stale_trade(request_id, client="acme", **options):
    """One that is rejected for slippage."""
    return trade(request_id, client, price=1.0844, **options)


def adjustment(request_id, quantity, note="", price=None, **keys):
    return AdjustmentRequest(str(request_id), float(quantity), note, price, **keys)


def leaving(request_id="leave"):
    return adjustment(request_id, 0, leave_portfolio=True)


def control(request_id, **keys):
    return ControlRequest(str(request_id), **keys)


def trial(request_id, model=BOOK, **keys):
    lasts = {} if keys.keys() & {"stop", "until"} else {"for_s": 86_400.0}
    return TrialRequest(str(request_id), model, **lasts | keys)


def outside_trade(request_id, *arguments, reason=None, **keys):
    """Filled at its price by the desk's own pricer, unless there is a reason."""
    order = trade(request_id, *arguments, **keys)
    return replace(order, decided=Decided(not reason, None if reason else order.price, reason))


class Books(Keeper):
    """A keeper with the few steps that its routes add."""

    def control(self, order):
        return self.submit(CONTROLS_BOOK, order)

    async def fresh(self, policy):
        await self.refresh()
        return self.view(policy)

    async def controls_in_force(self):
        return (await self.refresh()).controls.listed(self.clock())[0]


def prepare(location, tables=(), replicas=None, is_unsafe=True):
    """As a server does before it starts. Most tests' Redis keeps nothing on disk, for speed."""
    return prepare_store(location, StoreOptions(False, replicas, is_unsafe), tables=tables)


@asynccontextmanager
async def keeping(location, fsync=False, replicas=0, served=(), on_trade=lambda *_: None):
    variants = {}
    for each in served:
        if name := each.table.variant:
            variants.setdefault(each.name, {})[name] = each
    store = open_store(str(location), StoreOptions(fsync, replicas))
    async with Books(store, on_trade, lambda: None, lambda: served, variants, CLOCK) as keeper:
        yield keeper


def submit(keeper, order, policy, book=BOOK):
    if isinstance(order, ControlRequest):
        return keeper.control(order)
    if isinstance(order, TrialRequest):
        return keeper.submit(CONTROLS_BOOK, order, policy)
    if isinstance(order, TradeRequest) and policy and order.volatility_bp is None:
        order = replace(order, volatility_bp=policy.table.config.usual_market.get("volatility_bp"))
    return keeper.submit(book, order, policy)


def record(location, policy, *orders, book=BOOK, variants=()):
    """Open the store, send the orders one by one, close it, and return their entries."""

    async def run():
        async with keeping(location, served=[policy, *variants] if policy else []) as keeper:
            return [await submit(keeper, order, policy, book) for order in orders]

    return asyncio.run(run())


def record_unchecked(location, policy, *adjustments, book=BOOK):
    """As in a store from before the guards."""
    with patch("lastlook_service.books.keeper.check_adjustment"):
        return record(location, policy, *adjustments, book=book)


def lastlook(*words):
    """Run a command in this process. A user's error is the result's `exception`."""
    return CliRunner().invoke(cli, [str(word) for word in words])


def audit(location, *archives):
    async def run():
        async with reading(str(location)) as store:
            reports = auditing.audit(WithArchives(store, archives), bool(archives))
            return {each.book: each async for each in reports if each.book != CONTROLS_BOOK}

    return asyncio.run(run())


def journal(location, book=BOOK):
    async def run():
        async with reading(str(location)) as store:
            last = (await store.heads()).get(book, NO_HEAD).sequence
            return [entry async for entry in entries(store, book, last)]

    return asyncio.run(run())
