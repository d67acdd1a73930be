"""A Poisson equation over many states (inventory, score node), by GMRES.

One banded solve grows with the cube of the score nodes. But the score mostly drifts toward its
stationary value. If it only ever moved that way, the equation could be solved at that node
first and then outward, with one small matrix for each node. That sweep is the preconditioner.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from lastlook.tables.table import Floats
from lastlook_precompute.solver.grids.banded import band_width
from lastlook_precompute.solver.grids.gmres import gmres
from lastlook_precompute.solver.grids.inventory import Stencil

RESIDUAL = 1e-8  # relative
_OVERHEAD = 2e6  # Python's cost for one node and one digit, counted in multiplications


def is_cheaper(rows: int, nodes: int, reach: int, digits: float = 5) -> bool:
    """Than a banded solve. `digits` are those of the residual, summed over the rewards."""
    states = rows * nodes
    banded_work = min(2 * states * band_width(rows, nodes, reach) ** 2, states**3)
    return nodes > 1 and banded_work > nodes * (2 * rows**3 + digits * _OVERHEAD)


def poisson(
    generator: Callable[[Floats], Floats],
    moves: Sequence[tuple[Stencil, Floats]],
    scores: Floats,
    scale: Floats,
    weight: Floats,
    rewards: Floats,
    residual: float,
) -> tuple[Floats, Floats] | None:
    """As `Hjb.poisson`, or None if it does not converge. Arrays are by (inventory, node).

    `moves` holds every move of the inventory, with its rates by (..., inventory, node).
    """
    rows, nodes = scale.shape
    drift = generator(np.tile(scores, (rows, 1)))  # the score's mean change a day
    rest = int(np.argmin(np.abs(drift[0] * scale[0])))  # the node where the score drifts least
    # The average is carried as a constant in h, which the generator ignores.
    carried = weight / scale[0, rest]
    inward = np.sign(rest - np.arange(nodes))
    gaps = np.abs(scores[np.arange(nodes) + inward] - scores) + (inward == 0)
    pull = np.abs(drift * inward) / gaps
    blocks = np.zeros((nodes, rows, rows))
    # Where each state's row starts in the flattened blocks, by (inventory, node).
    starts = np.add.outer(np.arange(rows), rows * np.arange(nodes)) * rows
    for to, rate in moves:
        places = starts + to.rows[..., None]
        np.add.at(blocks.ravel(), places.ravel(), (to.weights * rate).ravel())
    diagonals = blocks.reshape(nodes, -1)[:, :: rows + 1]
    diagonals -= blocks @ np.ones(rows) + pull.T
    blocks[rest, :, 0] -= carried[:, rest]
    factors = [dgetrf(block.T, overwrite_a=True)[:2] for block in blocks]  # in Fortran's order

    def sweep(flat: Floats) -> Floats:
        right, h = flat.reshape(rows, nodes) / scale, np.empty((rows, nodes))
        h[:, rest] = dgetrs(*factors[rest], right[:, rest], trans=1)[0]
        right += carried * h[0, rest]
        for node in (*range(rest + 1, nodes), *range(rest - 1, -1, -1)):
            pulled = pull[:, node] * h[:, node + inward[node]]
            h[:, node] = dgetrs(*factors[node], right[:, node] - pulled, trans=1)[0]
        return h.ravel()

    def operator(flat: Floats) -> Floats:
        h = flat.reshape(rows, nodes)
        return np.ravel(scale * (generator(h) - carried * h[0, rest]))

    solutions = []
    for reward in rewards:
        if (found := gmres(operator, sweep, -(scale * reward).ravel(), residual)) is None:
            return None
        solutions.append(found.reshape(rows, nodes))
    h = np.array(solutions)
    return h - h[:, :1, :1], h[:, 0, rest] / scale[0, rest]
