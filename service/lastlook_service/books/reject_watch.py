"""The reject rate that a table expects, and whether a journal clearly departs from it."""

from bisect import bisect_right
from math import sqrt

from lastlook.table import Table

# Rejections come in bursts and busy spells, so counting them as independent would cry wolf.
CLEAR_RATIO = 1.5  # a law fitted to one week predicts the next no better
CLEAR_ERRORS = 3.5
MIN_RUNS = 16
_BURST = 10  # rejections. With few of them, the runs cannot show how they cluster


def expected_reject_rate(table: Table, tier: str | None, volatility_bp: float | None) -> float:
    """The tier's long-run rate, linear between the table's volatilities as its controls are."""
    summaries = (table if tier is None else table.tiers[tier]).summaries
    if volatility_bp is None:
        volatility_bp = table.config.volatility_bp
    above = bisect_right(summaries, volatility_bp, key=lambda summary: summary.volatility_bp)
    if above in (0, len(summaries)):
        return summaries[max(above - 1, 0)].reject_rate
    low, high = summaries[above - 1 : above + 1]
    weight = (volatility_bp - low.volatility_bp) / (high.volatility_bp - low.volatility_bp)
    return low.reject_rate + weight * (high.reject_rate - low.reject_rate)


class RejectWatch:
    """Tells whether rejections clearly differ from those expected, by the method of batch means.

    The requests are cut into 16 to 32 runs of one length, whose scatter gives the standard error.
    A burst then counts once, however many rejections it holds.
    """

    def __init__(self) -> None:
        self._requests = 0
        self._rejections = 0
        self._expected = 0.0
        self._run_length = 1
        self._excesses: list[float] = []  # of rejections over those expected, in each run

    def add(self, is_rejected: bool, expected_rate: float) -> None:
        if self._requests % self._run_length == 0:
            if len(runs := self._excesses) == 2 * MIN_RUNS:
                self._excesses = [a + b for a, b in zip(runs[::2], runs[1::2], strict=True)]
                self._run_length *= 2
            self._excesses.append(0.0)
        self._excesses[-1] += is_rejected - expected_rate
        self._requests += 1
        self._rejections += is_rejected
        self._expected += expected_rate

    @property
    def differs(self) -> bool:
        runs, found, expected = len(self._excesses), self._rejections, self._expected
        if runs < MIN_RUNS or expected / CLEAR_RATIO <= found <= expected * CLEAR_RATIO:
            return False
        excess = found - expected
        scatter = sum((each - excess / runs) ** 2 for each in self._excesses) * runs / (runs - 1)
        return abs(excess) > CLEAR_ERRORS * sqrt(max(scatter, _BURST * expected))
