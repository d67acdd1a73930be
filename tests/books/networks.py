"""Redis as it is deployed: behind a slow or faulty network, and with replicas and Sentinels."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from redis import RedisError

from tests.books.stores import DURABLE, RedisServer
from tests.servers import wait_for

SERVICE = "books"
QUICK_SYNC = ("--repl-diskless-sync-delay", "0")


class Relay:
    """A way to a Redis on loopback that takes `delay_s` in each direction."""

    def __init__(self, port, delay_s):
        self._port, self._delay_s = port, delay_s
        self._open, self._silent = set(), set()

    def silence(self, direction):
        """From now on, the open connections lose their "requests" or their "replies"."""
        self._silent |= {(task, direction) for task in self._open}

    async def serve(self, from_client, to_client):
        self._open.add(task := asyncio.current_task())
        from_redis, to_redis = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(
            self._carry(from_client, to_redis, (task, "requests")),
            self._carry(from_redis, to_client, (task, "replies")),
        )

    async def _carry(self, source, sink, name):
        with suppress(ConnectionError):
            while data := await source.read(1 << 20):
                await asyncio.sleep(self._delay_s)
                if name not in self._silent:
                    sink.write(data)
        sink.close()


@asynccontextmanager
async def relayed(redis, delay_s=0.0):
    relay = Relay(redis.port, delay_s)
    async with await asyncio.start_server(relay.serve, "127.0.0.1", 0) as server:
        relay.url = f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield relay
        await asyncio.gather(*relay._open)


class Group(ExitStack):
    """A master, its replicas and their Sentinels, set up as docs/redis.md advises, but hastier."""

    def __init__(self, folder, replicas=2, sentinels=3, password=None, down_after_ms=500):
        super().__init__()
        self._folder, self._password = Path(folder), password
        self._counts, self._down_after_ms = (replicas, sentinels), down_after_ms

    def __enter__(self):
        with ExitStack() as stack:
            self._start(stack)
            self.push(stack.pop_all())
        return self

    @property
    def master(self):
        """By the first Sentinel."""
        _, port = self.sentinels[0].client.sentinel_get_master_addr_by_name(SERVICE, True)
        return next(node for node in self.nodes if node.port == port)

    def is_whole(self):
        """Whether every node follows one master, and every Sentinel knows it all."""
        with suppress(RedisError):
            master = self.master
            followers = [
                value
                for value in master.client.info("replication").values()
                if isinstance(value, dict) and value["state"] == "online"
            ]
            return len(followers) == len(self.nodes) - 1 and all(
                self._knows_all(sentinel.client, master.port) for sentinel in self.sentinels
            )
        return False

    def _knows_all(self, sentinel, port):
        state = sentinel.sentinel_master(SERVICE)
        replicas = sentinel.sentinel_slaves(SERVICE)
        return (
            (state["port"], state["flags"]) == (port, "master")
            and state["num-other-sentinels"] == len(self.sentinels) - 1
            and [each["flags"] for each in replicas] == ["slave"] * (len(self.nodes) - 1)
            and all(each["master-port"] == port for each in replicas)
        )

    def _start(self, stack):
        (replicas, sentinels), password = self._counts, self._password

        def start(name, *options, config):
            server = RedisServer(self._folder / name, *options, password=password, config=config)
            return stack.enter_context(server)

        login = f"masterauth {password}\n" if password else ""
        first = start("0", *DURABLE, *QUICK_SYNC, config=login)
        follow = f"{login}replicaof 127.0.0.1 {first.port}\n"
        self.nodes = [first]
        self.nodes += (
            start(f"{n + 1}", *DURABLE, *QUICK_SYNC, config=follow) for n in range(replicas)
        )
        wait_for(lambda: first.client.info()["connected_slaves"] == replicas, "the replicas")
        watch = (
            f"sentinel monitor {SERVICE} 127.0.0.1 {first.port} {sentinels // 2 + 1}\n"
            f"sentinel down-after-milliseconds {SERVICE} {self._down_after_ms}\n"
            f"sentinel failover-timeout {SERVICE} 3000\n"
        ) + (f"sentinel auth-pass {SERVICE} {password}\n" if password else "")
        self.sentinels = [start(f"s{n}", "--sentinel", config=watch) for n in range(sentinels)]
        hosts = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in self.sentinels)
        self.url = f"redis+sentinel://{f':{password}@' if password else ''}{hosts}/{SERVICE}"
        wait_for(self.is_whole, "the Sentinels to find everyone")
