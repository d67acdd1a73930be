"""SIGKILL under concurrent trades and retries. LASTLOOK_KILLS=200 makes it a long test."""

import http.client
import json
import os
import random
import signal
import socket
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from decimal import Decimal
from threading import Event

import msgspec
import pytest

from lastlook_service.books.journal import Trade
from tests.books.stores import BOOK, DURABLE, MID, RedisServer, audit, journal
from tests.models import base_table
from tests.servers import PATIENCE_S, serving, wait_for, write_tables

KILLS = int(os.environ.get("LASTLOOK_KILLS", "3"))
CALLERS = 8
LIMIT = 20


class Node:
    """A server on a socket of its own, which is where it comes back after a kill."""

    def __init__(self, tables, store, path):
        self.path = path
        self._command = (tables, "--store", store, "--uds", path)
        self._stack = ExitStack()

    def start(self):
        self.server = self._stack.enter_context(serving(*self._command))

    def kill(self):
        self.server.stop(signal.SIGKILL)
        failures = self.server.events("request failed") + self.server.events("store lost entries")
        self.close()
        assert not failures

    def close(self):
        self._stack.close()


class Connection(http.client.HTTPConnection):
    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(PATIENCE_S)
        self.sock.connect(self.path)


class Caller:
    """Sends each request until it is answered, and now and then an old one again."""

    def __init__(self, number, nodes):
        self.rng = random.Random(number)
        self.number = number
        self.answered = []
        self.in_doubt = 0  # requests that were sent, and whose answer never came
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

    def new_request(self):
        rng, body = self.rng, {"request_id": f"{self.number}-{len(self.answered)}"}
        if rng.random() < 0.05:
            return "adjustments", body | {"quantity": rng.choice([-2.5, -0.1, 0.1, 1.3])}
        side = rng.choice(["bid", "bid", "ask"])  # leans on the limit
        ticks = rng.randint(-10, 40) * (-1 if side == "bid" else 1)
        return "trades", body | {
            "client": f"client {rng.randrange(5)}",
            "side": side,
            "size": rng.choice([0.1, 1, 2, 5]),
            "price": round(MID + ticks * 1e-5, 5),
        }

    def send(self, route, body):
        deadline = time.monotonic() + PATIENCE_S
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
                    return answer
                assert response.status == 503, answer
            except (OSError, http.client.HTTPException):
                connection.close()
                self.in_doubt += was_sent
            time.sleep(0.02)
        raise TimeoutError(f"no answer to {body}")


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_no_kill_loses_or_repeats_a_decision(kind, tmp_path):
    tables = write_tables(tmp_path / "tables", base_table(inventory_limit=LIMIT, half_life_s=5))
    rng, stop = random.Random(0), Event()
    with ExitStack() as stack:
        sockets = stack.enter_context(
            tempfile.TemporaryDirectory()
        )  # short, as their names must be
        redis = stack.enter_context(RedisServer(tmp_path, *DURABLE)) if kind == "redis" else None
        store = redis.url if redis else str(tmp_path / "books.db")
        nodes = [Node(tables, store, f"{sockets}/{n}") for n in range(2 if redis else 1)]
        for node in nodes:
            stack.enter_context(closing(node)).start()
        rounds = [[redis], [nodes[0]], [redis, nodes[1]]] if redis else [nodes]

        callers = [Caller(number, nodes) for number in range(CALLERS)]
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

        for kill in range(KILLS):
            let_them_trade()
            for victim in rounds[kill % len(rounds)]:
                victim.kill()
            for victim in rounds[kill % len(rounds)]:
                victim.start()
        let_them_trade()
        stop.set()
        for caller in running:
            caller.result()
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

    outcomes = Counter(getattr(entry, "reason", "adjustment") or "fill" for entry in entries)
    in_doubt = sum(caller.in_doubt for caller in callers)
    assert {"fill", "slippage", "adjustment"} <= outcomes.keys()
    assert in_doubt > 0
    print(
        f"\n{kind}: {KILLS} kills, {in_doubt} requests cut off, {len(entries)} entries: {outcomes}"
    )
