"""Feeding a price stream: the offsets route at full load, and a whole desk that waits for changes.

Each of the 200 clients has been rejected before and has a markup of its own, so that no two ladders
are the same.
"""

import asyncio
import json
import logging
import re
import statistics
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations, count
from pathlib import Path
from random import Random

import httpx

import lastlook
from benchmarks.load import QUOTE, TOKEN, Target, compare, on_core
from benchmarks.measure import heading, row, show
from lastlook.config.file import load_any
from tests.books.stores import HASTY, RedisServer
from tests.models import base_config, base_table
from tests.servers import serving, write_tables

CLIENTS = [{"client": f"client {n}", "markup_bp": n / 400} for n in range(200)]
CURRENCIES = ["EUR", "GBP", "AUD", "NZD", "CAD", "CHF", "SGD", "NOK"]
PAIRS = [f"{code}USD" for code in CURRENCIES] + ["".join(x) for x in combinations(CURRENCIES, 2)]
PAIRS = PAIRS[:30]
TICKS_PER_S, FILLS_PER_S, SECONDS = 50, 20, 5
FILL = {"side": "bid", "size": 1e-5, "price": 0.999, "mid": 1.0}  # every rate is 1
REJECTION = FILL | {"price": 1.001}
IDS = (f"id {n}" for n in count())


def main():
    logging.disable(logging.WARNING)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        redis = stack.enter_context(RedisServer(folder / "redis"))
        alone = [renamed(base_table(), pair) for pair in PAIRS]
        decaying = renamed(base_table(half_life_s=1800), "DECAY")
        apart = write_tables(folder / "apart", *alone, decaying)
        together = write_tables(folder / "together", portfolio_table())
        stores = {
            "SQLite": (apart, folder / "apart.db"),
            "Redis": (apart, redis.url),
            "one portfolio, SQLite": (together, folder / "together.db"),
            "one portfolio, Redis": (together, f"{redis.url}/1"),
        }
        with on_core(0):
            servers = {
                name: stack.enter_context(serving(tables, "--store", store, *HASTY, token=TOKEN))
                for name, (tables, store) in stores.items()
            }
        for name, server in servers.items():
            asyncio.run(give_scores(server, [*PAIRS, "DECAY"] if name == "SQLite" else PAIRS))
        book_quotes_per_s = full_load(servers["SQLite"], servers["Redis"])
        whole_desk(servers, book_quotes_per_s)
        portfolio_routes(servers["SQLite"], servers["one portfolio, SQLite"])


def renamed(table, name):
    return replace(table, config=table.config.replace(name=name))


def portfolio_table():
    pairs = [base_config(name=pair).as_keys() for pair in PAIRS]
    currencies = {code: {"rate": 1, "volatility_bp": 100, "limit": 100} for code in CURRENCIES}
    correlation = {
        code: dict.fromkeys(CURRENCIES[place + 1 :], 0.5) for place, code in enumerate(CURRENCIES)
    }
    keys = {"name": "DESK", "home": "USD", "risk_aversion": 0.001, "pairs": pairs}
    keys |= {"currencies": currencies, "correlation": correlation}
    return lastlook.solve(load_any({"portfolio": keys}))


def full_load(sqlite, redis):
    """Returns the rate of a book's own quotes on SQLite."""

    def offsets(server, model="EURUSD", clients=CLIENTS):
        url = f"{server.url}/v1/books/{model}/offsets"
        return Target(url, {"clients": clients}, server.headers)

    newcomers = [{"client": f"new {n}", "markup_bp": n % 5 / 10} for n in range(len(CLIENTS))]
    works = {
        "SQLite": offsets(sqlite),
        "SQLite, scores that decay": offsets(sqlite, "DECAY"),
        "SQLite, never rejected, five markups": offsets(sqlite, clients=newcomers),
        "Redis": offsets(redis),
    }
    book_quote = {"client": "client 1", "mid": 1.0}
    baselines = {
        "quote": Target(f"{sqlite.url}/v1/quote", QUOTE, sqlite.headers),
        "book": Target(f"{sqlite.url}/v1/books/EURUSD/quote", book_quote, sqlite.headers),
    }
    rates = {k: x.requests_per_s for k, x in compare(works | baselines, 16, rounds=5).items()}
    heading(f"Offsets for {len(CLIENTS)} clients: ladders a second at 16 connections")
    for name in works:
        goal = "≥ 10, with a goal of 25" if name == "SQLite" else ""
        show(name, rates[name] * len(CLIENTS), "/v1/quote", rates["quote"], "/s", goal)
    return rates["book"]


