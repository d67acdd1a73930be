"""What one request pays the dealer, against the price's move during the latency."""

import numpy as np

from lastlook.config import PROTOCOLS
from lastlook.table import BID
from lastlook_precompute.figures.study import Study
from lastlook_precompute.figures.style import BLUE, GREY, VERMILION, Plate, panels, to_png


def payoff(study: Study) -> Plate:
    """For the smallest size, at zero inventory and the stationary score."""
    config, clients = study.config, study.desk.clients
    controls = study.controls(np.array([study.summary.stationary_score]))
    offset, tolerance, edge = (float(values[0, BID, 0, 0]) for values in controls)
    law = clients.in_cells(np.zeros(1, np.intp), clients.size.size).law(np.array(offset))
    mean = float(np.mean(law.mean))
    sd, improves = float(clients.mark_sd_bp.flat[0]), PROTOCOLS[config.protocol].improves
    reach = max(3.5 * sd + abs(mean), 1.4 * tolerance)
    move = np.linspace(-reach, reach, 1201)
    kept = np.minimum(move, tolerance) if improves else move

    with panels() as (figure, (axes,)):
        gain = np.where(move >= -tolerance, edge + kept, 0.0)
        axes.plot(move, gain, color=BLUE, label="payoff")
        density = law.tail(move).density
        height = 0.6 * gain.max() / density.max()
        axes.fill_between(
            move, height * density, color=GREY, alpha=0.18, lw=0, label="density of the move"
        )
        axes.axvline(-tolerance, color=VERMILION, ls="--", lw=1.5, label="reject to the left")
        if improves:
            axes.axvline(tolerance, color=VERMILION, ls="-.", lw=1.5, label="improve to the right")
        axes.set_xlabel("price move during the latency (bp; positive favours the dealer)")
        axes.set_ylabel("gain over rejecting (bp)")
        figure.legend(loc="outside upper center", ncols=4)
        png = to_png(figure)
    upside = f"keeps at most {tolerance:.2f} bp of a" if improves else "keeps all of any"
    return Plate(
        f"Payoff of one request: {config.protocol}",
        f"On a size of {config.ladder.sizes[0]:g} M the dealer rejects once the price has moved "
        f"{tolerance:.2f} bp against it, which is {study.summary.reject_probability:.1%} of "
        f"requests, and {upside} favourable move.",
        png,
    )
