"""The finite-horizon solution: the HJB equation integrated back from V(T) = −a·q²."""

import warnings

import numpy as np
import scipy

from lastlook.tables.table import Floats
from lastlook_precompute.solver.equation.hjb import Hjb, Trading
from lastlook_precompute.solver.grids.banded import band_width

_MAX_STEPS = 20_000


def integrate(hjb: Hjb, horizon_days: float) -> dict[float, Floats] | None:
    """V by the days left, or None on failure. The system is stiff and its Jacobian banded.

    Only V at t = 0 is kept, unless other tiers need it at every time.
    """
    desk = hjb.desk
    width = band_width(*hjb.shape, hjb.reach)
    latest: Trading | None = None

    def trade(days_left: float, value: Floats) -> Trading:
        nonlocal latest
        latest = hjb.trade(value.reshape(hjb.shape), latest, days_left)
        return latest

    def slope(days_left: float, value: Floats) -> Floats:
        return (trade(days_left, value).income - hjb.running_cost).ravel()

    def jacobian(days_left: float, value: Floats) -> Floats:
        return hjb.generator(trade(days_left, value).flows, np.ones(hjb.shape)).storage[width:]

    terminal = np.repeat(-desk.config.terminal_penalty * hjb.inventory**2, hjb.nodes.count)
    values = {0.0: terminal.reshape(hjb.shape).copy()}
    stepper = scipy.integrate.LSODA(
        slope,
        0,
        terminal,
        horizon_days,
        rtol=1e-4 if desk.is_sketch else 1e-10,
        atol=1e-2 * desk.config.ladder.sizes[0] if desk.is_sketch else 1e-6,
        jac=jacobian,
        lband=width,
        uband=width,
    )
    with warnings.catch_warnings(action="ignore"):  # the stepper's status reports any failure
        for _ in range(_MAX_STEPS):
            stepper.step()
            if not desk.others:
                values.clear()
            values[stepper.t] = stepper.y.reshape(hjb.shape).copy()
            if stepper.status != "running" or not np.isfinite(stepper.y).all():
                break
    solved = stepper.status == "finished" and np.isfinite(stepper.y).all()
    return values if solved else None
