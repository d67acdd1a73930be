"""The policies that a table is compared with, each with the best quotes that its rule allows."""

import logging
import math

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from lastlook.config.model import Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import LastlookError, SolveError, TableError
from lastlook.tables.summary import Summary
from lastlook.tables.table import BID, Floats, Table
from lastlook_precompute.backtest.figures import PolicyName
from lastlook_precompute.simulate.clients import Requesters
from lastlook_precompute.solver.grids.inventory import InventoryGrid
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.pair import solve_desk, solve_fixed_tolerance
from lastlook_precompute.solver.results.summary import Solved, solve_one
from lastlook_precompute.solver.threads import one_blas_thread

_STRIDE = 1.4  # the ratio between neighbouring tolerances in the first scan
_MAX_STRIDES = 16  # each way
_NARROWEST_BP = 0.01
_PRECISION = 2e-3  # as a share of the tolerance
_EDGE_PRECISION = 2e-5  # finer, since the value is not flat at a cap's edge
_TIE = 1e-6  # values that differ by less than this share count as equal

log = logging.getLogger(__name__)


def solve_rivals(
    table: Table, tolerance_bp: float | None, file_volatility_bp: float, trailing_bp: Floats
) -> tuple[dict[PolicyName, Table], float | None]:
    """The tables for firm quotes and for a fixed tolerance, and that tolerance.

    A rival that has no solution is left out. Each covers only the volatilities in `trailing_bp`.
    """
    config, is_given = table.config, tolerance_bp is not None
    if not any(PROTOCOLS[tier.protocol].rejects for tier in config.by_tier.values()):
        if is_given:
            raise LastlookError(
                f"{config.name} has firm quotes, which take no tolerance. "
                "Solve it with another protocol, or leave the fixed tolerance out."
            )
        return {}, None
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
        if tolerance_bp is None:
            tolerance_bp = best_fixed_tolerance(table, file_volatility_bp)
        rivals["fixed_tolerance"] = solve_fixed_tolerance(config, tolerance_bp)
    except (SolveError, TableError):
        if is_given:
            raise SolveError(
                f"{config.name} has no solution with a fixed tolerance of {tolerance_bp:g} bp. "
                "Give a wider one, or leave it out for the model's best."
            ) from None
        log.warning(
            "%s has no solution with the fixed tolerances tried, so that rival is left out. "
            "Name one with --fixed-tolerance-bp.",
            config.name,
        )
        return rivals, None
    return rivals, tolerance_bp


def tuning_config(table: Table, file_volatility_bp: float) -> Config:
    """The model in which a rival is tuned.

    Tuning on the replay would give the rival foresight that the table lacks. So it is tuned on
    what the table knows: the model, and the file's volatility if the table has a volatility axis.
    """
    volatility_bp = float(np.clip(file_volatility_bp, *table.volatility_bp[[0, -1]]))
    return table.config.replace(volatility_bp=volatility_bp, volatility_range_bp=None)


def best_fixed_tolerance(table: Table, file_volatility_bp: float) -> float:
    """The one tolerance that earns most in the model, within any caps on the reject rate."""
    config = tuning_config(table, file_volatility_bp)
    node = int(np.abs(table.volatility_bp - config.volatility_bp).argmin())
    own_bp = _mean_tolerance_bp(table, node)
    search = _ToleranceSearch(config, max(own_bp, _NARROWEST_BP))
    if config == table.config and table.method == "exact" and search.earns(table.summary.value):
        return search.best()  # no fixed tolerance earns more than the table
    search.walk(_STRIDE)
    search.walk(1 / _STRIDE)
    search.refine()
    return search.best()


