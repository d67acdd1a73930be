"""Warnings about one solved tier. Each names its cause and what to do."""

from collections.abc import Iterator, Sequence

import numpy as np

from lastlook.tables.table import Table
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.guard import guard

NEXT_TO_NO_REJECTIONS = 1e-3
_COSTLY_SHARE = 0.005  # of the value


def doubts(table: Table) -> Iterator[str]:
    config, summary = table.config, table.summary
    desk = DeskModel.of(config)
    yield from _inverted_by_config(desk)
    widest = max(table.offset_bp.max(), -table.offset_bp.min())
    if widest > desk.far_bp:
        yield (
            f"some quotes are {widest:.0f} bp from the mid, which is very far. Check the config's "
            "units; then lower inventory_limit, or set a max_slippage_bp that allows for them."
        )
    by_choice = summary.shadow_price or not (desk.rejects and desk.clients.marks.has_one_peak)
    if summary.reject_rate < NEXT_TO_NO_REJECTIONS and not by_choice:
        yield (
            f"the model predicts next to no rejections (under {NEXT_TO_NO_REJECTIONS:.1%}) with "
            "its normal marks. If `lastlook calibrate` chose that law for your logs, nothing needs "
            "doing. Otherwise expect more, since real prices jump: fit [marks] with "
            "`lastlook calibrate --marks fitted`."
        )


def costly_order(solutions: Sequence[ExactSolution]) -> Iterator[str]:
    """A warning if keeping the ladder in order gives up much, at the volatility most at risk."""

    def share(solution: ExactSolution, cost: float) -> float:
        return cost / max(abs(solution.value), 1e-300)

    worst = max(solutions, key=lambda each: share(each, each.guard_cost), default=None)
    if worst is None or share(worst, worst.guard_cost) < _COSTLY_SHARE:
        return
    desk = worst.desk
    inverted = worst.long_run_under(
        lambda scores, steps: guard(desk, worst.controls(scores, steps), steps, in_order=False)[0]
    )
    cost = (inverted.gain - worst.long_run.gain) * (desk.config.horizon_days or 1)
    if share(worst, cost) >= _COSTLY_SHARE:
        yield (
            f"larger sizes are widened so that none gets a better price than a smaller one, which "
            f"costs {share(worst, cost):.1%} of the value. Check that price_sensitivity falls with "
            "size; then lower min_spread_bp, or drop the smallest size."
        )


def _inverted_by_config(desk: DeskModel) -> Iterator[str]:
    """A warning if a larger size would be priced better even with firm quotes and no risk."""
    clients, sizes = desk.clients, desk.config.ladder.sizes
    natural_bp = clients.best_offset(clients.markout_bp - clients.marks.mean).ravel()
    if (falls_bp := np.maximum.accumulate(natural_bp) - natural_bp).max() > 1e-3:
        larger = int(falls_bp.argmax())
        smaller = int(natural_bp[:larger].argmax())
        yield (
            f"size {sizes[larger]:g} is priced better than size {sizes[smaller]:g} by this config "
            f"({falls_bp[larger]:.3f} bp, before risk), so the table widens it to match. Check "
            "that price_sensitivity falls with size, and that toxicity_bp and markout_bp do not."
        )
