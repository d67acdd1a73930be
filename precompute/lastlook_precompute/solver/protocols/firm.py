"""Firm quotes: every request is filled, and the dealer bears the mean mark."""

import numpy as np

from lastlook.table import Floats
from lastlook_precompute.solver.protocols import Outcome


def best_tolerance(edge: Floats, mean: Floats, sd: Floats) -> Floats:
    return np.full_like(edge, np.inf)


def outcome(edge: Floats, tolerance: Floats, mean: Floats, sd: Floats) -> Outcome:
    always = np.ones_like(edge)
    return Outcome(always, edge + mean, always)
