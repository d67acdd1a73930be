"""Whether a journal's reject rate clearly departs from the one that its table expects."""

from math import sqrt

# Rejections come in bursts, so a test that took them as independent would raise false alarms.
CLEAR_RATIO = 1.5  # a model fitted to one week's logs can miss the next week's rate by this factor
CLEAR_ERRORS = 3.5  # standard errors
MIN_RUNS = 16
_BURST = 10  # the fewest rejections assumed in a burst, since a short journal cannot show its size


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
        self._excesses: list[float] = []  # for each run, rejections found less those expected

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
