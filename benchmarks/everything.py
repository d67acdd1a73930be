"""Every command, Python function and route, on a usual input and on one ten times the size.

Each stands beside a floor: the least that any program would do with the same input. The other
benchmarks look closer at what matters most.
"""

import asyncio
import json
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import polars as pl

import lastlook
from benchmarks.baselines import build_c_server
from benchmarks.books import FILL
from benchmarks.load import QUOTE, TOKEN, TRADE, Target, compare, on_core
from benchmarks.measure import Median, heading, median_of_rounds, row, times
from benchmarks.prices import Prices
from lastlook.config.file import EXAMPLES, load_config
from tests.books.stores import BOOK, MID, control, keeping, trade
from tests.models import base_table
from tests.servers import LASTLOOK, Server, serving, write_tables

SCALES = (1, 10)
HOURS, ENTRIES, CLIENTS, ROUNDS = 48, 20_000, 200, 3  # at the usual size

# The floors of commands. Each is a Python process, given the files.
IMPORT = "import numpy, scipy.linalg"
READ_LOGS = "import sys, polars; [polars.read_csv(f, try_parse_dates=True) for f in sys.argv[1:]]"
READ_STORE = """
import json, sqlite3, sys
for (line,) in sqlite3.connect(sys.argv[1]).execute("SELECT entry FROM journal"):
    json.loads(line)
"""


async def write_store(path, scale):
    policy = lastlook.Policy(base_table())
    async with keeping(path, served=[policy]) as keeper:
        for n in range(10 * scale):
            await keeper.control(control(n, client=f"client {n}", widen_bp=0.1))
        for n in range(ENTRIES * scale):
            order = trade(
                n, f"client {n % (CLIENTS * scale)}", ("bid", "ask")[n % 2], quote_mid=MID
            )
            answer = keeper.submit(BOOK, order, policy)
            if n % 50 == 49:
                await answer


def write_inputs(folder, scale):
    """A desk's config, table and logs, two pairs' ticks, and a store."""
    desk = load_config(EXAMPLES / "USDCHF.toml")
    lastlook.solve(desk).save(folder / "USDCHF.npz")
    lastlook.simulate(folder / "USDCHF.npz", paths=1, hours=HOURS * scale, logs=folder)
    text = (EXAMPLES / "USDCHF.toml").read_text()
    limit = f"inventory_limit = {desk.inventory_limit * scale} #"
    (folder / "desk.toml").write_text(text.replace("\ninventory_limit =", f"\n{limit}"))
    (folder / "pairs").mkdir()
    for seed, (pair, mid) in enumerate({"EURUSD": 1.1, "GBPUSD": 1.3}.items()):
        prices = Prices.made_up(seed, HOURS * scale / 24, mid=mid)
        prices.frame().write_csv(folder / "pairs" / f"{pair}.csv")
    asyncio.run(write_store(folder / "books.db", scale))


def commands(scale):
    """Each command's words, and its floor's. They run in the folder of `write_inputs`."""
    logs = "--quotes quotes.csv --requests requests.csv --ticks ticks.csv"
    all_logs = READ_LOGS, "quotes.csv", "requests.csv", "ticks.csv"
    pairs = f"{EXAMPLES}/EURUSD.toml {EXAMPLES}/GBPUSD.toml"
    return {
        "solve desk.toml --out out": (IMPORT,),
        "report desk.toml --out out/report.html": (IMPORT,),
        "export USDCHF.npz --out out/table.csv": (IMPORT,),
        f"simulate USDCHF.npz --paths {5000 * scale}": (IMPORT,),
        f"simulate USDCHF.npz --logs out --hours {HOURS * scale}": all_logs,
        "backtest USDCHF.npz --ticks ticks.csv": (READ_LOGS, "ticks.csv"),
        f"clients {logs} --out out/clients.csv": all_logs,
        f"calibrate {logs} --like desk.toml --out out/fitted.toml": all_logs,
        "pnl --requests requests.csv --ticks ticks.csv": (READ_LOGS, "requests.csv", "ticks.csv"),
        f"portfolio {pairs} --ticks pairs --out out/G3.toml": (READ_LOGS, "pairs/*.csv"),
        "audit books.db": (READ_STORE, "books.db"),
        "export books.db --out out/journal.csv": (READ_STORE, "books.db"),
        "export books.db --logs out": (READ_STORE, "books.db"),
        "archive copy.db --before 2999-01-01 --out out": (READ_STORE, "books.db"),
        "paper": (IMPORT,),
        "token gateway --scope read --tokens out/tokens.toml": ("pass",),
    }


def time_commands(folder, scale):
    def seconds(*words):
        shutil.rmtree(folder / "out", ignore_errors=True)
        (folder / "out").mkdir()
        shutil.copy(folder / "books.db", folder / "copy.db")
        began = time.perf_counter()
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - began

    for line, floor in commands(scale).items():
        turns = (*LASTLOOK, *line.split()), (sys.executable, "-c", *floor)
        rounds = [[seconds(*words) for words in turns] for _ in range(ROUNDS)]
        ours, least = map(Median, zip(*rounds, strict=True))
        work = line.replace(f"{EXAMPLES}/", "")[:43]
        row(work, f"{ours:.2f} s", f"floor: {least:.2f} s", times(ours, least))


