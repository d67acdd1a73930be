"""What one request is worth under each protocol, per million of its size.

Every argument is in bp. The mark Y, the price's move during the latency, is normal with the given
`mean` and `sd`, and positive favours the dealer. The `edge`, δ − p − J/z, is how much better off
the dealer is for accepting than for rejecting, if the price has not moved.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple, Protocol, cast

import numpy as np

from lastlook.table import Floats


class Outcome(NamedTuple):
    accept_probability: Floats
    surplus: Floats  # E[(edge + slippage kept)·1{accepted}]
    surplus_slope: Floats  # its derivative by the mark's mean


class LastLook(Protocol):
    """The two functions that a protocol's module defines."""

    def best_tolerance(self, edge: Floats, mean: Floats, sd: Floats) -> Floats:
        """The tolerance that maximises the surplus."""

    def outcome(self, edge: Floats, tolerance: Floats, mean: Floats, sd: Floats) -> Outcome:
        """What a request brings under any tolerance."""


@dataclass(frozen=True)
class FixedTolerance:
    """A protocol whose tolerance is set by hand, as most desks set it."""

    protocol: LastLook
    tolerance_bp: float

    def best_tolerance(self, edge: Floats, mean: Floats, sd: Floats) -> Floats:
        return np.full_like(edge, self.tolerance_bp)

    def outcome(self, edge: Floats, tolerance: Floats, mean: Floats, sd: Floats) -> Outcome:
        return self.protocol.outcome(edge, tolerance, mean, sd)


def load_protocol(name: str) -> LastLook:
    return cast(LastLook, import_module(f"{__name__}.{name}"))


def normal_pdf(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / (2 * np.pi) ** 0.5  # type: ignore[no-any-return]
