"""The example gateway in Java, against a real server."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from random import Random
from uuid import uuid4

import pytest

from lastlook import solve
from tests.http.common import TOKEN, small_table
from tests.http.test_clients import program
from tests.models import MARKET, with_cells
from tests.servers import serving, wait_for, write_tables

SOURCE = Path(__file__).parents[2] / "examples" / "Gateway.java"
MARKUPS = {"acme": 0.0, 'z"é\\\x01': 0.35}


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    """OUTWARD has an odd tick, and offsets so low that its two sides must be uncrossed."""
    base = small_table()
    config = base.config.replace(name="OUTWARD", rounding="outward", tick=0.00025)
    outward = with_cells(replace(base, config=config), offset_bp=base.offset_bp - 3)
    guards = {"min_spread_bp": 0.6, "min_offset_bp": -0.2, "market": MARKET, "name": "FOLLOWS"}
    follows = solve(base.config.replace(risk_aversion=0.01, **guards))
    variant = replace(with_cells(follows, offset_bp=follows.offset_bp + 1), variant="new")
    folder = write_tables(tmp_path_factory.mktemp("gateway"), base, outward, follows, variant)
    subprocess.run(
        [program("javac"), "-J-XX:TieredStopAtLevel=1", "-d", folder, SOURCE], check=True
    )
    with serving(folder, "--store", folder / "books.db", token=TOKEN) as server:
        yield server, folder


class Gateway:
    def __init__(self, process):
        self._process = process

    def send(self, line):
        print(line, file=self._process.stdin, flush=True)

    def read(self, key):
        """The next line that has this key."""
        return next(each for each in map(json.loads, self._process.stdout) if key in each)

    def prices(self, mid, sequence=0, spread_bp=None):
        """Its prices, once it has heard of this entry."""
        while True:
            self.send(f"tick {mid} {'' if spread_bp is None else spread_bp}")
            if (prices := self.read("prices")["prices"]) and prices[0]["sequence"] >= sequence:
                return prices

    def tick_in(self, arm):
        """What it prints for a tick, once that arm has the slot."""

        def tick():
            self.send("tick 1.08345 0.6")
            return (line := self.read("prices")).get("arm") == arm and line

        return wait_for(tick)


@contextmanager
def running(desk, model):
    server, classes = desk
    command = [program("java"), "-XX:TieredStopAtLevel=1", "-cp", classes, "Gateway", server.url]
    command += [model, *(f"{name},,{markup_bp}" for name, markup_bp in MARKUPS.items())]
    variables = {"PATH": os.environ["PATH"], "LASTLOOK_TOKEN": TOKEN, "LC_ALL": "C.UTF-8"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=variables, text=True, **pipes) as process:
        try:
            gateway = Gateway(process)
            while not gateway.read("quoting")["quoting"]:
                pass
            yield gateway
        finally:
            process.kill()


@contextmanager
def on_trial(desk, model, **keys):
    def post(**body):
        body |= {"request_id": str(uuid4()), "model": model}
        desk[0].client.post("/v1/trials", json=body).raise_for_status()

    post(**keys, for_s=600)
    try:
        yield
    finally:
        post(stop=True)


@pytest.mark.parametrize(
    ("model", "share"), [("EURUSD", 0), ("OUTWARD", 0), ("FOLLOWS", 0), ("FOLLOWS", 0.25)]
)
def test_its_prices_are_the_servers(desk, model, share):
    slot_s = max(range(3000, 3601), key=lambda length: -time.time() % length)  # far from a switch
    price_test = on_trial(desk, model, price_test=share, slot_s=slot_s) if share else nullcontext()
    post, book, random = desk[0].client.post, f"/v1/books/{model}", Random(1)
    nulls = 0
    with price_test, running(desk, model) as gateway:
        for step, quantity in enumerate([3.4, 22, -25.4, -28, 28]):
            change = {"request_id": f"step {step} {share}", "quantity": quantity}
            sequence = post(f"{book}/adjustments", json=change).json()["sequence"]
            for _ in range(15):
                mid = round(random.uniform(0.7, 1.9), random.choice([4, 5, 6]))
                spread_bp = random.choice([0, 0.6, 18, 19, 10 ** random.uniform(-2, 1.2)])
                spread_bp = spread_bp if model == "FOLLOWS" else None
                found = gateway.prices(mid, sequence, spread_bp)
                for ladder, (client, markup_bp) in zip(found, MARKUPS.items(), strict=True):
                    asked = {"client": client, "mid": mid, "markup_bp": markup_bp}
                    asked["market_spread_bp"] = spread_bp
                    levels = post(f"{book}/quote", json=asked).json()["levels"]
                    assert ladder["client"] == client
                    for side in ("bid", "ask"):
                        assert ladder[side] == [
                            each[side] and each[side]["price"] for each in levels
                        ]
                        nulls += ladder[side].count(None)
    assert nulls


def test_a_trade_carries_the_spread_that_priced_its_quote(desk):
    journal = "/v1/books/FOLLOWS/journal?request_id=wide"
    sequence = desk[0].client.get("/v1/books/FOLLOWS").json()["sequence"]
    with running(desk, "FOLLOWS") as gateway:
        price = gateway.prices(1.08345, sequence, 5)[0]["ask"][1]
        gateway.prices(1.08345, sequence, 0.6)
        gateway.send(f"trade acme wide ask 1.5 {price}")
        assert gateway.read("answer")["answer"]["slippage_bp"] == 0
    assert desk[0].client.get(journal).json()["entries"][0]["market_spread_bp"] == 5


def test_a_trade_names_the_arm_that_priced_its_quote(desk):
    with running(desk, "FOLLOWS") as gateway, on_trial(desk, "FOLLOWS", against="new", slot_s=1):
        price = gateway.tick_in("new")["prices"][0]["bid"][0]
        assert gateway.tick_in("main")["prices"][0]["bid"][0] != price
        gateway.send(f"trade acme late bid 1 {price}")
        answer = gateway.read("answer")["answer"]
    assert (answer["arm"], answer["slippage_bp"]) == ("new", 0)


def test_in_the_outside_arm_it_quotes_nothing_and_records_what_was_decided(desk):
    held = desk[0].client.get("/v1/books/OUTWARD").json()["inventory"]
    with (
        running(desk, "OUTWARD") as gateway,
        on_trial(desk, "OUTWARD", against="outside", shadow=True),
    ):
        assert gateway.tick_in("outside")["prices"] == []
        for outcome, expected in [("1.0836", (1.0836, None)), ("credit", (None, "credit"))]:
            gateway.send(f"decided acme {outcome} ask 2 1.0835 {outcome}")
            answer = gateway.read("answer")["answer"]
            assert (answer["fill_price"], answer["reason"]) == expected
    assert answer["inventory"] == held - 2


def test_it_stops_quoting_without_the_server_and_a_retried_trade_fills_once(desk):
    server, mid = desk[0], 1.08345
    before = server.client.get("/v1/books/EURUSD").json()["sequence"]
    with running(desk, "EURUSD") as gateway:
        price = gateway.prices(mid, before)[0]["bid"][0]
        server.process.send_signal(signal.SIGSTOP)
        try:
            gateway.send(f"tick {mid}\ntrade acme order-1 bid 1 {price}")
            assert gateway.read("quoting")["quoting"] is False
            gateway.send(f"tick {mid}")
            assert gateway.read("prices")["prices"] == []
        finally:
            server.process.send_signal(signal.SIGCONT)
        answer = gateway.read("answer")["answer"]
        assert (answer["fill_price"], answer["sequence"]) == (price, before + 1)
        assert gateway.prices(mid, before + 1)[0]["sequence"] == before + 1
    assert server.client.get("/v1/books/EURUSD").json()["sequence"] == before + 1
