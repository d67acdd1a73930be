"""What the user of a solved table should know about it."""

from collections.abc import Iterator
from itertools import pairwise

from lastlook.config import PROTOCOLS
from lastlook.policy import Policy
from lastlook.table import Table
from lastlook_precompute.solver.results import ceiling

NEXT_TO_NO_REJECTIONS = 1e-3


def doubts(table: Table) -> Iterator[str]:
    """A sentence for each, about one tier."""
    config, summary = table.config, table.summary
    ladder = Policy(table).quote(1e5 * config.tick, 0, summary.stationary_score).levels
    bids = [(level.size, level.bid.offset_bp) for level in ladder if level.bid]
    for (smaller, its_bp), (larger, tighter_bp) in pairwise(bids):
        if tighter_bp < its_bp - 1e-3:
            yield (
                f"size {larger:g} is priced better than size {smaller:g} ({tighter_bp:.3f} bp "
                f"from the mid against {its_bp:.3f}). Check that price_sensitivity falls, and "
                "toxicity_bp rises, with size."
            )
    if (widest := max(table.offset_bp.max(), -table.offset_bp.min())) > config.max_slippage_bp:
        yield (
            f"some quotes are {widest:.0f} bp from the mid, so a request that hits them is "
            "rejected as off_market. Raise max_slippage_bp, or lower inventory_limit."
        )
    if (share := ceiling.least_share(table)) < ceiling.WARNED_SHARE:
        yield (
            f"a client who is rejected often gets a spread of {max(share, 0):.0%} of the usual "
            f"one, which rewards being rejected. Set max_priced_score = "
            f"{ceiling.advised_ceiling(table):g} under [reputation] to hold it to "
            f"{ceiling.ADVISED_SHARE:.0%}."
        )
    by_choice = config.marks or summary.shadow_price or not PROTOCOLS[config.protocol].rejects
    if summary.reject_rate < NEXT_TO_NO_REJECTIONS and not by_choice:
        yield (
            f"the model predicts next to no rejections (under {NEXT_TO_NO_REJECTIONS:.1%}), since "
            "its marks are normal. Real prices jump, and will bring many more. Fit [marks] to "
            "your logs with `lastlook calibrate --marks fitted`."
        )
