"""The rule that many desks run today: one spread, a linear skew and a fixed tolerance, for all.

The bid's offset is spread/2 + skew·inventory, and the ask's is spread/2 − skew·inventory. The rule
hedges as the table does, so that only its quotes and its last look differ.
"""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from lastlook.config.model import MINUTES_PER_DAY, Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import LastlookError
from lastlook.tables.table import Cells, Floats, Table, inventory_at
from lastlook_precompute.backtest.figures import PlainRule
from lastlook_precompute.figures.one_policy import (
    NO_CAP,
    OnePolicy,
    OnePolicyModel,
    coarse_grid,
    least_offset_bp,
)
from lastlook_precompute.simulate.arguments import real_number
from lastlook_precompute.solver.threads import one_blas_thread

_MAX_BP = 1000
# How far the search may go from the starting spread, skew and tolerance, in natural logs.
_LOG_REACH = np.array([2.0, 5.0, 5.0])

log = logging.getLogger(__name__)


class GivenTerms(NamedTuple):
    """The terms of the plain rule that a user gave. Those that are None are tuned."""

    spread_bp: tuple[float, ...] | None  # by size
    skew_bp: float | None
    tolerance_bp: float | None

    @staticmethod
    def checked(
        config: Config,
        spread_bp: float | Sequence[float] | None,
        skew_bp: float | None,
        tolerance_bp: float | None,
    ) -> "GivenTerms":
        spreads_bp, sizes = None, len(config.ladder.sizes)
        if spread_bp is not None:
            each = spread_bp if isinstance(spread_bp, list | tuple | np.ndarray) else [spread_bp]
            if len(each) not in (1, sizes):
                raise LastlookError(
                    f"the plain spread has {len(each)} values for {config.name}'s {sizes} sizes. "
                    "Give one, or one for each size."
                )
            checked = [real_number("the plain spread", bp, 0, _MAX_BP) for bp in each]
            spreads_bp = tuple(checked) * (sizes // len(checked))
        if skew_bp is not None:
            skew_bp = real_number("the plain skew", skew_bp, 0, _MAX_BP / config.inventory_limit)
        if tolerance_bp is not None:
            tolerance_bp = real_number("the plain tolerance", tolerance_bp, 0, _MAX_BP)
        return GivenTerms(spreads_bp, skew_bp, tolerance_bp)


def tune(table: Table, config: Config, given: GivenTerms) -> PlainRule | None:
    """The terms that earn most in the model `config`, or None if none were found.

    A tuned tolerance keeps every tier within its cap on the reject rate. The protocol is that of
    the first tier that may reject.
    """
    rejecting = [t.protocol for t in config.by_tier.values() if PROTOCOLS[t.protocol].rejects]
    protocol = next(iter(rejecting), "firm" if given.tolerance_bp is None else "symmetric")
    node = int(np.abs(table.volatility_bp - config.volatility_bp).argmin())
    model = OnePolicyModel(config, protocol, coarse_grid(config, table.summaries[node]))
    inventory, hedges = inventory_at(config, model.grid.steps), table.hedge_millions_per_minute
    selling = np.zeros(inventory.size)
    if hedges is not None:
        selling = -np.interp(inventory, table.inventory, hedges[:, node])
    typical = table.summaries[node].typical_inventory or config.inventory_limit / 10
    start = _starting_terms(model, typical)

    def rule_at(logs: Floats) -> PlainRule:
        spread_bp, skew_bp, tolerance_bp = (start * np.exp(logs)).tolist()
        spreads_bp = given.spread_bp or (max(spread_bp, model.least_spread_bp),) * table.size.size
        skew_bp = skew_bp if given.skew_bp is None else given.skew_bp
        tolerance_bp = tolerance_bp if given.tolerance_bp is None else given.tolerance_bp
        return PlainRule(
            protocol, spreads_bp, skew_bp, None if protocol == "firm" else tolerance_bp
        )

    def tried(logs: Floats) -> OnePolicy:
        rule = rule_at(logs)
        offset_bp = _offsets_bp(rule, inventory)[..., None]
        tolerance_bp = np.array(rule.tolerance_bp or 0.0)
        return model.outcome(offset_bp, tolerance_bp, MINUTES_PER_DAY * selling[:, None])

    if given.tolerance_bp is not None:
        model.caps[:] = NO_CAP
    with one_blas_thread(), warnings.catch_warnings(action="ignore"):
        # Tiers with unlike demand can give the value several peaks, so scan widely first.
        scan = np.array(list(product(np.linspace(-1, 1.5, 6), np.linspace(-3, 2, 6), [0.0])))
        first = max(scan, key=lambda logs: np.nan_to_num(tried(logs).value, nan=-np.inf))
        # Short first steps, since a long one can land where the tolerance no longer matters.
        found = model.maximise(tried, first, _LOG_REACH, float(np.sum(model.income)), 1e-8)
        is_sound = model.is_sound(tried(found))
    if is_sound or all(term is not None for term in given):
        return rule_at(found)
    log.warning(
        "%s: the plain rule could not be tuned, so that rival is left out. Give its terms with "
        "--plain-spread-bp, --plain-skew-bp and --plain-tolerance-bp.",
        config.name,
    )
    return None


def as_table(rule: PlainRule, table: Table) -> Table:
    """The rule on the axes of `table`, so that `Policy` serves it as it serves the others."""
    config = table.config.replace(protocol=rule.protocol, max_reject_rate=None)
    offset_bp = np.maximum(_offsets_bp(rule, table.inventory), least_offset_bp(config))
    shape = (*offset_bp.shape, 2, table.volatility_bp.size)
    cells = Cells(
        np.array([0.0, 1.0]),
        np.broadcast_to(offset_bp[..., None, None], shape),
        np.full(shape, np.inf if rule.tolerance_bp is None else rule.tolerance_bp),
    )
    return replace(table, config=config, cells=(cells,) * len(config.by_tier))


def _offsets_bp(rule: PlainRule, inventory: Floats) -> Floats:
    """By (size, side, inventory)."""
    skew_bp = np.outer([1, -1], rule.skew_bp * inventory)
    return np.asarray(np.add.outer(np.divide(rule.spread_bp, 2), skew_bp))


def _starting_terms(model: OnePolicyModel, typical_inventory: float) -> Floats:
    """A rough spread, skew and tolerance for the size that earns most."""
    rung = int(np.argmax(model.income))
    kappa = np.mean([clients.sensitivity.flat[rung] for clients in model.clients])
    markout_bp = max(0, *(clients.markout_bp.flat[rung] for clients in model.clients))
    # Under a linear skew, the inventory's variance is about size / (2·κ·skew).
    skew_bp = model.size.flat[rung] / (2 * kappa * typical_inventory**2)
    spread_bp = max(2 / kappa + 2 * markout_bp, model.least_spread_bp, 2 * model.least_offset_bp)
    return np.array([spread_bp, skew_bp, 2 * model.usual_mark_bp.max()])
