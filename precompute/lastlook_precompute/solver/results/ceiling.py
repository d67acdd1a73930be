"""How high `max_priced_score` may be before being rejected starts to pay a client.

When the score is high, the optimum quotes a tight spread to win the flow back. With a score for
each client, a latency arbitrageur can earn that price on purpose, by being rejected.
"""

import math

import numpy as np

from lastlook.config.protocols import PROTOCOLS
from lastlook.tables.table import Floats, Table

# Shares of the usual spread.
WARNED_SHARE = 0.8
ADVISED_SHARE = 0.9


def advised_ceiling(table: Table) -> float | None:
    """For one tier: a `max_priced_score` that keeps the smallest size at the advised share."""
    ceilings = []
    for scores, shares in _spread_shares(table):
        if past := int(np.argmax(shares < ADVISED_SHARE)):
            ends = [past, past - 1]
            ceilings.append(float(np.interp(ADVISED_SHARE, shares[ends], scores[ends])))
    if not ceilings:
        return None
    decimals = 1 - math.floor(math.log10(min(ceilings)))
    return float(math.floor(min(ceilings) * 10**decimals) / 10**decimals)  # down, to two digits


def least_share(table: Table) -> float:
    """The tightest spread that rejections can earn, as a share of the usual one."""
    return min((float(shares.min()) for _, shares in _spread_shares(table)), default=1.0)


def _spread_shares(table: Table) -> list[tuple[Floats, Floats]]:
    """At each volatility: rising scores, and the smallest size's spread as a share of the usual.

    The usual spread is that at the stationary score. But for a very small size the spread can have
    collapsed long before that score. The usual one is then that of a client with no rejections.
    """
    if not PROTOCOLS[table.config.protocol].rejects:
        return []
    flat = table.offset_bp[0, :, table.inventory.size // 2].sum(axis=0)
    found = []
    for spreads, summary in zip(flat.T, table.summaries, strict=True):
        score, usual_bp = summary.only_tier.stationary_score, summary.only_tier.spread_bp
        if usual_bp < WARNED_SHARE * spreads[0]:
            score, usual_bp = 0.0, spreads[0]
        if usual_bp > 1e-9:
            above = table.score > score
            shares = np.append(1.0, spreads[above] / usual_bp)
            found.append((np.append(score, table.score[above]), shares))
    return found
