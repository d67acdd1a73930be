"""The figures of a backtest's page."""

import numpy as np
from matplotlib.ticker import PercentFormatter

from lastlook_precompute.backtest.figures import LABELS, Replay, margin_of_error
from lastlook_precompute.pages.page import Plate
from lastlook_precompute.pages.style import BLUE, GREEN, GREY, ORANGE, legend_above, panels, to_png

_LINES = {
    "optimal": (BLUE, "-"),
    "firm": (GREY, ":"),
    "fixed_tolerance": (ORANGE, "--"),
    "plain": (GREEN, "-."),
}
_TIME = "hours of open market"
_BARS = 24


def plates(result: Replay) -> list[Plate]:
    return [_market(result), _earnings(result), *([_leads(result)] if result.lead_over else [])]


def _market(result: Replay) -> Plate:
    hours, ledger = result.times_hours, result.ledgers["optimal"]
    edges = np.linspace(0, hours.size - 1, _BARS + 1).astype(int)
    requests, rejections = (
        np.diff(total.sum(axis=0)[edges]) for total in (ledger.requests, ledger.rejections)
    )
    with panels(3, stacked=True) as (figure, (price, volatility, rejects)):
        price.plot(hours, result.mids, color="black", linewidth=1)
        price.set_ylabel("mid")
        volatility.plot(hours, result.trailing_volatilities_bp, color=GREEN, label="trailing")
        volatility.plot(
            hours, result.table_volatilities_bp, "--", color="black", lw=1, label="the table's"
        )
        volatility.set(ylabel="volatility (bp a day)", ylim=(0, None))
        replayed = rejections / np.maximum(requests, 1)
        rejects.stairs(replayed, hours[edges], fill=True, color=BLUE, alpha=0.6, label="replayed")
        rejects.plot(hours, result.predicted_reject_rates, "--", color="black", label="predicted")
        rejects.set(ylabel="reject rate", xlabel=_TIME, xlim=(0, hours[-1]))
        rejects.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in (volatility, rejects):
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
        caption = (
            "The file's mid, its trailing volatility beside the one that the table priced with, "
            "and the optimal policy's reject rate beside the one that its table predicts."
        )
        return Plate("The market and the rejections", caption, to_png(figure))


def _earnings(result: Replay) -> Plate:
    hours = result.times_hours
    with panels(2, stacked=True) as (figure, (objective, inventory)):
        for name, ledger in result.ledgers.items():
            colour, line = _LINES[name]
            objective.plot(hours, ledger.objective.mean(axis=0), line, c=colour, label=LABELS[name])
            inventory.plot(hours, ledger.inventory[0], line, color=colour, linewidth=1)
        objective.set_ylabel("objective (bp·M)")
        legend_above(figure, objective)
        inventory.set(ylabel="inventory (M)", xlabel=_TIME, xlim=(0, hours[-1]))
        caption = "The objective so far, averaged over the runs, and the first run's inventory."
        return Plate("What each policy earned", caption, to_png(figure))


def _leads(result: Replay) -> Plate:
    hours, ours, runs = result.times_hours, result.ledgers["optimal"], result.runs
    with panels(2, stacked=True) as (figure, (whole, steady)):
        for name in result.lead_over:
            (colour, line), rival = _LINES[name], result.ledgers[name]
            gap = ours.objective - rival.objective
            for axes, gaps in ((whole, gap), (steady, gap - ours.revaluation + rival.revaluation)):
                mean = gaps.mean(axis=0)
                margin = margin_of_error(runs**-0.5, runs) * gaps.std(axis=0, ddof=1)
                axes.plot(hours, mean, line, color=colour, label=f"over {LABELS[name]}")
                axes.fill_between(
                    hours, mean - margin, mean + margin, color=colour, alpha=0.2, lw=0
                )
                axes.axhline(0, color="black", linewidth=0.8)
        whole.set_ylabel("lead (bp·M)")
        legend_above(figure, whole)
        steady.set(ylabel="lead before\nrevaluation (bp·M)", xlabel=_TIME, xlim=(0, hours[-1]))
        caption = (
            "The optimal policy's objective less each rival's on the same clients, with 95% bands. "
            "The lower panel leaves out the mid's moves on the inventory, which are mostly luck."
        )
        return Plate("The optimal policy's lead", caption, to_png(figure))
