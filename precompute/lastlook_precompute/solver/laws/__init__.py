"""Laws of the mark Y: the price's move during the latency, in bp. Positive favours the dealer.

A protocol says what is accepted and kept, and a law supplies the expectations.
"""

from typing import NamedTuple, Protocol

from lastlook.table import Floats


class Tail(NamedTuple):
    """At a move y."""

    probability: Floats  # P(Y ≥ y)
    excess: Floats  # E[(Y − y)₊]
    density: Floats


class Law(Protocol):
    @property
    def mean(self) -> Floats | float: ...

    def tail(self, move: Floats) -> Tail: ...
