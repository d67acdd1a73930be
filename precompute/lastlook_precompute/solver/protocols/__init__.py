"""What one request is worth under each protocol, per million of its size.

Every argument is in bp. The mark Y follows the `law`. The `edge`, δ − p − J/z, is how much better
off the dealer is for accepting than for rejecting, if the price has not moved.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple, Protocol, cast

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.laws import Law, LumpyLaw


class Outcome(NamedTuple):
    accept_probability: Floats
    surplus: Floats  # E[(edge + slippage kept)·1{accepted}]
    surplus_slope: Floats  # its derivative by the mark's mean


class LastLook(Protocol):
    """The two functions that every protocol's module defines."""

    def outcome(self, edge: Floats, tolerance: Floats, law: Law) -> Outcome:
        """What a request brings under any tolerance."""

    def best_tolerance(self, edge: Floats, law: Law) -> Floats:
        """The tolerance that maximises the surplus, under a law that gives it one peak."""


class Choosing(LastLook, Hashable, Protocol):
    """A protocol that rejects also defines `edge_at`, which `several_peaks` needs."""

    def edge_at(self, tolerance: Floats, law: LumpyLaw) -> Floats:
        """The edge at which the surplus has zero slope in this tolerance. Above it, it rises."""


@dataclass(frozen=True)
class FixedTolerance:
    """A protocol whose tolerance is set by hand, as most desks set it."""

    protocol: LastLook
    tolerance_bp: float

    def outcome(self, edge: Floats, tolerance: Floats, law: Law) -> Outcome:
        return self.protocol.outcome(edge, tolerance, law)

    def best_tolerance(self, edge: Floats, law: Law) -> Floats:
        return np.full_like(edge, self.tolerance_bp)


def load_protocol(name: str) -> LastLook:
    return cast(LastLook, import_module(f"{__name__}.{name}"))
