"""Symmetric tolerance with capped slippage: reject below −ε, and give back any gain above +ε.

With f the mark's density, the surplus has the slope (edge − ε)·f(−ε) + P(Y > ε) in ε. So it is
level where ε = edge + P(Y > ε)/f(−ε). That ratio is the law's `odds`.
"""

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Law, LumpyLaw
from lastlook_precompute.solver.laws.normal import Normal
from lastlook_precompute.solver.protocols import Outcome


def outcome(edge: Floats, tolerance: Floats, law: Law) -> Outcome:
    """The surplus is edge·B + C, with the paper's B and C.

    If accepted, edge + min(Y, ε) is (edge − ε) + (Y + ε)₊ − (Y − ε)₊.
    """
    accepted, improved, margin = law.tail(-tolerance), law.tail(tolerance), edge - tolerance
    return Outcome(
        accepted.probability,
        margin * accepted.probability + accepted.excess - improved.excess,
        accepted.probability - improved.probability + margin * accepted.density,
    )


def best_tolerance(edge: Floats, law: Normal) -> Floats:
    """The ε at which the surplus is level, or 0 if that is negative.

    The odds are convex and falling, so Newton's method reaches it from below without overshooting.
    """
    tolerance = np.maximum(edge, 0.0)
    for _ in range(50):
        odds, slope = law.odds(tolerance)
        step = np.maximum((edge + odds - tolerance) / (1 - slope), 0.0)
        tolerance = tolerance + step
        if not (step > 1e-6 * law.sd).any():  # the error left is about the square of that
            break
    return tolerance


def edge_at(tolerance: Floats, law: LumpyLaw) -> Floats:
    return tolerance - law.odds(tolerance)
