"""The paper's reduced HJB equation, on a grid of inventories and Chebyshev nodes in the score:

    −∂V/∂t = g(R)·Σ H(p, J) − ½γσ²q² − ηR − dR·∂V/∂R
    p = [V(q, R) − V(q ± z, R_acc)] / z        J = V(q, R_rej) − V(q, R)

The sum is over sizes and sides. η is the score penalty and d the score's rate of decay, both zero
in the paper's main text. V is an array by (inventory from zero up, node).
"""

from typing import NamedTuple

import numpy as np

from lastlook.table import Floats
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.grids.banded import BlockBanded
from lastlook_precompute.solver.grids.chebyshev import ScoreNodes
from lastlook_precompute.solver.hamiltonian import Controls, Optimum, maximise

# Past this, H grows with its logarithm. A steep terminal penalty or a poor guess would otherwise
# overflow; no solution comes near it.
LOG_MAX_HAMILTONIAN = np.log(1e14)


class Flows(NamedTuple):
    """Events a day, by (size, side, inventory, node)."""

    fills: Floats
    rejections: Floats

    @staticmethod
    def split(requests: Floats, accept_probability: Floats) -> "Flows":
        return Flows(requests * accept_probability, requests * (1 - accept_probability))

    @property
    def total_requests(self) -> Floats:
        return np.asarray((self.fills + self.rejections).sum(axis=(0, 1)))

    @property
    def total_rejections(self) -> Floats:
        return np.asarray(self.rejections.sum(axis=(0, 1)))


class Trading(NamedTuple):
    """The best response to a value function."""

    controls: Controls
    flows: Flows
    income: Floats  # every term of the equation that depends on V, a day


class Hjb:
    def __init__(self, desk: Desk, node_count: int) -> None:
        self.desk = desk
        self.nodes = nodes = ScoreNodes(node_count)
        self.shape = (desk.inventory.size, node_count)
        self.running_cost: Floats = (
            desk.risk_cost * desk.inventory[:, None] ** 2
            + desk.config.reputation.score_penalty * nodes.scores
        )
        self._after_accept = nodes.at(desk.score_if_accepted(nodes.scores))
        self._after_reject = nodes.at(desk.score_if_rejected(nodes.scores))
        self._decay = -desk.score_decay_per_day * nodes.scores[:, None] * nodes.derivative()
        self._rows = np.arange(desk.inventory.size)
        moves = np.multiply.outer(desk.config.size_steps, (1, -1))[..., None]
        self._row_after_fill = np.where(desk.quoted[..., 0], abs(self._rows + moves), self._rows)

    def optimum(
        self,
        value: Floats,
        scores: Floats,
        edge_guess: Floats | None = None,
        rows: int | None = None,
    ) -> Optimum:
        """The best controls under V, at any scores and at the first `rows` inventories."""
        desk, at = self.desk, self.nodes.at
        now = value[:rows] @ at(scores).T
        filled = (value @ at(desk.score_if_accepted(scores)).T)[self._row_after_fill[..., :rows]]
        rejected = value[:rows] @ at(desk.score_if_rejected(scores)).T
        # The true J is never positive, but an iterate's can be.
        reject_jump = np.minimum(rejected - now, 0.0)
        return maximise(desk, (now - filled) / desk.clients.size, reject_jump, edge_guess)

    def trade(self, value: Floats, near: Trading | None = None) -> Trading:
        """Maximise every Hamiltonian, starting from the controls of a `near` value function."""
        desk = self.desk
        best = self.optimum(value, self.nodes.scores, near.controls.edge_bp if near else None)
        with np.errstate(all="ignore"):
            excess = np.maximum(best.log_rate + np.log(best.payoff) - LOG_MAX_HAMILTONIAN, 0.0)
            requests = np.exp(best.log_rate - excess) * desk.quoted * desk.flow(self.nodes.scores)
            income = (requests * best.payoff * (1 + excess)).sum(axis=(0, 1))
        flows = Flows.split(requests, best.accept_probability)
        return Trading(best.controls, flows, income + value @ self._decay.T)

    def generator(self, flows: Flows, row_scale: Floats) -> BlockBanded:
        """The generator of (q, R) under `flows`. By the envelope theorem it is ∂income/∂V."""
        rows, scale = self._rows, row_scale[..., None]
        matrix = BlockBanded(*self.shape, reach=self.desk.config.size_steps[-1])
        stay = (
            flows.total_rejections[..., None] * self._after_reject
            - flows.total_requests[..., None] * np.eye(self.nodes.count)
            + self._decay
        )
        matrix.add(rows, rows, scale * stay)
        for size, side in np.ndindex(flows.fills.shape[:2]):
            fills = flows.fills[size, side, ..., None]
            matrix.add(rows, self._row_after_fill[size, side], scale * fills * self._after_accept)
        return matrix

    def poisson(
        self, flows: Flows, rewards: Floats, weight: Floats, discount: float = 0.0
    ) -> tuple[Floats, Floats]:
        """For each reward f, the h and the number a with f + generator·h = a·weight, h(0, 0) = 0.

        With a weight of 1, a is the long-run average of f. A `discount` for each event shortens the
        horizon over which h adds up f.
        """
        scale = 1 / (flows.total_requests + self.desk.score_decay_per_day + 1e-9)
        matrix = self.generator(flows, scale)
        if discount:
            matrix.add(self._rows, self._rows, -discount * np.eye(self.nodes.count))
        # The generator is singular, as it ignores constants. A term in h(0, 0) mends that within
        # the band, and vanishes from the answer, where h(0, 0) = 0.
        pin = np.zeros((1, self.nodes.count, self.nodes.count))
        pin[0, :, 0] = -scale[0] / scale[0].min()
        matrix.add(self._rows[:1], self._rows[:1], pin)
        right = np.concatenate([[weight], rewards]) * scale
        unit, *solved = matrix.solve(right.reshape(len(right), -1).T).T.reshape(right.shape)
        averages = np.array([h[0, 0] / unit[0, 0] for h in solved])
        return averages[:, None, None] * unit - solved, averages
