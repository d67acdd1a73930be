"""Figures of a simulation that starts from no inventory and a score of 0."""

import numpy as np

from lastlook_precompute.figures.captions import PERCENT, course
from lastlook_precompute.figures.study import Study
from lastlook_precompute.pages.page import Plate, amount
from lastlook_precompute.pages.style import BLUE, GREY, VERMILION, panels, to_png
from lastlook_precompute.simulate import Simulation


def relaxation(study: Study, run: Simulation) -> Plate:
    hours, stationary = run.times_hours, study.summary.stationary_score
    assert run.score_means is not None  # a report simulates no desk with tiers
    assert run.score_stds is not None
    with panels(2) as (figure, (score, rate)):
        for axes, mean, sd, level, name in (
            (score, run.score_means, run.score_stds, stationary, "stationary score R*"),
            (
                rate,
                100 * run.reject_rate_means,
                100 * run.reject_rate_stds,
                100 * study.summary.reject_rate,
                "long-run reject rate",
            ),
        ):
            # Nothing has been requested at time zero, so a reject rate starts a step later.
            shown = slice(axes is rate, None)
            band = np.maximum(mean - sd, 0)[shown], (mean + sd)[shown]
            axes.plot(hours[shown], mean[shown], color=BLUE, label="mean of the paths")
            axes.fill_between(hours[shown], *band, color=BLUE, alpha=0.15, lw=0, label="± 1 s.d.")
            axes.axhline(level, color=VERMILION, ls="--", lw=1.5, label=name)
            axes.set_xlabel("time (hours)")
            axes.set_ylim(0, 1.35 * max(band[1].max(), level, 1e-3))
            axes.legend(loc="upper right")
        score.set_ylabel("rejection score R (0 to 1)")
        rate.set_ylabel("requests rejected so far (%)")
    return Plate(
        "The score's relaxation",
        f"In {hours[-1]:.3g} hours the mean score {course(run.score_means, '{:.3f}'.format)}. Its "
        f"stationary value is {stationary:.3f}. The share rejected so far "
        f"{course(run.reject_rate_means[1:], PERCENT)}.",
        to_png(figure),
    )


def utility(study: Study, run: Simulation) -> Plate:
    """Paths sorted by their realised reject rate, and averaged in equal groups."""
    # Gains and losses on held inventory average zero, and their noise would hide the slope.
    earned = run.values - run.revaluations
    # Few groups when rejections are rare: finer ones would differ only in their requests.
    count = 5 * int(np.clip(np.sqrt(run.reject_rate * run.requests / earned.size) / 2, 1, 5))
    groups = np.array_split(np.argsort(run.reject_rates, kind="stable"), count)
    rates = np.array([100 * run.reject_rates[group].mean() for group in groups])
    values = np.array([earned[group].mean() for group in groups])
    errors = np.array([earned[group].std() / np.sqrt(group.size) for group in groups])
    with panels() as (figure, (axes,)):
        label = f"mean of {groups[0].size:,} paths, ± 1 s.e."
        axes.plot(rates, values, "o", ms=4, color=BLUE, label=label)
        axes.vlines(rates, values - errors, values + errors, lw=1, color=BLUE)
        axes.axhline(earned.mean(), color=GREY, ls=":", lw=1.5, label="mean of all paths")
        long_run = 100 * study.summary.reject_rate
        axes.axvline(long_run, color=VERMILION, ls="--", lw=1.5, label="long-run reject rate")
        axes.set_xlabel("realised reject rate (%)")
        axes.set_ylabel(f"objective over {run.times_hours[-1]:.3g} hours (bp·M)")
        figure.legend(loc="outside upper center", ncols=3)
    return Plate(
        "Utility against realised rejection",
        "From the paths that rejected least to those that rejected most, the objective in bp·M "
        f"{course(values, amount)}. That leaves out the luck of the mid's moves on inventory.",
        to_png(figure),
    )
