"""How high a score may be priced before rejections start to pay the client.

The optimum woos a client whose score is high with a tight spread, to win the flow back. With a
score for each client, a latency arbitrageur earns that price by being rejected.
"""

import math

import numpy as np

from lastlook.config import PROTOCOLS
from lastlook.table import Floats, Table

WARNED_SHARE = 0.8  # of the stationary spread
ADVISED_SHARE = 0.9


def advised_ceiling(table: Table) -> float | None:
    """For one tier: a `max_priced_score` that holds the smallest spread to the advised share."""
    ceilings = []
    for scores, shares in _spreads_above_rest(table):
        if past := int(np.argmax(shares < ADVISED_SHARE)):
            ends = [past, past - 1]
            ceilings.append(float(np.interp(ADVISED_SHARE, shares[ends], scores[ends])))
    if not ceilings:
        return None
    scale = 10 ** (1 - math.floor(math.log10(min(ceilings))))
    return float(math.floor(min(ceilings) * scale) / scale)  # down, to two digits


def least_share(table: Table) -> float:
    """The tightest spread that rejections can earn, over the stationary one."""
    return min((float(shares.min()) for _, shares in _spreads_above_rest(table)), default=1.0)


def _spreads_above_rest(table: Table) -> list[tuple[Floats, Floats]]:
    """At each volatility: scores from R* up, and their smallest spread over that at R*."""
    flat = table.offset_bp[0, :, table.inventory.size // 2].sum(axis=0)
    found = []
    for spreads, summary in zip(flat.T, table.summaries, strict=True):
        if PROTOCOLS[table.config.protocol].rejects and summary.spread_bp > 1e-9:
            above = table.score > summary.stationary_score
            scores = np.append(summary.stationary_score, table.score[above])
            found.append((scores, np.append(1.0, spreads[above] / summary.spread_bp)))
    return found