class _ToleranceSearch:
    """A search for the best fixed tolerance that uses few solves.

    A solve may take seconds, and a narrow tolerance may have no solution. So the search starts from
    the table's own tolerance, which is near the best, and stops each way once the value falls.
    """

    def __init__(self, config: Config, start_bp: float) -> None:
        self._config, self._start_bp = config, start_bp
        self._uncapped = config.replace(max_reject_rate=None)
        self._last: Solved | None = None
        self._tried: dict[float, Summary | None] = {}

    def earns(self, value: float) -> bool:
        """Whether the starting tolerance earns this value, and keeps within the caps."""
        return self._ties(self._start_bp, value) and self._excess(self._start_bp) <= 0

    def walk(self, stride: float) -> None:
        """Multiply the tolerance by `stride` until the value falls, or cannot rise further."""
        widens, tolerance_bp = stride > 1, self._start_bp
        for _ in range(_MAX_STRIDES):
            summary, is_allowed = self._solved(tolerance_bp), self._excess(tolerance_bp) <= 0
            falls = not self._ties(tolerance_bp, max(map(self._value, self._tried)))
            if widens and summary and is_allowed and (falls or summary.reject_rate < _TIE):
                return
            if not widens and (falls or not is_allowed or tolerance_bp < _NARROWEST_BP):
                return
            tolerance_bp *= stride

    def refine(self) -> None:
        """Close in on the peak, and on the edge of the caps if the peak lies past it."""
        peak_bp = max(self._tried, key=self._value)
        (low_bp, high_bp), peak = self._neighbours(peak_bp), self._value(peak_bp)
        is_flat = self._ties(low_bp, peak) or self._ties(high_bp, peak)
        if not is_flat and self._excess(high_bp) <= 0:
            minimize_scalar(
                lambda bp: -max(self._value(bp), peak - abs(peak) - 1),  # finite, if unsolved
                (low_bp, peak_bp, high_bp),
                options={"xtol": _PRECISION},
            )
        if self._excess(max(self._tried, key=self._value)) > 0:
            high_bp = self.best()
            low_bp = self._neighbours(high_bp)[0]
            if self._excess(low_bp) > 0:
                brentq(self._excess, low_bp, high_bp, rtol=_EDGE_PRECISION)

    def best(self) -> float:
        allowed = [bp for bp in self._tried if self._excess(bp) <= 0]
        if not allowed:
            raise SolveError(f"{self._config.name} has no solution with a fixed tolerance")
        best_bp = max(allowed, key=self._value)
        # In a calm model every wide tolerance earns the same, and the table's own is the fair pick.
        is_tied = self._start_bp in allowed and self._ties(self._start_bp, self._value(best_bp))
        return self._start_bp if is_tied else float(best_bp)

    def _neighbours(self, tolerance_bp: float) -> tuple[float, float]:
        """The next tolerances tried below and above this one, or itself where there is none."""
        below = max((bp for bp in self._tried if bp < tolerance_bp), default=tolerance_bp)
        return below, min((bp for bp in self._tried if bp > tolerance_bp), default=tolerance_bp)

    def _solved(self, tolerance_bp: float) -> Summary | None:
        if tolerance_bp not in self._tried:
            # On a fine ladder a coarse grid ranks tolerances as well, in a fraction of the time.
            is_fine = not InventoryGrid.first(self._config).is_exact
            desk = DeskModel(
                self._uncapped, self._config.volatility_bp, tolerance_bp, is_sketch=is_fine
            )
            try:
                with one_blas_thread():
                    self._last = solve_one(desk, near=self._last)
                self._tried[tolerance_bp] = self._last.summary
            except SolveError:
                self._tried[tolerance_bp] = None
        return self._tried[tolerance_bp]

    def _value(self, tolerance_bp: float) -> float:
        summary = self._solved(tolerance_bp)
        return summary.value if summary else -math.inf

    def _ties(self, tolerance_bp: float, best: float) -> bool:
        return self._value(tolerance_bp) >= best - _TIE * abs(best)

    def _excess(self, tolerance_bp: float) -> float:
        """The log of the worst tier's reject rate over its cap. The log suits a root finder."""
        if (summary := self._solved(tolerance_bp)) is None:
            return 1.0
        rates = (tier.reject_rate for tier in summary.by_tier.values())
        caps = (tier.max_reject_rate or 1 for tier in self._config.by_tier.values())
        return max(math.log(rate / cap + 1e-9) for rate, cap in zip(rates, caps, strict=True))


def _mean_tolerance_bp(table: Table, node: int) -> float:
    """The table's tolerance with no inventory and scores of 0, averaged by volume."""
    clients, flat = Requesters(table.config), int(np.searchsorted(table.inventory, 0))
    cells = [
        (tier.offset_bp[:, BID, flat, 0, node], tier.tolerance_bp[:, BID, flat, 0, node])
        for tier in table.by_tier.values()
    ]
    offset_bp, tolerance_bp = np.concatenate(cells, axis=1)
    bids, rejects = np.flatnonzero(clients.sign > 0), np.isfinite(tolerance_bp)
    volume = clients.intensity(bids, offset_bp, 0.0) * clients.size[bids]
    volume *= np.tile(table.quoted[:, BID, flat], len(cells))
    return float(np.average(tolerance_bp[rejects], weights=volume[rejects] + 1e-200))
