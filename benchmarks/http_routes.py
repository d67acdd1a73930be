"""Quote and validate over HTTP, with metrics and auth on, beside an empty ASGI app."""

import sys
import tempfile
from contextlib import ExitStack

from benchmarks.load import QUOTE, TOKEN, TRADE, Target, answer_bytes, compare, on_core
from benchmarks.measure import heading, show
from tests.models import base_table
from tests.servers import Server, serving, write_tables

EMPTY = "empty ASGI app"
ROUTES = {"quote": QUOTE, "validate": TRADE}


def main():
    with ExitStack() as stack:
        with on_core(0):
            targets = start_servers(stack)
        busy, single = compare(targets, connections=16), compare(targets, connections=1)
    for title, loads, figure, unit, goal in (
        ("requests a second at 16 connections", busy, "requests_per_s", "/s", "≥ 0.85"),
        ("median at one connection", single, "median_us", " µs", "≤ 1.1"),
        ("p99 at one connection", single, "p99_us", " µs", "≤ 1.5"),
    ):
        heading(f"HTTP, metrics and auth on: {title}")
        figures = {name: getattr(load, figure) for name, load in loads.items()}
        for route in ROUTES:
            show(f"POST /v1/{route}", figures[route], EMPTY, figures[route, "empty"], unit, goal)
        show(
            "plain async FastAPI route", figures["fastapi"], EMPTY, figures["quote", "empty"], unit
        )


def start_servers(stack):
    def baseline(*arguments):
        command = [sys.executable, "-m", "benchmarks.baselines", *arguments]
        return stack.enter_context(Server(command)).url

    folder = write_tables(stack.enter_context(tempfile.TemporaryDirectory()), base_table())
    service = stack.enter_context(serving(folder, token=TOKEN))
    empty_url = baseline("empty")
    targets = {}
    for route, body in ROUTES.items():
        targets[route] = Target(f"{service.url}/v1/{route}", body, service.headers)
        length = answer_bytes(targets[route])
        targets[route, "empty"] = Target(f"{empty_url}/{length}", body, service.headers)
    plain_url = baseline("fastapi", folder / "EURUSD.npz")
    return targets | {"fastapi": Target(f"{plain_url}/v1/quote", QUOTE, service.headers)}


if __name__ == "__main__":
    main()
