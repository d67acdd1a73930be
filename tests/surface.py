"""All that a user's program can depend on, as flat facts.

After adding to it on purpose, record the additions: python -m tests.surface
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import click

import lastlook
from lastlook.cli import cli
from lastlook.config import Config
from lastlook.portfolio_config import Currency, PortfolioConfig
from lastlook.results import PortfolioDecision
from lastlook.sections import Hedging, Ladder, Marks, Reputation
from lastlook.table import Summary
from lastlook_precompute.logs import ReadKeywords
from tests.models import base_table
from tests.servers import serving, write_tables

SNAPSHOT = Path(__file__).with_name("data") / "surface.txt"
PROSE = {"description", "summary", "title", "example", "examples", "info"}
# A portfolio's pair takes `exposure` in its place.
ONCE_REQUIRED = {f"{name}Request": ["inventory"] for name in ("Quote", "Validate", "Hedge")}
PUBLIC_ATTRIBUTES = {
    lastlook.Table: "config version method summary tiers size inventory score volatility_bp "
    "offset_bp tolerance_bp quoted hedge_millions_per_minute",
    lastlook.Report: "html",
}


def facts():
    with tempfile.TemporaryDirectory() as folder:
        write_tables(folder, base_table(inventory_limit=20))
        with serving(folder, "--store", f"{folder}/books.db", token="secret") as server:
            schema = server.client.get("/openapi.json").json()
    return {*python_facts(), *command_facts(), *config_facts(), *flatten("openapi", schema)}


def python_facts():
    yield from (f"python {name}" for name in lastlook.__all__)
    policy, table = lastlook.Policy, lastlook.Table
    calls = (policy.load, policy.quote, policy.validate, table.load, table.save)
    calls += (policy.quote_many, policy.hedge, Config.as_keys)
    calls += (lastlook.TrailingVolatility, lastlook.TrailingVolatility.update)
    portfolio = lastlook.Portfolio
    calls += (portfolio.load, portfolio.quote, portfolio.validate, portfolio.hedge)
    calls += (portfolio.daily_sd, lastlook.clients, lastlook.estimate_portfolio)
    offline = (lastlook.calibrate, lastlook.backtest, lastlook.report)
    for call in (*calls, lastlook.solve, lastlook.simulate, *offline):
        for place, parameter in enumerate(inspect.signature(call).parameters.values()):
            if parameter.kind is parameter.VAR_KEYWORD:
                yield from (
                    f"python {call.__name__} * {key}" for key in ReadKeywords.__annotations__
                )
                continue
            where = "*" if parameter.kind is parameter.KEYWORD_ONLY else place
            default = (
                "required" if parameter.default is parameter.empty else repr(parameter.default)
            )
            yield f"python {call.__qualname__} {where} {parameter.name} {default}"
    structs = (lastlook.Quote, lastlook.Level, lastlook.SideQuote, lastlook.Decision, Summary)
    for result in (*structs, lastlook.Hedge, lastlook.Ladders, PortfolioDecision):
        yield from (f"python {result.__name__}.{name}" for name in result.__struct_fields__)
    names = (name for name in lastlook.Backtest.__struct_fields__ if name != "ledgers")
    yield from (f"python Backtest.{name}" for name in names)
    for result in (
        lastlook.Simulation,
        lastlook.Calibration,
        lastlook.Report,
        lastlook.PortfolioEstimate,
    ):
        names = (field.name for field in dataclasses.fields(result))
        yield from (f"python {result.__name__}.{name}" for name in names if name[0] != "_")
    for result, attributes in PUBLIC_ATTRIBUTES.items():
        known = {*dir(result), *(field.name for field in dataclasses.fields(result))}
        yield from (
            f"python {result.__name__}.{name}" for name in attributes.split() if name in known
        )


def command_facts():
    for name, command in cli.commands.items():
        for parameter in command.params:
            for flag in parameter.opts:
                yield f"command {name} {flag} {'required' if parameter.required else 'optional'}"
                if isinstance(parameter.type, click.Choice):
                    yield from (f"command {name} {flag} {c}" for c in parameter.type.choices)


def config_facts():
    # A stored table leaves out defaults, so a changed one would change its meaning too.
    for section in (Config, Ladder, Reputation, Marks, Hedging, PortfolioConfig, Currency):
        for key, field in section.model_fields.items():
            default = "required" if field.is_required() else field.default
            if key != "reputation":
                yield f"config {section.__name__}.{key} {default}"


def flatten(path, node):
    if isinstance(node, dict):
        for key, value in node.items():
            if key not in PROSE or path.endswith("properties"):
                # A request's defaults are under x-default, for the sake of generated clients.
                yield from flatten(f"{path} {key.removeprefix('x-')}", value)
    elif isinstance(node, list) and path.endswith("Request required"):
        # One more required key is a break, and one fewer is not. So the list is a single fact, and
        # it still holds with the keys that were once required.
        once_required = ONCE_REQUIRED.get(path.split()[-2], [])
        yield from {f"{path} {sorted(keys)}" for keys in (node, [*node, *once_required])}
    elif isinstance(node, list):
        for item in node:
            named = isinstance(item, dict) and "name" in item
            yield from flatten(f"{path} {item['name']}" if named else path, item)
    else:
        yield f"{path} {json.dumps(node)}"


if __name__ == "__main__":
    recorded = set(SNAPSHOT.read_text().splitlines()) if SNAPSHOT.exists() else set()
    SNAPSHOT.write_text("".join(f"{fact}\n" for fact in sorted(recorded | facts())))
