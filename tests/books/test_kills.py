"""SIGKILL under concurrent trades and retries. LASTLOOK_KILLS=20 makes it a long test."""

import http.client
import json
import os
import random
import shutil
import signal
import socket
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from decimal import Decimal
from functools import partial
from threading import Event

import msgspec
import pytest

from lastlook_service.books.journal import Trade
from lastlook_service.books.stores.redis_scripts import DERIVED, HEADS
from tests.books.networks import Group
from tests.books.stores import BOOK, DURABLE, MID, RedisServer, audit, journal, wider_variant
from tests.models import base_table
from tests.servers import PATIENCE_S, serving, wait_for, write_tables

KILLS = int(os.environ.get("LASTLOOK_KILLS", "0"))
CALLERS = 8
LIMIT = 20
SLOTS = 4  # of a second each, in which a trial must see trades


class Node:
    """A server on a socket of its own, which is where it comes back after a kill."""

    def __init__(self, tables, store, path, *options):
        self.path = path
        self._command = (tables, "--store", store, "--uds", path, *options)
        self._stack = ExitStack()

    def start(self):
        self.server = self._stack.enter_context(serving(*self._command))

    def kill(self):
        self.server.stop(signal.SIGKILL)
        self.check_log()
        self.close()

    def check_log(self):
        assert not self.server.events("request failed") + self.server.events("store lost entries")

    def close(self):
        self._stack.close()


class Connection(http.client.HTTPConnection):
    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(PATIENCE_S)
        self.sock.connect(self.path)


class Caller:
    """Sends each request until it is answered, and now and then an old one again."""

    def __init__(self, number, nodes, in_trial):
        self.rng = random.Random(number)
        self.number, self.in_trial = number, in_trial
        self.answered, self.seconds = [], set()  # in which it got a new answer
        self.in_doubt = 0  # requests that were sent, and at first got a 503 or no answer
        self.connections = [Connection("localhost") for _ in nodes]
        for connection, node in zip(self.connections, nodes, strict=True):
            connection.path = node.path

    def run(self, stop):
        with ExitStack() as stack:
            for connection in self.connections:
                stack.enter_context(closing(connection))
            while not stop.is_set():
                if self.answered and self.rng.random() < 0.1:
                    route, body, first = self.rng.choice(self.answered)
                    assert self.send(route, body) == first
                else:
                    route, body = self.new_request()
                    self.answered.append((route, body, self.send(route, body)))
                    self.seconds.add(int(time.time()))

    def new_request(self):
        rng, body = self.rng, {"request_id": f"{self.number}-{len(self.answered)}"}
        if rng.random() < 0.05:
            return "adjustments", body | {"quantity": rng.choice([-2.5, -0.1, 0.1, 1.3])}
        side = rng.choice(["bid", "bid", "ask"])  # leans on the limit
        ticks = rng.randint(-10, 40) * (-1 if side == "bid" else 1)
        if self.in_trial and rng.random() < 0.2:  # on a quote from before a switch
            body["arm"] = rng.choice(["main", "new"])
        return "trades", body | {
            "client": f"client {rng.randrange(5)}",
            "side": side,
            "size": rng.choice([0.1, 1, 2, 5]),
            "price": round(MID + ticks * 1e-5, 5),
        }

    def send(self, route, body):
        deadline, is_in_doubt = time.monotonic() + PATIENCE_S, False
        while time.monotonic() < deadline:
            connection, was_sent = self.rng.choice(self.connections), False
            mid = {"mid": MID + self.rng.uniform(-1e-4, 1e-4)} if route == "trades" else {}
            try:
                headers = {"Content-Type": "application/json"}
                content = json.dumps(body | mid).encode()
                connection.request("POST", f"/v1/books/{BOOK}/{route}", content, headers)
                was_sent = True
                response = connection.getresponse()
                answer = json.loads(response.read())
                if response.status == 200:
                    self.in_doubt += is_in_doubt
                    return answer
                assert response.status == 503, answer
                is_in_doubt = True
            except (OSError, http.client.HTTPException):
                connection.close()
                is_in_doubt |= was_sent
            time.sleep(0.02)
        raise TimeoutError(f"no answer to {body}")


def restart(*victims):
    for victim in victims:
        victim.kill()
    for victim in victims:
        victim.start()


def one_file(stack, folder, start_nodes):
    (node,) = start_nodes(store := str(folder / "books.db"), 1)
    return store, [partial(restart, node)] * 2


