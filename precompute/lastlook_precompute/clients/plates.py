"""Figures of clients and tiers, drawn."""

import numpy as np
import polars as pl

from lastlook_precompute.clients.figures import path_names
from lastlook_precompute.pages.page import Plate
from lastlook_precompute.pages.style import TIER_PENS, legend_above, panels, to_png

_SHAPES = {"-": "o", "--": "s", ":": "^"}  # colours repeat after six tiers


def curves(figures: pl.DataFrame, horizons_s: tuple[float, ...]) -> Plate:
    seconds, names = [0, *horizons_s], path_names(horizons_s)[1:]
    with panels() as (figure, (axes,)):
        for row, (dashes, colour) in zip(figures.to_dicts(), TIER_PENS, strict=False):
            mean, low, high = (
                np.array([0, *(row[name + end] for name in names)], float)
                for end in ("_bp", "_low_bp", "_high_bp")
            )
            axes.plot(seconds, mean, dashes, marker="o", color=colour, label=row.get("tier"))
            axes.fill_between(seconds, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.set(xlabel="seconds after the request", ylabel="mark-out (bp)")
        if "tier" in figures:
            legend_above(figure, axes)
        caption = "The mid's mean move in the client's favour, with its 95% interval."
        return Plate("After the request", caption, to_png(figure))


def clients_by_tier(clients: pl.DataFrame) -> Plate:
    clients = clients.with_columns(area=12 + 250 * pl.col("volume") / pl.col("volume").max())
    with panels() as (figure, (axes,)):
        for own, (dashes, colour) in zip(clients.partition_by("tier"), TIER_PENS, strict=False):
            mark, markout, area = own.select("mark_bp", "markout_bp", "area").to_numpy().T
            faces, shape = (
                [("white" if each else colour) for each in own["unsure"]],
                _SHAPES[dashes],
            )
            axes.scatter(mark, markout, area, faces, marker=shape, edgecolors=colour, alpha=0.6)
            axes.plot([], [], shape, color=colour, label=own["tier"][0])
        axes.set(xlabel="mean mark (bp)", ylabel="mean mark-out (bp)")
        legend_above(figure, axes)
        caption = (
            "A point's area grows with the client's volume, and an empty one is unsure. Clients "
            "who hit stale quotes lie to the left, and those who know the next move lie high."
        )
        return Plate("Clients by tier", caption, to_png(figure))
