"""Laws of the mark Y: the price's move during the latency, in bp. Positive favours the dealer.

A protocol says which moves are accepted and kept, and a law supplies the expectations. Each module
here holds one law, and a function `from_config` that gives None if a config asks for another.
"""

import pkgutil
from collections.abc import Hashable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lastlook.config.model import Config
from lastlook.tables.table import Floats


class Tail(NamedTuple):
    """The part of a law above a move y."""

    probability: Floats  # P(Y ≥ y)
    excess: Floats  # E[(Y − y)₊]
    density: Floats  # at y


class Law(Protocol):
    """Any array in a law is by size, and broadcasts over (size, side, inventory, score)."""

    @property
    def mean(self) -> Floats | float: ...

    @property
    def sd(self) -> Floats | float: ...

    @property
    def decay(self) -> Floats | float:
        """β: how fast the log of the mean falls as the offset widens."""

    @property
    def has_one_peak(self) -> bool:
        """Whether the surplus has one peak in the tolerance. If not, this is a `LumpyLaw`."""

    def at_offset(self, offset_bp: Floats) -> "Law":
        """The law of the requests that hit a quote at this offset."""

    def of_sizes(self, rungs: NDArray[np.intp]) -> "Law":
        """The law of each of these sizes, given by their places in the ladder."""

    def tail(self, move: Floats) -> Tail: ...


class LumpyLaw(Law, Hashable, Protocol):
    """A law of any shape, which is the same at every size and offset."""

    def odds(self, move: Floats) -> Floats:
        """P(Y > y) over the density at −y, for y ≥ 0."""

    def knots(self) -> Floats:
        """Moves from 0 to the largest that matters, with no lump of the law between two."""


def law_of(config: Config, volatility_bp: float) -> Law:
    """The law that one tier's config asks for: the paper's, unless it asks for another."""
    laws = (module.from_config(config, volatility_bp) for module in _modules())
    law: Law = next(law for law in laws if law is not None)
    return law


@cache
def _modules() -> list[ModuleType]:
    names = sorted((module.name for module in pkgutil.iter_modules(__path__)), key="normal".__eq__)
    return [import_module(f"{__name__}.{name}") for name in names]
