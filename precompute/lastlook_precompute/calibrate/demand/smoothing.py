"""Price sensitivity as a smooth curve over the sizes.

The largest sizes earn the most money and have the fewest requests, so their own fits are the
noisiest where an error costs most. Neighbouring sizes have much the same sensitivity, and say more
about a thin size than its own requests do.
"""

from dataclasses import replace

import numpy as np

from lastlook_precompute.calibrate.estimate import Interval

# The prior on log κ, as standard deviations: its level, its slope in log size, a slow bend, and
# what each size may do alone.
_LEVEL_SD = 10.0
_SLOPE_SD = 0.4
_BEND_SD = 0.2
_OWN_SD = 0.05
_BEND_LOG_SIZES = 1.5  # how far apart two sizes must be for their bends to differ
_STEPS = 30
_PRECISE = 0.1  # a fit whose standard error is under this share of itself is left alone


def smooth_sensitivities(
    sizes: list[float], slopes: list[Interval | None]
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
    x -= x.mean()
    bend = np.exp(-((np.subtract.outer(x, x) / _BEND_LOG_SIZES) ** 2) / 2)
    prior = _LEVEL_SD**2 + _SLOPE_SD**2 * np.outer(x, x) + _BEND_SD**2 * bend
    prior += _OWN_SD**2 * np.eye(len(x))
    usual = np.median(clear)
    curve = np.zeros(len(x))  # log(κ / usual)
    for _ in range(_STEPS):
        sensitivity = usual * np.exp(curve)
        gain = prior @ np.linalg.inv(prior + np.diag((stderr / sensitivity) ** 2))
        curve += np.clip(gain @ (curve + fitted / sensitivity - 1) - curve, -1, 1) / 2
    log_stderr = np.sqrt(np.maximum(np.diag(prior - gain @ prior), 0))
    smooth = dict(
        zip(used, map(Interval.lognormal, curve + np.log(usual), log_stderr), strict=True)
    )
    return [smooth.get(n) for n in range(len(sizes))]


def toward(smooth: Interval | None, own: Interval) -> Interval:
    """A size's own fit, moved as near to the curve as its interval allows."""
    if smooth is None or own.stderr <= _PRECISE * own.estimate:
        return own
    return replace(own, estimate=float(np.clip(smooth.estimate, own.low, own.high)))
