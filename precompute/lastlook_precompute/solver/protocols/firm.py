"""Firm quotes: every request is filled, and the dealer bears the mean mark."""

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Law
from lastlook_precompute.solver.protocols import Outcome


def outcome(edge: Floats, tolerance: Floats, law: Law) -> Outcome:
    always = np.ones_like(edge)
    return Outcome(always, edge + law.mean, always)


def best_tolerance(edge: Floats, law: Law) -> Floats:
    return np.full_like(edge, np.inf)
