"""A report on clients as words, tables and figures, for a page or a terminal."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lastlook_precompute.clients.evidence import path_names
from lastlook_precompute.pages.page import Block, Heading, Plate
from lastlook_precompute.pages.style import TIER_PENS, legend_above, panels, to_png

Row = dict[str, Any]

_CLIENTS_ON_PAGE = 200  # of each tier
_CLIENTS_IN_TERMINAL = 5
# A column's heading, and its key and format. `{}` stands for the decimals that the column needs.
_COLUMNS = {
    "tier": ("tier", ""),
    "clients": ("clients", ","),
    "move favours": ("favours", ""),
    "by (bp)": ("move_bp", ""),
    "requests": ("requests", ","),
    "volume (M)": ("volume", ",.{}f"),
    "filled": ("fill_ratio", ".1%"),
    "by volume": ("fill_ratio_by_volume", ".1%"),
    "rejected": ("rejected", ","),
    "cost of rejections": ("rejection_cost", "z,.{}f"),
    "improved": ("improved", ","),
    "improvement": ("improvement", "z,.{}f"),
    "profit": ("profit", "z,.{}f"),
    "profit (bp)": ("profit_bp", "z.2f"),
}
_SHAPES = {"-": "o", "--": "s", ":": "^"}  # colours repeat after six tiers
_ENDS = ["mark", "mark-out"]
_FLOW = ("requests", "volume (M)", "filled", "by volume")
_COSTS = ("cost of rejections", "improved", "improvement")
_TERMS = (
    "The mark is the mid's move from the quote to the request, and is positive when it favours the "
    "dealer. A mark-out is the move after the request, and is positive when it favours the client. "
    "Both are means in bp over filled and rejected requests, ± their 95% intervals."
)
_MONEY = (
    "Money is in bp·M: 1 is a hundred units of the base currency. The cost of a rejection is its "
    "size times the mid's move since the quote, which the client pays to trade again. An "
    "improvement is a fill at a better price than the client asked for."
)
_NO_FILL_PRICES = " The log has no fill_price column, so improvements are not known."


class Contents:
    """Made from the report's JSON, so that the page shows nothing that the JSON lacks."""

    def __init__(self, report: Row) -> None:
        self._report, self._horizons_s = report, report["horizons_s"]
        self._is_statement = "tiers" not in report
        pair = f"{report['instrument']}: " if report["instrument"] else ""
        name = report["clients"][0]["client"]
        self._money = _MONEY + _NO_FILL_PRICES * (report["clients"][0]["improved"] is None)
        self.title = pair + (f"Last look for {name}" if self._is_statement else "Clients and tiers")

    def blocks(self, *, is_page: bool) -> Iterator[Block]:
        report = self._report
        first, last = (report[end][:19].replace("T", " ") for end in ("first", "last"))
        yield f"{report['requests']:,} requests, from {first} to {last} UTC."
        yield from self._statement(is_page) if self._is_statement else self._desk(is_page)
        yield from report["cautions"] if is_page else ()

    def _desk(self, is_page: bool) -> Iterator[Block]:
        tiers, clients = self._report["tiers"], self._report["clients"]
        yield _table(tiers, "tier", "clients", *_FLOW, "profit", "profit (bp)")
        yield f"Profit is the dealer's, on fills, against the mid {self._horizons_s[-1]:g} s later."
        yield Heading("Marks and mark-outs")
        yield self._curves(tiers, "tier")
        yield _TERMS
        if is_page:
            yield self._draw_curves(tiers, "tier")
            yield _draw_clients(tiers, clients)
        yield Heading("Rejections and improvements")
        yield _rejections(tiers, "tier")
        yield self._money
        for tier in tiers:
            own = [client for client in clients if client["tier"] == tier["tier"]]
            shown = own[: _CLIENTS_ON_PAGE if is_page else _CLIENTS_IN_TERMINAL]
            which = f"The largest {len(shown)} of " if len(shown) < len(own) else ""
            unsure = sum(client["unsure"] for client in own)
            yield Heading(f"Tier {tier['tier']}")
            yield f"{which}{len(own):,} clients. Unsure, and marked (?): {unsure:,}."
            names = [client["client"] + " (?)" * client["unsure"] for client in shown]
            moves = [[_mean(client, "mark"), _mean(client, "markout")] for client in shown]
            figures = _table(shown, "requests", "filled", "cost of rejections", "profit")
            yield _beside([[name] for name in ("client", *names)], figures, [_ENDS, *moves])

    def _statement(self, is_page: bool) -> Iterator[Block]:
        clients, moves = self._report["clients"], self._report["moves"]
        yield _table(clients, *_FLOW)
        yield _rejections(clients)
        yield self._money
        yield Heading("How moves in each direction were treated")
        yield "The move is the mid's, from the quote to the request."
        yield _table(moves, "move favours", "by (bp)", "requests", "filled", *_COSTS)
        yield Heading("Marks and mark-outs")
        yield self._curves(clients, "client")
        yield _TERMS
        if is_page:
            yield self._draw_curves(clients, "client")

    def _curves(self, rows: list[Row], key: str) -> list[list[str]]:
        headings = [
            "mark",
            *(f"after\N{NO-BREAK SPACE}{seconds:g}s" for seconds in self._horizons_s),
        ]
        lines = zip(headings, path_names(self._horizons_s), strict=True)
        curves = [[heading, *(_mean(row, name) for row in rows)] for heading, name in lines]
        return [["bp", *(row[key] for row in rows)], *curves]

    def _draw_curves(self, rows: list[Row], key: str) -> Plate:
        seconds, names = [0, *self._horizons_s], path_names(self._horizons_s)[1:]
        with panels() as (figure, (axes,)):
            for row, (dashes, colour) in zip(rows, TIER_PENS, strict=False):
                mean, low, high = (
                    np.array([0, *(row[name + end] for name in names)], float)
                    for end in ("_bp", "_low_bp", "_high_bp")
                )
                axes.plot(seconds, mean, dashes, marker="o", color=colour, label=row.get("tier"))
                axes.fill_between(seconds, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.set(xlabel="seconds after the request", ylabel="mark-out (bp)")
            if key == "tier":
                legend_above(figure, axes)
            caption = "The mid's mean move in the client's favour, with its 95% interval."
            return Plate("After the request", caption, to_png(figure))


def _draw_clients(tiers: list[Row], clients: list[Row]) -> Plate:
    most = max(client["volume"] for client in clients)
    with panels() as (figure, (axes,)):
        for tier, (dashes, colour) in zip(tiers, TIER_PENS, strict=False):
            own = [client for client in clients if client["tier"] == tier["tier"]]
            mark, markout, volume, unsure = (
                np.array([client[key] for client in own], float)
                for key in ("mark_bp", "markout_bp", "volume", "unsure")
            )
            faces = [("white" if each else colour) for each in unsure]
            area, shape = 12 + 250 * volume / most, _SHAPES[dashes]
            axes.scatter(mark, markout, area, faces, marker=shape, edgecolors=colour, alpha=0.6)
            axes.plot([], [], shape, color=colour, label=tier["tier"])
        axes.set(xlabel="mean mark (bp)", ylabel="mean mark-out (bp)")
        legend_above(figure, axes)
        caption = (
            "A point's area grows with the client's volume, and an empty one is unsure. Clients "
            "who hit stale quotes lie to the left, and those who know the next move lie high."
        )
        return Plate("Clients by tier", caption, to_png(figure))


def _table(rows: Sequence[Row], *headings: str) -> list[list[str]]:
    columns = [(key, _fitted(form, rows, key)) for key, form in map(_COLUMNS.__getitem__, headings)]
    return [[*headings], *([_cell(row[key], form) for key, form in columns] for row in rows)]


def _fitted(form: str, rows: Sequence[Row], key: str) -> str:
    """A metal's amounts are tiny in millions, so show at least two digits of the largest."""
    if "{}" not in form:
        return form
    largest = max((abs(row[key]) for row in rows if row[key]), default=1)
    return form.format(max(1, 1 - math.floor(math.log10(largest))))


def _rejections(rows: list[Row], *names: str) -> list[list[str]]:
    keys = [key for key in rows[0] if key.startswith("rejected_")]
    by_reason = [[f"for {key.removeprefix('rejected_')}" for key in keys]]
    by_reason += [[f"{row[key]:,}" for key in keys] for row in rows]
    return _beside(_table(rows, *names, "rejected"), by_reason, _table(rows, *_COSTS))


def _beside(*tables: list[list[str]]) -> list[list[str]]:
    return [[cell for part in parts for cell in part] for parts in zip(*tables, strict=True)]


def _cell(value: object, form: str) -> str:
    return "–" if value is None else format(value, form)


def _mean(row: Row, name: str) -> str:
    mean, high = row[f"{name}_bp"], row[f"{name}_high_bp"]
    return _cell(mean, "z.2f") + ("" if high is None else f" ± {high - mean:.2f}")
