"""What any policy, optimal or not, brings under the stationary distribution of (q, R)."""

from typing import NamedTuple

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.solver.equation.background import Shift
from lastlook_precompute.solver.equation.hjb import Flows, Hjb
from lastlook_precompute.solver.grids.inventory import Steps
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import outcome_under
from lastlook_precompute.solver.model.search import Controls

_LOG_LEAST_RATE = -300.0  # a tier that is priced out must not underflow to no requests at all


class LongRun(NamedTuple):
    """Averages a day. The first four are this tier's, and the rest are the whole desk's."""

    requests: float
    rejections: float
    volume: float  # millions
    markout_cost: float  # bp·M
    gain: float  # bp·M, before this tier's shadow price
    hedged: float  # millions
    inventory_squared: float
    moves_squared: float  # the sum of each fill's and hedge's size squared

    @property
    def reject_rate(self) -> float:
        return min(max(0.0, self.rejections / self.requests), 1.0) if self.requests > 0 else 0.0


def long_run(
    hjb: Hjb,
    shifts: tuple[Shift, ...],
    background_reward: Floats,
    controls: Controls,
    scores: Floats | None = None,
) -> LongRun:
    """The averages under `controls` at the nodes of `hjb`, beside other tiers and hedges.

    Controls that jump may be given at the `scores` of many more nodes. Their flows are then fitted
    by least squares, so the result does not depend on which side of the jump a node falls.
    """
    desk, size = hjb.desk, hjb.desk.clients.size
    at = hjb.nodes.scores if scores is None else scores
    requests = requests_under(desk, controls, at, hjb.grid.steps)
    outcome = outcome_under(desk, controls)
    fills, rejections, _ = Flows.split(requests, outcome.accept_probability)
    reward = (requests * size * outcome.surplus).sum(axis=(0, 1))
    if scores is not None:
        fit = hjb.nodes.fit(scores.size).T
        fills, rejections, reward = fills @ fit, rejections @ fit, reward @ fit
    flows = Flows(fills, rejections, shifts)
    reward -= hjb.running_cost + desk.config.reputation.reject_penalty * flows.total_rejections
    counted = np.broadcast_arrays(
        flows.total_requests,
        flows.total_rejections,
        (flows.fills * size).sum(axis=(0, 1)),
        (flows.fills * size * desk.clients.markout_bp).sum(axis=(0, 1)),
        reward + background_reward,
        shifts[-1].rate * shifts[-1].millions if desk.config.hedging else 0.0,
        hjb.inventory[:, None] ** 2,
        (fills * size**2).sum(axis=(0, 1)) + sum(s.total(s.rate * s.millions**2) for s in shifts),
    )
    return LongRun(*hjb.poisson(flows, np.array(counted), np.ones(hjb.shape))[1].tolist())


def requests_under(desk: DeskModel, controls: Controls, scores: Floats, steps: Steps) -> Floats:
    """The requests a day that any controls bring."""
    room = desk.room(steps)
    log_rate = np.maximum(desk.clients.log_rate(controls.offset_bp), _LOG_LEAST_RATE)
    log_rate = np.where(room, log_rate, -np.inf)
    return np.asarray(np.exp(log_rate) * room * desk.flow(scores))
