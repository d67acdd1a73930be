"""Chooses each size's price sensitivity κ, from its own fit and from the other sizes'.

The largest sizes earn the most money and have the fewest requests, so their own fits are the
noisiest where an error costs most. Neighbouring sizes have much the same sensitivity, and can say
more about a rare size than its own requests do. The desk's own ladder gives the curve through
the sizes its first shape, since the best offset is about 1 / κ.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.demand.poisson import Likelihood
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, too_few
from lastlook_precompute.evidence.intervals import Interval

# The prior on log κ is a sum of five terms, with these standard deviations: a common level, a slope
# in log size, a multiple of 1 / the desk's own offsets, a slow bend, and noise for each size.
_LEVEL_SD = 10.0
_SLOPE_SD = 0.4
_LADDER_SD = 0.5
_BEND_SD = 0.2
_OWN_SD = 0.05
_BEND_LOG_SIZES = 1.5  # how far apart two sizes must be for their bends to differ
_STEPS = 30
_PRECISE = 0.1  # a fit whose standard error is under this share of itself is left alone
_MAX_EXTRAPOLATION = 5  # the most log demand that a guess at κ may add at a zero offset


def choose_sensitivities(
    sizes: list[float],
    slopes: list[Interval | None],
    logistic_slopes: dict[int, Interval],
    likelihood: Likelihood,
    assumptions: Assumptions,
) -> list[Estimate]:
    """`slopes` are the exponential fits. `logistic_slopes`, if any, replace the clear ones."""
    smooth = smooth_sensitivities(sizes, likelihood.usual_bp, [] if logistic_slopes else slopes)
    clear = {n: slope for n, slope in enumerate(slopes) if slope and slope.is_narrow()}
    values = _falling(clear, [_toward(smooth[n], slope) for n, slope in clear.items()])
    chosen: list[Estimate] = []
    for n, (size, slope) in enumerate(zip(sizes, slopes, strict=True)):
        if n in logistic_slopes:
            chosen.append(Estimate(logistic_slopes[n].estimate, interval=logistic_slopes[n]))
        elif n in clear:
            chosen.append(Estimate(values[n], interval=slope))
        else:
            guess = _guess(size, float(likelihood.usual_bp[n]), assumptions)
            if n and guess.value > chosen[-1].value:
                guess = replace(chosen[-1], borrowed="the next smaller size's")
            doubt = _why_unclear(int(likelihood.counts[n]), slope)
            chosen.append(_unless_ruled_out(guess, slope, smooth[n]).doubted(doubt, slope))
    return chosen


def _toward(smooth: Interval | None, own: Interval) -> float:
    """A size's own fit, moved as near to the smooth curve as its interval allows."""
    if smooth is None or own.stderr <= _PRECISE * own.estimate:
        return own.estimate
    return float(np.clip(smooth.estimate, own.low, own.high))


def _falling(fits: dict[int, Interval], values: list[float]) -> dict[int, float]:
    """The nearest values that never rise with size, if each stays inside its own fit's interval.

    A rise that is only noise would ask for a better price on the larger size.
    """
    if fits:
        weights = [fit.stderr**-2 for fit in fits.values()]
        falling = isotonic_regression(values, weights=weights, increasing=False).x.tolist()
        if all(fit.low <= x <= fit.high for fit, x in zip(fits.values(), falling, strict=True)):
            values = falling
    return dict(zip(fits, values, strict=True))


def _guess(size: float, usual_bp: float, assumptions: Assumptions) -> Estimate:
    # The default makes today's offset the best one for a dealer with no inventory.
    default = Estimate(float(f"{1 / max(abs(usual_bp), 0.1):.3g}"), "default")
    guess = assumptions.price_sensitivity(size, usual_bp, default.value)
    return guess if guess.value * abs(usual_bp) <= _MAX_EXTRAPOLATION else default


def _unless_ruled_out(guess: Estimate, own: Interval | None, smooth: Interval | None) -> Estimate:
    if smooth and abs(guess.value - smooth.estimate) > smooth.stderr:
        return Estimate(smooth.estimate, borrowed="a smooth curve through all the sizes")
    if not smooth and own and own.low > 0 and not own.low <= guess.value <= own.high:
        return Estimate(own.estimate)
    return guess


def _why_unclear(requests: int, slope: Interval | None) -> str:
    cure = "quote this size at several offsets, some tenths of a bp apart, at each time of day"
    if requests < MIN_REQUESTS:
        return too_few(requests)
    if slope is None:
        return f"the offset never varied by more than rounding to the tick; {cure}"
    if slope.is_clearly_negative():
        return (
            "demand rises with the offset, as when quotes widen in busy markets; "
            "it takes offsets that are varied on purpose"
        )
    return f"demand shows no clear fall with the offset; log more requests, or {cure}"


def smooth_sensitivities(
    sizes: list[float], usual_bp: Floats, slopes: list[Interval | None]
) -> list[Interval | None]:
    """What all the sizes' own fits together say of each size that has one.

    It takes two clear fits to draw a curve. This is a Gaussian process in log κ, and each step
    linearises the fits about the curve so far.
    """
    used = {n: slope for n, slope in enumerate(slopes) if slope and not slope.is_clearly_negative()}
    clear = [slope.estimate for slope in used.values() if slope.is_narrow()]
    if len(clear) < 2:
        return [None] * len(sizes)
    fitted, stderr = np.array([(slope.estimate, slope.stderr) for slope in used.values()]).T
    x = np.log(sizes)[list(used)]
    ladder = -np.log(np.maximum(usual_bp[list(used)], 0.1))
    x, ladder = x - x.mean(), ladder - ladder.mean()
    bend = np.exp(-((np.subtract.outer(x, x) / _BEND_LOG_SIZES) ** 2) / 2)
    prior = _LEVEL_SD**2 + _SLOPE_SD**2 * np.outer(x, x) + _BEND_SD**2 * bend
    prior += _LADDER_SD**2 * np.outer(ladder, ladder) + _OWN_SD**2 * np.eye(len(x))
    start = np.median(clear) * np.exp(ladder)
    curve = np.zeros(len(x))  # log(κ / start)
    for _ in range(_STEPS):
        sensitivity = start * np.exp(curve)
        gain = prior @ np.linalg.inv(prior + np.diag((stderr / sensitivity) ** 2))
        curve += np.clip(gain @ (curve + fitted / sensitivity - 1) - curve, -1, 1) / 2
    log_stderr = np.sqrt(np.maximum(np.diag(prior - gain @ prior), 0))
    smooth = dict(
        zip(used, map(Interval.lognormal, curve + np.log(start), log_stderr), strict=True)
    )
    return [smooth.get(n) for n in range(len(sizes))]
