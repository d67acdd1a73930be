"""The rule that many desks run today: one spread, a linear skew and a fixed tolerance, for all.

The bid's offset is spread/2 + skew·inventory, and the ask's is spread/2 − skew·inventory. The rule
hedges as the table does, so that only its quotes and its last look differ. With `[market]`, its
spread is multiplied by the width, since a rule that ignored the market would be too easy to beat.
"""

import logging
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from lastlook.config.model import Config
from lastlook.config.protocols import PROTOCOLS
from lastlook.errors import LastlookError
from lastlook.tables.table import Cells, Floats, Table
from lastlook_precompute.backtest.figures import PlainRule
from lastlook_precompute.backtest.plain_value import PlainModel, PlainOutcome, least_offset_bp
from lastlook_precompute.simulate.arguments import real_number
from lastlook_precompute.solver.threads import one_blas_thread

_MAX_BP = 1000
_NO_CAP = 2.0  # a reject rate that is never reached
_CAP_SLACK = 1.005  # a tuned rule's reject rate may be so many times its cap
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


def tune(table: Table, file_volatility_bp: float, given: GivenTerms) -> PlainRule | None:
    """The terms that earn most in the model, or None if none were found.

    Tuning on the replay would give the rule foresight that the table lacks. A tuned tolerance keeps
    every tier within its cap. The protocol is that of the first tier that may reject.
    """
    tiers = table.config.by_tier.values()
    rejecting = [tier.protocol for tier in tiers if PROTOCOLS[tier.protocol].rejects]
    protocol = next(iter(rejecting), "firm" if given.tolerance_bp is None else "symmetric")
    is_capped = given.tolerance_bp is None
    caps = np.array([(is_capped and tier.max_reject_rate) or _NO_CAP for tier in tiers])
    model = PlainModel(table, file_volatility_bp, protocol)
    start = model.rough_terms() / [model.width, 1, 1]

    def rule_at(logs: Sequence[float]) -> PlainRule:
        spread_bp, skew_bp, tolerance_bp = (start * np.exp(logs)).tolist()
        spreads_bp = (
            given.spread_bp
            or (max(spread_bp, model.least_spread_bp / model.width),) * table.size.size
        )
        skew_bp = skew_bp if given.skew_bp is None else given.skew_bp
        tolerance_bp = tolerance_bp if given.tolerance_bp is None else given.tolerance_bp
        return PlainRule(
            protocol, spreads_bp, skew_bp, None if protocol == "firm" else tolerance_bp
        )

    @cache  # the caps ask for each point too
    def tried(*logs: float) -> PlainOutcome:
        rule = rule_at(logs)
        offsets_bp = _offsets_bp(rule, model.inventory, model.width)
        return model.outcome(offsets_bp, rule.tolerance_bp or 0.0)

    def loss(logs: Iterable[float]) -> float:
        # Scaled so that the first steps are short: a long one can land where no tolerance matters.
        return float(np.nan_to_num(-tried(*logs).value / np.sum(model.income), nan=1e9))

    with one_blas_thread(), warnings.catch_warnings(action="ignore"):
        # Tiers with unlike demand can give the value several peaks, so scan widely first.
        first = min(product(np.linspace(-1, 1.5, 6), np.linspace(-3, 2, 6), [0.0]), key=loss)
        within_caps = NonlinearConstraint(lambda x: tried(*x).reject_rates / caps, -np.inf, 1)
        bounds = Bounds(-_LOG_REACH, _LOG_REACH)
        found = minimize(
            loss, first, method="SLSQP", bounds=bounds, constraints=within_caps, tol=1e-8
        ).x.tolist()
        value, reject_rates = tried(*found)
    if None not in given or (np.isfinite(value) and (reject_rates <= _CAP_SLACK * caps).all()):
        return rule_at(found)
    log.warning(
        "%s: the plain rule could not be tuned, so that rival is left out. Give its terms with "
        "--plain-spread-bp, --plain-skew-bp and --plain-tolerance-bp.",
        table.config.name,
    )
    return None


def as_table(rule: PlainRule, table: Table) -> Table:
    """The rule on the axes of `table`, so that `Policy` serves it as it serves the others."""
    config = table.config.replace(protocol=rule.protocol, max_reject_rate=None)
    widths = [config.width_at(each) for each in table.volatility_bp]
    by_width = np.stack([_offsets_bp(rule, table.inventory, width) for width in widths], axis=-1)
    offset_bp = np.maximum(by_width, least_offset_bp(config))[..., None, :].repeat(2, axis=-2)
    tolerance_bp = np.full(
        offset_bp.shape, np.inf if rule.tolerance_bp is None else rule.tolerance_bp
    )
    cells = Cells(np.array([0.0, 1.0]), offset_bp, tolerance_bp)
    plain = replace(table, config=config, cells=(cells,) * len(config.by_tier))
    for tier in plain.by_tier.values():  # in place of margins that know the tier's demand
        vars(tier)["margin_bp"] = np.outer(rule.spread_bp, widths) / 2
    return plain


def _offsets_bp(rule: PlainRule, inventory: Floats, width: float) -> Floats:
    """By (size, side, inventory)."""
    skew_bp = np.outer([1, -1], rule.skew_bp * inventory)
    return np.asarray(np.add.outer(np.multiply(rule.spread_bp, width / 2), skew_bp))
