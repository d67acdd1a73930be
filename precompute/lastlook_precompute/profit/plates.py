"""The profit, drawn."""

from datetime import datetime

import polars as pl

from lastlook_precompute.pages import style
from lastlook_precompute.pages.page import Plate


def through_time(parts: pl.DataFrame, end: datetime) -> Plate:
    times = pl.Series([*parts["start"], end]).to_numpy()
    with style.panels(2, stacked=True) as (figure, (money, held)):
        curves = {
            "total": parts["total"],
            "spread and mark-out": parts["spread"] + parts["markout"],
        }
        for (label, earned), colour in zip(curves.items(), (style.GREY, style.BLUE), strict=True):
            money.plot(times, [0, *earned.cum_sum()], color=colour, label=label, linewidth=1.5)
        held.plot(times[1:], parts["position"], color=style.GREEN, linewidth=1)
        money.set(ylabel="earned so far (bp·M)")
        style.label_sizes(held.yaxis, "position")
        style.legend_above(figure, money)
        caption = "The gap between the two curves is hedging and inventory. Times are in UTC."
        return Plate("Through the period", caption, style.to_png(figure))
