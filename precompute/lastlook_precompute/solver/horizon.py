"""The finite-horizon solution: the HJB equation integrated back from V(T) = −a·q²."""

import warnings

import numpy as np
from scipy.integrate import LSODA

from lastlook.table import Floats
from lastlook_precompute.solver.grids.banded import band_width
from lastlook_precompute.solver.hjb import Hjb, Trading

_MAX_STEPS = 20_000


def integrate(hjb: Hjb, horizon_days: float) -> Floats | None:
    """V at t = 0, or None if the integration fails. The system is stiff and its Jacobian banded."""
    desk = hjb.desk
    width = band_width(*hjb.shape, reach=desk.config.size_steps[-1])
    latest: Trading | None = None

    def trade(value: Floats) -> Trading:
        nonlocal latest
        latest = hjb.trade(value.reshape(hjb.shape), latest)
        return latest

    def slope(_: float, value: Floats) -> Floats:
        return (trade(value).income - hjb.running_cost).ravel()

    def jacobian(_: float, value: Floats) -> Floats:
        return hjb.generator(trade(value).flows, np.ones(hjb.shape)).storage[width:]

    terminal = np.repeat(-desk.config.terminal_penalty * desk.inventory**2, hjb.nodes.count)
    stepper = LSODA(
        slope,
        0,
        terminal,
        horizon_days,
        rtol=1e-10,
        atol=1e-6,
        jac=jacobian,
        lband=width,
        uband=width,
    )
    with warnings.catch_warnings(action="ignore"):  # its status says the same
        for _ in range(_MAX_STEPS):
            stepper.step()
            if stepper.status != "running" or not np.isfinite(stepper.y).all():
                break
    solved = stepper.status == "finished" and np.isfinite(stepper.y).all()
    return stepper.y.reshape(hjb.shape) if solved else None
