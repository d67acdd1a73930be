"""Tolerances, quotes and value against inventory."""

from collections.abc import Sequence

import matplotlib
import numpy as np

from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Plate, amount, span
from lastlook_precompute.pages.style import BLUE, GREY, VERMILION, hide_noise, panels, to_png

_INVENTORY = "inventory (millions)"


def thresholds(studies: Sequence[Study]) -> Plate:
    """One panel for each study, whose protocols must reject."""
    spans = []
    with panels(len(studies)) as (figure, all_axes):
        for study, axes in zip(studies, all_axes, strict=True):
            inventory, _, (bid, *_) = study.bids_by_inventory(study.summary.stationary_score)
            axes.plot(inventory, -bid, color=BLUE, label="bid")
            axes.plot(inventory, -bid[::-1], "--", color=VERMILION, label="ask")
            axes.set(xlabel=_INVENTORY, ylabel="reject below this move (bp)")
            axes.set_title(study.label)
            hide_noise(axes, 0.1 * study.natural_offset_bp)
            axes.legend()
            spans.append(f"{span(bid[np.isfinite(bid)], '.2f')} bp for {study.subject}")
    return Plate(
        "Rejection thresholds against inventory",
        "Across inventories, the largest adverse move that is accepted on the smallest size is "
        f"{', and '.join(spans)}.",
        to_png(figure),
    )


def quotes(study: Study, approximate: Study | None) -> Plate:
    score, sizes = study.summary.stationary_score, study.config.ladder.sizes
    inventory, bids, _ = study.bids_by_inventory(score)
    near = np.abs(inventory) <= max(study.config.inventory_limit / 2, sizes[0])
    with panels() as (figure, (axes,)):
        for size, bid, shade in zip(sizes, bids, np.linspace(1, 0.35, len(sizes)), strict=True):
            for name, price in (("Blues", -bid), ("Oranges", bid[::-1])):
                side = "bid" if name == "Blues" else "ask"
                label = f"{side}, {size:g} M" if size in (sizes[0], sizes[-1]) else None
                colour = matplotlib.colormaps[name](0.85 * shade)
                axes.plot(inventory[near], price[near], color=colour, lw=1.6, label=label)
        if approximate:
            bid = approximate.bids_by_inventory(score)[1][0]
            for price, label in ((-bid, f"adiabatic, {sizes[0]:g} M"), (bid[::-1], None)):
                axes.plot(inventory[near], price[near], "k--", lw=1.2, label=label)
        axes.set(xlabel=_INVENTORY, ylabel="price less the mid (bp)")
        figure.legend(loc="outside right center")
    middle, end = inventory.size // 2, np.flatnonzero(near)[0]
    lighter = "; lighter lines are larger sizes" if len(sizes) > 1 else ""
    return Plate(
        "Quotes against inventory" + (f": {study.name}" if study.tier else ""),
        f"The dealer skews to get flat: at a score of {score:.3f} the smallest bid is "
        f"{_from_the_mid(bids[0, middle])} with no inventory, and {_from_the_mid(bids[0, end])} "
        f"when short {-inventory[end]:g} M{lighter}.",
        to_png(figure),
    )


def _from_the_mid(bid_offset_bp: float) -> str:
    return f"{abs(bid_offset_bp):.2f} bp {'under' if bid_offset_bp > 0 else 'over'} the mid"


def approximation_error(study: Study, approximate: Study) -> Plate:
    score = study.summary.stationary_score
    inventory, offset, tolerance = study.bids_by_inventory(score)
    _, rough_offset, rough_tolerance = approximate.bids_by_inventory(score)
    errors = {"offset": rough_offset - offset}
    if study.desk.rejects:
        errors["tolerance"] = rough_tolerance - tolerance
    with panels(len(errors)) as (figure, all_axes):
        for (name, error), axes in zip(errors.items(), all_axes, strict=True):
            for rung, line, colour in ((0, "-", BLUE), (-1, "--", VERMILION))[: len(error)]:
                label = f"{study.config.ladder.sizes[rung]:g} M"
                axes.plot(inventory, error[rung], line, color=colour, label=label)
            axes.axhline(0, color=GREY, lw=0.8)
            hide_noise(axes, 0.002)
            axes.set(xlabel=_INVENTORY, ylabel=f"bid {name}, adiabatic less exact (bp)")
            axes.legend()
    smallest = np.abs(errors["offset"][0])
    return Plate(
        "Error of the adiabatic approximation",
        f"The approximation misses the smallest bid by {smallest[inventory.size // 2]:.4f} bp "
        f"with no inventory, and by up to {np.nanmax(smallest):.2f} bp within the limit.",
        to_png(figure),
    )


def value_surface(study: Study) -> Plate:
    solution = study.exact
    scores = np.linspace(0, 1, 41)
    inventory = solution.hjb.inventory[
        : max((solution.hjb.inventory <= study.config.inventory_limit / 2).sum(), 2)
    ]
    value = solution.value_function[: inventory.size] @ solution.hjb.nodes.at(scores).T
    value -= value[0, 0]
    with panels() as (figure, (axes,)):
        both = np.append(-inventory[:0:-1], inventory), scores, np.vstack([value[:0:-1], value]).T
        filled = axes.contourf(*both, levels=14, cmap="cividis")
        axes.contour(*both, levels=filled.levels, colors="white", linewidths=0.4, linestyles="-")
        axes.set(xlabel=_INVENTORY, ylabel="rejection score R (0 to 1)")
        axes.grid(False)
        figure.colorbar(filled, label="V(q, R) − V(0, 0) (bp·M)")
    return Plate(
        "The value function",
        f"Holding {inventory[-1]:g} M costs {amount(abs(value[-1, 0]))} bp·M against being flat, "
        f"and a score of 1 costs {amount(abs(value[0, -1]))} bp·M against a score of 0.",
        to_png(figure),
    )