def time_functions(folder, scale):
    """The offline functions are their commands, less the start. These are the others."""
    sizes = np.arange(1.0, 3 * scale + 1)
    config = load_config(EXAMPLES / "USDCAD.toml").as_keys()
    ladder = {"sizes": list(sizes), "requests_per_day": list(2000 / sizes**2), "latency_ms": 100}
    config |= {"protocol": "symmetric", "ladder": ladder | {"price_sensitivity": 3}}
    table = lastlook.solve({key: config[key] for key in config.keys() - {"tiers"}})
    table.save(file := folder / "sizes.npz")
    policy, market = lastlook.Policy(table), table.config.usual_market
    portfolio = lastlook.Portfolio(lastlook.solve(EXAMPLES / "portfolio" / "Tasman.toml"))
    held, trailing, clock = {"AUD": 3.0, "NZD": -2.0}, lastlook.TrailingVolatility(50), time.time
    states = np.linspace(-20, 20, 10_000 * scale)
    nothing, arrays = partial(dict, mid=1.3, inventory=3.4), partial(np.load, file)
    works = {
        "Policy.quote": (lambda: policy.quote(1.3, 3.4, 0.07, **market), nothing),
        "Policy.validate": (
            lambda: policy.validate("bid", 1, 1.2999, 1.3, 3.4, 0.07, **market),
            nothing,
        ),
        "Policy.hedge": (lambda: policy.hedge(25, market.get("volatility_bp")), nothing),
        "Portfolio.quote": (lambda: portfolio.quote("AUDUSD", 0.65, held, 0.07), nothing),
        "TrailingVolatility.update": (lambda: trailing.update(clock(), 1.3), nothing),
        "Policy.quote_many": (
            lambda: policy.quote_many(1.3, states, 0.07, **market),
            partial(np.ones, (6, states.size, sizes.size)),
        ),
        "Policy.load": (partial(lastlook.Policy.load, file), lambda: dict(arrays())),
        "Table.save": (
            lambda: replace(table).save(folder / "saved.npz"),
            partial(np.savez, folder / "plain.npz", **arrays()),
        ),
        "pnl, from frames": (
            partial(lastlook.pnl, *(read_log(folder, name) for name in ("requests", "ticks"))),
            lambda: [read_log(folder, name) for name in ("requests", "ticks")],
        ),
    }
    for work, calls in works.items():
        ours, least = median_of_rounds(*calls, rounds=5)
        row(work, f"{ours * 1e6:,.1f} µs", f"floor: {least * 1e6:,.1f} µs", times(ours, least))


def read_log(folder, name):
    return pl.read_csv(folder / f"{name}.csv", try_parse_dates=True)


def routes(scale):
    """Each route's path, and its body unless it is a GET."""
    book, clients = f"/v1/books/{BOOK}", [{"client": f"client {n}"} for n in range(CLIENTS * scale)]
    return {
        "/v1/quote": QUOTE,
        "/v1/quote/batch": [QUOTE] * 100 * scale,
        "/v1/validate": TRADE,
        "/v1/hedge": {"model": "USDCAD", "inventory": 25},
        f"{book}/quote": {"client": "client 1", "mid": MID},
        f"{book}/offsets": {"clients": clients},
        f"{book}/trades": FILL,
        f"{book}/adjustments": {"request_id": "{n}", "quantity": 1e-6},
        "/v1/controls": {"request_id": "{n}", "client": "client {k}", "widen_bp": 0.1},
    } | dict.fromkeys(
        [
            *(f"{book}{path}?limit={100 * scale}" for path in ("", "/journal")),
            *("/v1/books/USDCAD/hedge", "/v1/portfolios/Tasman", "/v1/books", "/v1/controls?"),
            *("/v1/trials", "/v1/models", "/metrics", "/readyz", "/"),
        ]
    )


def time_routes(folder, scale):
    """The floor is a C server that parses nothing, and sends as many bytes."""
    base = base_table()
    others = [replace(base, config=base.config.replace(name=f"P{n}")) for n in range(5 * scale)]
    examples = EXAMPLES / "USDCAD.toml", EXAMPLES / "portfolio" / "Tasman.toml"
    tables = write_tables(folder / "tables", base, *others, *map(lastlook.solve, examples))
    c_server = build_c_server(folder)
    with ExitStack() as stack:
        with on_core(0):
            server = stack.enter_context(
                serving(tables, "--store", folder / "books.db", token=TOKEN)
            )
        for path, body in routes(scale).items():
            sample = json.dumps(body).replace("{n}", "sample") if body else None
            headers = server.headers | {"Content-Type": "application/json"}
            method, url = "POST" if body else "GET", server.url + path
            answer = httpx.request(method, url, content=sample, headers=headers, trust_env=False)
            with on_core(0):
                fixed = Server([c_server, len(answer.raise_for_status().content)])
            with fixed:
                both = {path: Target(url, body, headers), "C": Target(fixed.url, None)}
                ours, least = (load.median_us for load in compare(both, 1, ROUNDS).values())
            row(
                f"{method} {path}", f"{ours:,.0f} µs", f"floor: {least:,.0f} µs", times(ours, least)
            )


PARTS = {"commands": time_commands, "functions": time_functions, "routes": time_routes}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for scale in SCALES:
        with tempfile.TemporaryDirectory() as name:
            write_inputs(Path(name), scale)
            for part in sys.argv[1:] or PARTS:
                heading(f"All {part}, at {scale} times the usual size")
                PARTS[part](Path(name), scale)
