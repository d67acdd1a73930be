"""What one request pays the dealer, against the price's move during the latency."""

import numpy as np

from lastlook.config.protocols import PROTOCOLS
from lastlook.tables.table import BID
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Plate, quantity
from lastlook_precompute.pages.style import BLUE, GREY, VERMILION, legend_above, panels, to_png
from lastlook_precompute.solver.laws.mixture import Mixture
from lastlook_precompute.solver.methods.solution import FLAT
from lastlook_precompute.solver.results.advice import NEXT_TO_NO_REJECTIONS


def payoff(study: Study) -> Plate:
    """For the smallest size, at zero inventory and the stationary score."""
    config, clients = study.config, study.desk.clients
    controls = study.controls_at_rest(FLAT)
    offset, tolerance, edge = (float(values[0, BID, 0, 0]) for values in controls)
    law = clients.in_cells(np.zeros(1, np.intp), clients.size.size).law(np.array(offset))
    mean = float(np.mean(law.mean))
    sd, improves = float(np.mean(law.sd)), PROTOCOLS[config.protocol].improves
    reach = max(3.5 * sd + abs(mean), 1.4 * tolerance, 1e-3)
    # Each hump of the density gets points of its own, however narrow it is.
    humps = law.components if isinstance(law, Mixture) else ((1.0, mean, sd),)
    near = [at + width * np.linspace(-4, 4, 81) for _, at, width in humps]
    move = np.unique(np.concatenate([np.linspace(-reach, reach, 1201), *near]).clip(-reach, reach))
    still = law.still if isinstance(law, Mixture) else 0.0
    kept = np.minimum(move, tolerance) if improves else move

    with panels() as (figure, (axes,)):
        gain = np.where(move >= -tolerance, edge + kept, 0.0)
        axes.plot(move, gain, color=BLUE, label="payoff")
        density = law.tail(move).density
        top = 0.6 * np.abs(gain).max()
        if density.any():
            height = top * density / density.max()
            axes.fill_between(move, height, color=GREY, alpha=0.25, lw=0, label="density of moves")
        if still:
            axes.plot([0, 0], [0, top], "-o", markevery=[1], color=GREY, label="no move")
            axes.annotate(f"{still:.0%}", (0, top), (-8, 0), textcoords="offset points", ha="right")
        axes.axvline(-tolerance, color=VERMILION, ls="--", lw=1.5, label="reject to the left")
        if improves:
            axes.axvline(tolerance, color=VERMILION, ls="-.", lw=1.5, label="improve to the right")
        axes.set_xlabel("price move during the latency (bp; positive favours the dealer)")
        axes.set_ylabel("gain over rejecting (bp)")
        legend_above(figure, axes)
    upside = f"keeps at most {tolerance:.2f} bp of a" if improves else "keeps all of any"
    rejected = study.summary.reject_probability
    often = "next to no" if rejected < NEXT_TO_NO_REJECTIONS else f"{rejected:.1%} of"
    atom = f" On {still:.0%} of requests the price has not moved, and they are always accepted."
    return Plate(
        f"Payoff of one request: {study.name}",
        f"On a size of {quantity(config.sizes[0])} the dealer rejects once the price has moved "
        f"{tolerance:.2f} bp against it, which the model expects of {often} requests, and "
        f"{upside} favourable move.{atom if still else ''}",
        to_png(figure),
    )
