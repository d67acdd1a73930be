"""Unconstrained rejection: reject past the tolerance, and keep every favourable move."""

from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Law
from lastlook_precompute.solver.protocols import Outcome


def outcome(edge: Floats, tolerance: Floats, law: Law) -> Outcome:
    """If accepted, edge + Y is (edge − ε) + (Y + ε)₊."""
    accepted, margin = law.tail(-tolerance), edge - tolerance
    return Outcome(
        accepted.probability,
        margin * accepted.probability + accepted.excess,
        accepted.probability + margin * accepted.density,
    )


def best_tolerance(edge: Floats, law: Law) -> Floats:
    """Accept whenever edge + Y ≥ 0."""
    return edge


def edge_at(tolerance: Floats, law: Law) -> Floats:
    return tolerance
