"""The figures of a backtest's page."""

import numpy as np
from matplotlib.ticker import PercentFormatter

from lastlook_precompute.backtest.figures import LABELS, Replay
from lastlook_precompute.pages import style
from lastlook_precompute.pages.page import Plate, amount, quantity
from lastlook_precompute.pages.style import BLUE, GREEN, GREY, ORANGE

_LINES = {
    "optimal": (BLUE, "-"),
    "firm": (GREY, ":"),
    "fixed_tolerance": (ORANGE, "--"),
    "plain": (GREEN, "-."),
}
_TIME = "hours of open market"
_BARS = 24


def market(result: Replay) -> Plate:
    hours, ledger = result.times_hours, result.ledgers["optimal"]
    spreads_bp = result.market_spreads_bp
    edges = np.linspace(0, hours.size - 1, _BARS + 1).astype(int)
    requests, rejections = (
        np.diff(total.sum(axis=0)[edges]) for total in (ledger.requests, ledger.rejections)
    )
    with style.panels(3 + (spreads_bp is not None), stacked=True) as (figure, all_axes):
        price, volatility, rejects = *all_axes[:2], all_axes[-1]
        price.plot(hours, result.mids, color="black", linewidth=1)
        price.set_ylabel("mid")
        volatility.plot(hours, result.trailing_volatilities_bp, color=GREEN, label="trailing")
        volatility.plot(
            hours, result.table_volatilities_bp, "--", color="black", lw=1, label="the table's"
        )
        volatility.set(ylabel="volatility (bp a day)", ylim=(0, None))
        predicted = "predicted" if spreads_bp is None else "at the usual spread"
        replayed = rejections / np.maximum(requests, 1)
        rejects.stairs(replayed, hours[edges], fill=True, color=BLUE, alpha=0.6, label="replayed")
        rejects.plot(hours, result.predicted_reject_rates, "--", color="black", label=predicted)
        rejects.set(ylabel="reject rate", xlabel=_TIME, xlim=(0, hours[-1]))
        rejects.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in (volatility, rejects):
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
        caption = (
            f"The trailing volatility peaks at {result.trailing_volatilities_bp.max():.0f} bp a "
            f"day, and the table's replayed reject rate at {replayed.max():.1%}."
        )
        if spreads_bp is not None:
            all_axes[2].plot(hours, spreads_bp, color=ORANGE, linewidth=1)
            all_axes[2].set(ylabel="market's spread (bp)", ylim=(0, None))
            caption += f" The market is widest at {spreads_bp.max():.2f} bp."
        return Plate("The market and the rejections", caption, style.to_png(figure))


def risk(result: Replay) -> Plate:
    hours, ours = result.times_hours, result.ledgers["optimal"]
    with style.panels(2, stacked=True) as (figure, (inventory, risks)):
        for name, ledger in result.ledgers.items():
            colour, line = _LINES[name]
            inventory.plot(hours, ledger.inventory[0], line, color=colour, linewidth=1)
            risks.plot(
                hours, np.sqrt(ledger.variance).mean(axis=0), line, c=colour, label=LABELS[name]
            )
        style.label_sizes(inventory.yaxis, "inventory")
        risks.set(ylabel="risk so far (bp·M)", xlabel=_TIME, xlim=(0, hours[-1]))
        style.legend_above(figure, risks)
    caption = (
        "The first run's inventory, and the risk so far, averaged over the runs. "
        f"The table holds at most {quantity(np.abs(ours.inventory[0]).max())} at these times, and "
        f"its risk reaches {amount(result.policies['optimal'].risk.mean)} bp·M."
    )
    return Plate("Inventory and risk", caption, style.to_png(figure))
