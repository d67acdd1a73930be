"""A Poisson equation over many states (inventory, score node), by GMRES.

One banded solve grows with the cube of the score nodes. But the score mostly drifts toward its
stationary value. If it only ever moved that way, the equation could be solved at that node
first and then outward, with one small matrix for each node. That sweep is the preconditioner.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from lastlook.tables.table import Floats
from lastlook_precompute.solver.grids.banded import band_width
from lastlook_precompute.solver.grids.inventory import Stencil

RESIDUAL = 1e-8  # relative
_MAX_ITERATIONS = 300
_OVERHEAD = 2e6  # Python's cost for one node and one digit, counted in multiplications


def is_cheaper(rows: int, nodes: int, reach: int, digits: float = 5) -> bool:
    """Than a banded solve. `digits` are those of the residual, summed over the rewards."""
    states = rows * nodes
    banded_work = min(2 * states * band_width(rows, nodes, reach) ** 2, states**3)
    return nodes > 1 and banded_work > nodes * (2 * rows**3 + digits * _OVERHEAD)


def moving(moves: Sequence[tuple[Stencil, Floats]], shape: tuple[int, int]) -> csr_array:
    """Rates, by (..., inventory, node), of moves in the inventory. States are ordered by node."""
    rows, nodes = shape
    if not moves:
        return csr_array((rows * nodes, rows * nodes))
    rates = np.concatenate([(to.weights * rate).reshape(-1, *shape) for to, rate in moves]).T
    targets = np.concatenate([to.rows.reshape(-1, rows) for to, _ in moves]).T
    columns = targets + rows * np.arange(nodes)[:, None, None]
    starts = np.arange(rows * nodes + 1) * rates.shape[-1]
    return csr_array((rates.ravel(), columns.ravel(), starts), shape=(rows * nodes,) * 2)


def poisson(
    generator: Callable[[Floats], Floats],
    moves: Sequence[csr_array],
    drift: Floats,
    scores: Floats,
    scale: Floats,
    weight: Floats,
    rewards: Floats,
    residual: float,
) -> tuple[Floats, Floats] | None:
    """As `Hjb.poisson`, or None if it does not converge. Arrays are by (inventory, node).

    `moves` holds every move of the inventory, and `drift` is the score's, a day.
    """
    rows, nodes = scale.shape
    rest = int(np.argmin(np.abs(drift[0] * scale[0])))  # the node where the score drifts least
    # The average is carried as a constant in h, which the generator ignores.
    carried = weight / scale[0, rest]
    inward = np.sign(rest - np.arange(nodes))
    gaps = np.abs(scores[np.arange(nodes) + inward] - scores) + (inward == 0)
    pull = np.abs(drift * inward) / gaps
    blocks = np.zeros((nodes, rows, rows))
    for each in moves:
        places = np.repeat(np.arange(rows * nodes) * rows, np.diff(each.indptr))
        np.add.at(blocks.ravel(), places + each.indices % rows, each.data)
    blocks[:, range(rows), range(rows)] -= blocks.sum(axis=2) + pull.T
    blocks[rest, :, 0] -= carried[:, rest]
    factors = [dgetrf(block.T, overwrite_a=True)[:2] for block in blocks]  # in Fortran's order

    def sweep(flat: Floats) -> Floats:
        right, h = flat.reshape(rows, nodes) / scale, np.zeros((rows, nodes))
        h[:, rest] = dgetrs(*factors[rest], right[:, rest], trans=1)[0]
        right += carried * h[0, rest]
        for node in (*range(rest + 1, nodes), *range(rest - 1, -1, -1)):
            pulled = pull[:, node] * h[:, node + inward[node]]
            h[:, node] = dgetrs(*factors[node], right[:, node] - pulled, trans=1)[0]
        return h

    def swept(flat: Floats) -> Floats:
        h = sweep(flat)
        return np.ravel(scale * (generator(h) - carried * h[0, rest]))

    operator = LinearOperator((rows * nodes,) * 2, swept, dtype=np.float64)
    solutions = []
    for reward in rewards:
        right = -(scale * reward).ravel()
        found, failed = gmres(operator, right, rtol=residual, restart=_MAX_ITERATIONS, maxiter=2)
        if failed:
            return None
        solutions.append(sweep(found))
    h = np.array(solutions)
    return h - h[:, :1, :1], h[:, 0, rest] / scale[0, rest]
