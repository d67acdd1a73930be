from datetime import UTC, datetime

import pytest

from lastlook import Policy
from tests.books.stores import CLOCK, RedisServer, desk_table, free_port
from tests.models import base_table
from tests.servers import wait_for


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def redis(shared_redis):
    """An empty Redis, which the test must leave running."""
    shared_redis.client.flushall()
    return shared_redis


@pytest.fixture(scope="session")
def cluster(tmp_path_factory, shared_redis):
    """A node of a Redis Cluster that holds every slot."""
    if not shared_redis.client.config_get("cluster-port"):
        pytest.skip("before Redis 7, a cluster's own port cannot be chosen")
    options = ("--cluster-enabled", "yes", "--cluster-port", str(free_port()))
    options += ("--cluster-require-full-coverage", "no")
    with RedisServer(tmp_path_factory.mktemp("cluster"), *options) as node:
        node.client.execute_command("CLUSTER", "ADDSLOTS", *range(16384))
        wait_for(lambda: b"cluster_state:ok" in node.client.execute_command("CLUSTER", "INFO"))
        yield node


@pytest.fixture(params=["sqlite", "redis"])
def location(request, tmp_path):
    """An empty store of each kind."""
    if request.param == "redis":
        return request.getfixturevalue("redis").url
    return str(tmp_path / "books.db")


@pytest.fixture(scope="session")
def policy():
    return Policy(base_table(inventory_limit=40))


@pytest.fixture(scope="session")
def decaying():
    return Policy(base_table(inventory_limit=20, half_life_s=1800))


@pytest.fixture(scope="session")
def desk():
    return Policy(desk_table())


@pytest.fixture
def clock():
    """Stops the clock of the keepers that `keeping` makes. A test moves it by setting `time`."""
    CLOCK.time = datetime(2030, 1, 1, tzinfo=UTC)
    yield CLOCK
    CLOCK.time = None


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """A loaded machine must not look like a slow store to the tests that keep books in process."""
    monkeypatch.setattr("lastlook_service.books.batches.PATIENCE_S", 60)
    monkeypatch.setattr("lastlook_service.books.stores.redis_store.TIMEOUT_S", 60)
    monkeypatch.setattr("lastlook_service.books.stores.redis_store._BLOCK_MS", 100)
    monkeypatch.setattr("lastlook_service.books.watch.MAX_SILENCE_S", 60)