def whole_desk(servers, book_quotes_per_s):
    heading(f"{len(PAIRS)} pairs, {len(CLIENTS)} clients, {FILLS_PER_S} fills a second")
    asking_cores = len(PAIRS) * TICKS_PER_S * len(CLIENTS) / book_quotes_per_s
    for name, server in servers.items():
        is_portfolio = "portfolio" in name
        cores, to_answer, to_offsets = asyncio.run(stream(server, is_portfolio))
        beside, goal = (
            f"a quote each tick: {asking_cores:.1f}",
            "< 0.25" if is_portfolio else "< 0.1",
        )
        ratio = f"{cores / asking_cores:.3f}×"
        row(f"{name}: the server's cores", f"{cores:.3f}", beside, ratio, goal)
        for label, cut in (("median", 49), ("p99", 98)):
            offsets_us, answer_us = (
                statistics.quantiles(each, n=100, method="inclusive")[cut] * 1e6
                for each in (to_offsets, to_answer)
            )
            show(
                f"  from a fill to offsets, {label}", offsets_us, "to its answer", answer_us, " µs"
            )


def portfolio_routes(alone, together):
    exposure = {"EUR": 3.4, "GBP": -2, "AUD": 1}
    state = {"model": "EURGBP", "mid": 1.0, "score": 0.07}
    trade = FILL | {"client": "client {k}", "request_id": "{n}"}
    works = {
        "/v1/quote": (state | {"inventory": 3.4}, state | {"exposure": exposure}),
        "/v1/books/EURGBP/quote": ({"client": "client 1", "mid": 1.0},) * 2,
        "/v1/books/EURGBP/trades": (trade,) * 2,
    }
    targets = {
        (path, server): Target(server.url + path, body, server.headers)
        for path, bodies in works.items()
        for server, body in zip((alone, together), bodies, strict=True)
    }
    # The two differ by less than one round does from the next, so this takes many rounds.
    rates = {key: load.requests_per_s for key, load in compare(targets, 16, rounds=15).items()}
    heading(f"A pair of a portfolio of {len(PAIRS)}: requests a second at 16 connections")
    for path in works:
        show(path, rates[path, together], "a lone pair", rates[path, alone], "/s", "≥ 0.75")


class Caller:
    """One connection. It is far lighter than httpx, so that the latencies are the server's."""

    async def open(self, server):
        url = httpx.URL(server.url)
        self._reader, self._writer = await asyncio.open_connection(url.host, url.port)
        return self

    def send(self, path, body):
        self._writer.write(
            b"POST /v1/books/%b HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %b\r\n"
            b"Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"
            % (path.encode(), TOKEN.encode(), len(body), body)
        )

    async def receive(self):
        head = await self._reader.readuntil(b"\r\n\r\n")
        body = await self._reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
        assert head.startswith((b"HTTP/1.1 200", b"HTTP/1.1 503")), body
        return body

    async def trade(self, pair, client, keys):
        body = {"client": client["client"], "request_id": next(IDS), **keys}
        for _ in range(10):  # a busy disk can cause a 503, and a retry is safe
            self.send(f"{pair}/trades", json.dumps(body).encode())
            if "status" not in (answer := json.loads(await self.receive())):
                return answer
            await asyncio.sleep(0.5)
        raise SystemExit(answer["detail"])

    def close(self):
        self._writer.close()


async def give_scores(server, models):
    async def reject_all(model):
        caller = await Caller().open(server)
        for client in CLIENTS:
            assert (await caller.trade(model, client, REJECTION))["reason"] == "slippage"
        caller.close()

    await asyncio.gather(*map(reject_all, models))


async def stream(server, is_portfolio):
    """The server's share of a core, and each fill's seconds to its answer and its last offsets."""
    arrivals, clients = asyncio.Queue(), json.dumps(CLIENTS).encode()

    async def follow(pair):
        caller, state = await Caller().open(server), b"null"
        try:
            while True:
                body = b'{"clients":%b,"after":%b,"wait_s":60}' % (clients, state)
                caller.send(f"{pair}/offsets", body)
                state = re.search(rb'"state":("[^"]*")', await caller.receive())[1]
                arrivals.put_nowait(time.perf_counter())
        finally:
            caller.close()

    async def last_of(answers):
        async with asyncio.timeout(30):
            return [await arrivals.get() for _ in range(answers)][-1]

    followers = [asyncio.create_task(follow(pair)) for pair in PAIRS]
    await last_of(len(PAIRS))
    trader, random, to_answer, to_offsets = await Caller().open(server), Random(1), [], []
    started, cpu_before = time.perf_counter(), cpu_s(server)
    for fill in range(1, SECONDS * FILLS_PER_S + 1):
        await asyncio.sleep(started + fill / FILLS_PER_S - time.perf_counter())
        sent = time.perf_counter()
        assert (await trader.trade(random.choice(PAIRS), random.choice(CLIENTS), FILL))["accepted"]
        to_answer.append(time.perf_counter() - sent)
        to_offsets.append(await last_of(len(PAIRS) if is_portfolio else 1) - sent)
    cores = (cpu_s(server) - cpu_before) / SECONDS
    trader.close()
    for follower in followers:
        follower.cancel()
    return cores, to_answer, to_offsets


def cpu_s(server):
    threads = Path(f"/proc/{server.process.pid}/task").glob("*/schedstat")
    return sum(int(each.read_text().split()[0]) for each in threads) / 1e9


if __name__ == "__main__":
    main()
