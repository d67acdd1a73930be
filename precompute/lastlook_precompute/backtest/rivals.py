"""The policies that a table is compared with, each with the best quotes that its rule allows."""

import logging

import numpy as np

from lastlook.config.model import Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import LastlookError, SolveError, TableError
from lastlook.tables.table import Floats, Table
from lastlook_precompute.backtest.figures import PolicyName
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import solve_desk, solve_fixed_tolerance

log = logging.getLogger(__name__)


def solve_rivals(
    config: Config, tolerance_bp: float | None, trailing_bp: Floats
) -> dict[PolicyName, Table]:
    """Firm quotes and any fixed tolerance, each for only the volatilities in `trailing_bp`."""
    if not any(PROTOCOLS[tier.protocol].rejects for tier in config.by_tier.values()):
        if tolerance_bp is not None:
            raise LastlookError(
                f"{config.name} has firm quotes, which take no tolerance. "
                "Solve it with another protocol, or leave the fixed tolerance out."
            )
        return {}
    if bounds := config.volatility_range_bp:
        read_bp = np.clip(np.append(trailing_bp, config.volatility_bp), bounds[0], bounds[1])
        if read_bp.min() < read_bp.max():
            config = config.replace(volatility_range_bp=(read_bp.min(), read_bp.max()))

    rivals: dict[PolicyName, Table] = {}
    try:
        firm = config.replace(protocol="firm", max_reject_rate=None)
        rivals["firm"], _ = solve_desk(DeskModel.of(firm))
    except (SolveError, TableError):
        log.warning("%s has no solution with firm quotes, so that rival is left out.", config.name)
    try:
        if tolerance_bp is not None:
            rivals["fixed_tolerance"] = solve_fixed_tolerance(config, tolerance_bp)
    except (SolveError, TableError):
        raise SolveError(
            f"{config.name} has no solution with a fixed tolerance of {tolerance_bp:g} bp. "
            "Give a wider one, or leave it out."
        ) from None
    return rivals
