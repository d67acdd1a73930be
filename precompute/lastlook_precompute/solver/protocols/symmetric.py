"""Symmetric tolerance with capped slippage: reject below −ε, and give back any gain above +ε.

As in the paper, a = (−ε − m)/ν and b = (ε − m)/ν.
"""

import numpy as np
from scipy.special import erfcx, ndtr

from lastlook.table import Floats
from lastlook_precompute.solver.protocols import Outcome, normal_pdf


def best_tolerance(edge: Floats, mean: Floats, sd: Floats) -> Floats:
    """The root of ε = edge + ν(1 − Φ(b))/φ(a), or 0 if it is negative.

    For m ≤ 0 the right side is convex and falling in ε, so Newton's method climbs to the root
    from ε = edge without overshooting.
    """
    tolerance = np.maximum(edge, 0.0)
    tilt = 2 * mean / sd**2
    for _ in range(50):
        b = (tolerance - mean) / sd
        # The Mills ratio at b, times φ(b)/φ(a): neither overflows, however small ν is.
        mills = np.sqrt(np.pi / 2) * erfcx(b / np.sqrt(2))
        densities = np.exp(tilt * tolerance)
        slope = 1 + densities * (1 - mills * (b + sd * tilt))
        step = np.maximum((edge + sd * mills * densities - tolerance) / slope, 0.0)
        tolerance = tolerance + step
        if not (step > 1e-6 * sd).any():  # the error left is about the square of that
            break
    return tolerance


def outcome(edge: Floats, tolerance: Floats, mean: Floats, sd: Floats) -> Outcome:
    """The surplus is edge·B + C, with the paper's B and C."""
    a, b = -(tolerance + mean) / sd, (tolerance - mean) / sd
    accept, improve, density = ndtr(-a), ndtr(-b), normal_pdf(a)
    on_rate = accept - improve
    kept = mean * on_rate + sd * (density - normal_pdf(b)) + tolerance * improve
    return Outcome(accept, edge * accept + kept, on_rate + (edge - tolerance) * density / sd)
