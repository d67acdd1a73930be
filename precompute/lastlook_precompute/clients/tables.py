"""Figures of clients and tiers, as rows of text for a page or a terminal."""

import math

import polars as pl

from lastlook_precompute.clients.figures import path_names
from lastlook_precompute.pages.page import Rows

COSTS = ("cost of rejections (bp·M)", "improved", "improvement (bp·M)")
_MEANS = {"mark (bp)": "mark", "mark-out (bp)": "markout"}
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
    "cost of rejections (bp·M)": ("rejection_cost", "z,.{}f"),
    "improved": ("improved", ","),
    "improvement (bp·M)": ("improvement", "z,.{}f"),
    "profit (bp·M)": ("profit", "z,.{}f"),
    "profit (bp)": ("profit_bp", "z.2f"),
}


def of(figures: pl.DataFrame, *headings: str) -> Rows:
    """A column for each heading."""
    return [headings, *zip(*(_column(figures, heading) for heading in headings), strict=True)]


def rejections(figures: pl.DataFrame, *names: str) -> Rows:
    keys = (key for key in figures.columns if key.startswith("rejected_"))
    by_reason = (key.replace("rejected_", "for ", 1) for key in keys)
    return of(figures, *names, "rejected", *by_reason, *COSTS)


def curves(figures: pl.DataFrame, horizons_s: tuple[float, ...]) -> Rows:
    """A column for each row of the figures, under its name."""
    headings = ["mark", *(f"after\N{NO-BREAK SPACE}{seconds:g}s" for seconds in horizons_s)]
    lines = zip(headings, path_names(horizons_s), strict=True)
    return [["bp", *figures[:, 0]], *([heading, *_means(figures, name)] for heading, name in lines)]


def _column(figures: pl.DataFrame, heading: str) -> list[str]:
    if heading == "client":
        return [name + " (?)" * unsure for name, unsure in figures["client", "unsure"].rows()]
    if heading == "sensitivity (per bp)":
        return _within(figures["price_sensitivity", "price_sensitivity_high"], "z.1f")
    if heading in _MEANS:
        return _means(figures, _MEANS[heading])
    key, form = _COLUMNS.get(heading) or (heading.replace("for ", "rejected_", 1), ",")
    if "{}" in form:  # a metal's amounts are tiny in millions, so show two digits of the largest
        largest = max((abs(value) for value in figures[key] if value), default=1)
        form = form.format(max(1, 1 - math.floor(math.log10(largest))))
    return [_cell(value, form) for value in figures[key]]


def _means(figures: pl.DataFrame, name: str) -> list[str]:
    return _within(figures[f"{name}_bp", f"{name}_high_bp"], "z.2f")


def _within(means_and_highs: pl.DataFrame, form: str) -> list[str]:
    return [
        _cell(mean, form) + ("" if high is None else f" ± {high - mean:{form}}")
        for mean, high in means_and_highs.rows()
    ]


def _cell(value: object, form: str) -> str:
    return "–" if value is None else format(value, form)