def one_redis(stack, folder, start_nodes):
    redis = stack.enter_context(RedisServer(folder, *DURABLE))
    one, two = start_nodes(redis.url, 2)
    restarts = [partial(restart, *victims) for victims in ([redis], [one], [redis, two])]
    return redis.url, [*restarts, lambda: redis.client.delete(HEADS, DERIVED)]


def sentinels(stack, folder, start_nodes):
    def fail_over():
        """The old master comes back with an empty disk, so only what its replicas had is kept."""
        wait_for(group.is_whole, "the group to be whole")
        (old := group.master).kill()
        wait_for(lambda: group.master is not old, "a new master")
        shutil.rmtree(old.folder / "appendonlydir")
        old.config.write_text(f"replicaof 127.0.0.1 {group.master.port}\n")
        old.start()

    group = stack.enter_context(Group(folder))
    start_nodes(group.url, 2)
    return group.url, [fail_over]


def check_arms(entries, started, versions):
    """Whichever server decided it, a trade that named no arm has that of its slot."""
    arms = defaultdict(set)
    for entry in (each for each in entries if isinstance(each, Trade)):
        assert (entry.trial, entry.version) == (started["sequence"], versions[entry.arm])
        if not entry.out_of_turn:
            arms[int((entry.clock_time or entry.time).timestamp())].add(entry.arm)
    assert len(arms) >= SLOTS
    assert all(len(own) == 1 and own != arms.get(slot ^ 1) for slot, own in arms.items())


@pytest.mark.parametrize(
    ("setup", "in_trial"), [(one_file, False), (one_redis, True), (sentinels, False)]
)
def test_no_kill_loses_or_repeats_a_decision(setup, in_trial, tmp_path):
    main, variant = base_table(inventory_limit=LIMIT, half_life_s=5), wider_variant()
    tables = write_tables(tmp_path / "tables", main, variant)  # the variant's limit is larger
    rng, stop, nodes = random.Random(0), Event(), []

    def start_nodes(store, count, *options):
        nodes.extend(Node(tables, store, f"{sockets}/{n}", *options) for n in range(count))
        for node in nodes:
            stack.enter_context(closing(node)).start()
        return nodes

    with ExitStack() as stack:
        sockets = stack.enter_context(tempfile.TemporaryDirectory())  # their names must be short
        store, faults = setup(stack, tmp_path, start_nodes)
        kills = KILLS or len(faults)
        if in_trial:
            keys = {"request_id": "t", "model": BOOK, "against": "new", "slot_s": 1, "for_s": 3600}
            started = nodes[0].server.client.post("/v1/trials", json=keys).json()
        callers = [Caller(number, nodes, in_trial) for number in range(CALLERS)]
        threads = stack.enter_context(ThreadPoolExecutor(CALLERS))
        stack.callback(stop.set)
        running = [threads.submit(caller.run, stop) for caller in callers]

        def let_them_trade():
            goal = sum(len(c.answered) for c in callers) + rng.randint(20, 600)
            wait_for(
                lambda: (
                    any(r.done() for r in running) or sum(len(c.answered) for c in callers) > goal
                )
            )

        for kill in range(kills):
            let_them_trade()
            faults[kill % len(faults)]()
        let_them_trade()
        while in_trial and len(set().union(*(caller.seconds for caller in callers))) < SLOTS + 2:
            let_them_trade()
        stop.set()
        for caller in running:
            caller.result()
        for node in nodes:
            node.check_log()
        entries, report = journal(store), audit(store)[BOOK]

    answered = [each for caller in callers for each in caller.answered]
    assert sorted(answer["sequence"] for *_, answer in answered) == list(range(1, len(entries) + 1))
    for _, body, answer in answered:
        assert (body | answer).items() <= msgspec.to_builtins(
            entries[answer["sequence"] - 1]
        ).items()

    inventory = Decimal()
    for entry in entries:
        if not isinstance(entry, Trade):
            inventory += Decimal(repr(entry.quantity))
        elif entry.accepted:
            sign = 1 if entry.side == "bid" else -1
            inventory += sign * Decimal(repr(entry.size))
            assert sign * inventory <= LIMIT
        assert entry.inventory == float(inventory)
    assert (report.sequence, report.inventory) == (len(entries), float(inventory))

    if in_trial:
        check_arms(entries, started, {"main": main.version, "new": variant.version})
    outcomes = Counter(getattr(entry, "reason", "adjustment") or "fill" for entry in entries)
    in_doubt = sum(caller.in_doubt for caller in callers)
    assert {"fill", "slippage", "adjustment"} <= outcomes.keys()
    assert in_doubt > 0
    print(f"\n{kills} kills, {in_doubt} requests cut off, {len(entries)} entries: {outcomes}")
