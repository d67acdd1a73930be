"""What the two searches for the best quote have in common. The law of marks decides which is used.

`one_peak` follows a first-order condition to its only root. `several_peaks` compares every root,
so its controls can jump from one peak to another as the state changes.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.solver.protocols import Outcome


class Controls(NamedTuple):
    offset_bp: Floats
    tolerance_bp: Floats
    edge_bp: Floats  # δ − α − p − J/z, from which the guard recomputes the tolerance


class Search(Protocol):
    """Arrays are by (size, side, inventory, score), and broadcast."""

    @property
    def controls_jump(self) -> bool: ...

    def best_quote(
        self, break_even_bp: Floats, fallback_bp: Floats, edge_guess: Floats | None
    ) -> tuple[Floats, Floats, Outcome]:
        """The edge and tolerance that maximise λ(edge + break-even)·(fallback + surplus).

        The break-even is the offset at which the edge is zero, and the fallback is what a request
        earns if it is rejected.
        """

    def best_tolerance(self, controls: Controls, cells: NDArray[np.bool_]) -> Floats:
        """The tolerance that earns most at the given offset and edge, in each chosen cell."""
