"""Unconstrained rejection: reject past the tolerance, and keep every favourable move."""

from scipy.special import ndtr

from lastlook.table import Floats
from lastlook_precompute.solver.protocols import Outcome, normal_pdf


def best_tolerance(edge: Floats, mean: Floats, sd: Floats) -> Floats:
    """Accept whenever edge + Y ≥ 0."""
    return edge


def outcome(edge: Floats, tolerance: Floats, mean: Floats, sd: Floats) -> Outcome:
    """At the best tolerance the surplus is the paper's Ψ(μ) = νφ(μ/ν) + μΦ(μ/ν), μ = edge + m."""
    a = -(tolerance + mean) / sd
    accept, density = ndtr(-a), normal_pdf(a)
    surplus = (edge + mean) * accept + sd * density
    return Outcome(accept, surplus, accept + (edge - tolerance) * density / sd)
