"""Tolerances, quotes and value against inventory."""

from collections.abc import Sequence

import matplotlib
import numpy as np

from lastlook_precompute.figures.captions import BP, course
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Plate, amount, quantity
from lastlook_precompute.pages.style import BLUE, VERMILION, hide_noise, label_sizes, panels, to_png


def thresholds(studies: Sequence[Study]) -> Plate:
    """One panel for each study, whose protocols must reject."""
    spans = []
    with panels(len(studies)) as (figure, all_axes):
        for study, axes in zip(studies, all_axes, strict=True):
            inventory, _, (bid, *_) = study.bids_by_inventory(study.summary.stationary_score)
            axes.plot(inventory, -bid, color=BLUE, label="bid")
            axes.plot(inventory, -bid[::-1], "--", color=VERMILION, label="ask")
            axes.set(title=study.label, ylabel="reject below this move (bp)")
            label_sizes(axes.xaxis, "inventory")
            hide_noise(axes, 0.1 * study.natural_offset_bp)
            axes.legend()
            spans.append(f"for {study.subject}, it {course(-bid, BP)}")
    return Plate(
        "Rejection thresholds against inventory",
        "The worst move that is accepted on the smallest bid, from short to long: "
        f"{'; '.join(spans)}.",
        to_png(figure),
    )


def quotes(study: Study, approximate: Study | None) -> Plate:
    score, sizes = study.summary.stationary_score, study.config.ladder.sizes
    inventory, bids, _ = study.bids_by_inventory(score)
    near = np.abs(inventory) <= max(study.config.inventory_limit / 2, sizes[0])
    remark = "; lighter lines are larger sizes" * (len(sizes) > 1)
    with panels() as (figure, (axes,)):
        for size, bid, shade in zip(sizes, bids, np.linspace(1, 0.35, len(sizes)), strict=True):
            for side, name, price in (("bid", "Blues", -bid), ("ask", "Oranges", bid[::-1])):
                label = f"{side}, {quantity(size)}" if size in (sizes[0], sizes[-1]) else None
                colour = matplotlib.colormaps[name](0.85 * shade)
                axes.plot(inventory[near], price[near], color=colour, lw=1.6, label=label)
        if approximate:
            bid = approximate.bids_by_inventory(score)[1][0]
            for price, label in ((-bid, f"adiabatic, {quantity(sizes[0])}"), (bid[::-1], None)):
                axes.plot(inventory[near], price[near], "k--", lw=1.2, label=label)
            miss_bp = np.nanmax(np.abs(bid - bids[0])[near])
            remark += f". The adiabatic approximation misses that bid by up to {miss_bp:.4f} bp"
        axes.set_ylabel("price less the mid (bp)")
        label_sizes(axes.xaxis, "inventory")
        figure.legend(loc="outside right center")
    return Plate(
        "Quotes against inventory" + (f": {study.name}" if study.tier else ""),
        f"The dealer skews to get flat. At a score of {score:.3f}, from short to long "
        f"{quantity(inventory[near][-1])}, the smallest bid less the mid "
        f"{course(-bids[0, near], BP)}. With no inventory it is "
        f"{BP(-bids[0, inventory.size // 2])}{remark}.",
        to_png(figure),
    )


def value_surface(study: Study) -> Plate:
    solution = study.exact
    scores = np.linspace(0, 1, 41)
    inventory = solution.hjb.inventory
    inventory = inventory[: max(np.sum(inventory <= study.config.inventory_limit / 2), 2)]
    value = solution.value_function[: inventory.size] @ solution.hjb.nodes.at(scores).T
    value -= value[0, 0]
    with panels() as (figure, (axes,)):
        both = np.append(-inventory[:0:-1], inventory), scores, np.vstack([value[:0:-1], value]).T
        filled = axes.contourf(*both, levels=14, cmap="cividis")
        axes.contour(*both, levels=filled.levels, colors="white", linewidths=0.4, linestyles="-")
        axes.set_ylabel("rejection score R (0 to 1)")
        label_sizes(axes.xaxis, "inventory")
        axes.grid(False)
        figure.colorbar(filled, label="V(q, R) − V(0, 0) (bp·M)")
    return Plate(
        "The value function",
        f"Holding {quantity(inventory[-1])} costs {amount(abs(value[-1, 0]))} bp·M against "
        f"being flat, and a score of 1 costs {amount(abs(value[0, -1]))} bp·M against one of 0.",
        to_png(figure),
    )
