"""What any policy, optimal or not, brings under the stationary distribution of (q, R)."""

from typing import NamedTuple

import numpy as np

from lastlook.table import Floats
from lastlook_precompute.solver.desk import Desk
from lastlook_precompute.solver.hamiltonian import Controls, outcome_under
from lastlook_precompute.solver.hjb import Flows, Hjb


class LongRun(NamedTuple):
    gain: float  # bp·M a day, with no shadow price
    reject_rate: float


def long_run(hjb: Hjb, controls: Controls) -> LongRun:
    """Under `controls`, which are given at the score nodes of `hjb`."""
    desk = hjb.desk
    flows = flows_under(desk, controls, hjb.nodes.scores)
    profit = desk.clients.size * outcome_under(desk, controls).surplus
    reward = ((flows.fills + flows.rejections) * profit).sum(axis=(0, 1)) - hjb.running_cost
    reward -= desk.config.reputation.reject_penalty * flows.total_rejections
    counted = np.array([reward, flows.total_rejections, flows.total_requests])
    gain, rejections, requests = hjb.poisson(flows, counted, np.ones(hjb.shape))[1].tolist()
    return LongRun(gain, max(0.0, rejections / requests))


def flows_under(desk: Desk, controls: Controls, scores: Floats) -> Flows:
    """The fills and rejections that any controls bring, at the first inventories of the grid."""
    quoted = desk.quoted[:, :, : controls.offset_bp.shape[2]]
    log_rate = np.where(quoted, desk.clients.log_rate(controls.offset_bp), -np.inf)
    return Flows.split(
        np.exp(log_rate) * desk.flow(scores), outcome_under(desk, controls).accept_probability
    )
