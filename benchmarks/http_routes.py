"""Quote and validate over HTTP, with metrics and auth on, beside a C server that parses nothing."""

import sys
import tempfile
from contextlib import ExitStack
from dataclasses import replace

from benchmarks.baselines import build_c_server
from benchmarks.load import QUOTE, TOKEN, TRADE, Target, answer_bytes, compare, on_core
from benchmarks.measure import heading, show
from tests.models import base_table
from tests.servers import Server, serving, write_tables

C = "C on epoll"
ROUTES = {"quote": QUOTE, "validate": TRADE}
OTHERS = {
    "traced": "quote, with a new trace id each time",
    "granian": "Granian, with an empty handler",
    "fastapi": "plain async FastAPI route",
}


def main():
    with ExitStack() as stack:
        with on_core(0):
            targets = start_servers(stack)
        busy, single = compare(targets, 16), compare(targets, 1, rounds=5)
    for title, loads, figure, unit, goal in (
        (
            "requests a second at 16 connections",
            busy,
            "requests_per_s",
            "/s",
            "≥ 0.73, with a goal of 0.85",
        ),
        ("median at one connection", single, "median_us", " µs", "≤ 1.7"),
        ("p99 at one connection", single, "p99_us", " µs", ""),
    ):
        heading(f"HTTP, metrics and auth on: {title}")
        figures = {name: getattr(load, figure) for name, load in loads.items()}
        for route in ROUTES:
            show(f"POST /v1/{route}", figures[route], C, figures[route, C], unit, goal)
        for name, work in OTHERS.items():
            show(work, figures[name], C, figures["quote", C], unit, goal * (name == "traced"))
        if loads is busy:
            show(OTHERS["traced"], figures["traced"], "without", figures["quote"], unit)
            show(OTHERS["traced"], figures["traced"], "Granian", figures["granian"], unit, "> 1")


def start_servers(stack):
    folder = write_tables(stack.enter_context(tempfile.TemporaryDirectory()), base_table())
    service = stack.enter_context(serving(folder, token=TOKEN))
    c_server = build_c_server(folder)
    targets = {}
    for route, body in ROUTES.items():
        targets[route] = Target(f"{service.url}/v1/{route}", body, service.headers)
        fixed = stack.enter_context(Server([c_server, answer_bytes(targets[route])]))
        targets[route, C] = replace(targets[route], url=f"{fixed.url}/v1/{route}")
    command = [sys.executable, "-m", "benchmarks.baselines"]
    plain = stack.enter_context(Server([*command, "fastapi", folder / "EURUSD.npz"]))
    granian = stack.enter_context(Server([*command, "granian"]))
    return targets | {
        "traced": replace(targets["quote"], is_traced=True),
        "granian": replace(targets["quote"], url=f"{granian.url}/v1/quote"),
        "fastapi": replace(targets["quote"], url=f"{plain.url}/v1/quote"),
    }


if __name__ == "__main__":
    main()
