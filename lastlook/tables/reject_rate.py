"""The reject rate that a table predicts, for the backtest and the audit to compare with."""

import numpy as np
from numpy.typing import ArrayLike

from lastlook.tables.table import Floats, Table


def expected_reject_rate(table: Table, tier: str | None, volatility_bp: ArrayLike | None) -> Floats:
    """A tier's long-run reject rate at one volatility or many. A tier of None is the whole desk.

    The rate is linear between the table's volatilities, as the controls are, and constant beyond
    them. A volatility of None is the config's own.
    """
    summaries = (table if tier is None else table.by_tier[tier]).summaries
    at_bp = np.asarray(table.config.volatility_bp if volatility_bp is None else volatility_bp)
    rates = [summary.reject_rate for summary in summaries]
    return np.asarray(np.interp(at_bp, table.volatility_bp, rates))
