"""A value for the config, with what the logs say of it and how firmly."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

from lastlook_precompute.evidence.intervals import Interval

MIN_REQUESTS = 30  # of one size; with fewer, normal intervals mean little

Source = Literal["logs", "like", "default"]


@dataclass(frozen=True)
class Estimate:
    value: float  # what the config gets
    source: Source = "logs"
    interval: Interval | None = None
    doubt: str | None = None  # why the logs do not identify the value, and what data would
    borrowed: str = ""  # whose value it is, if it was fitted to other requests

    def doubted(self, doubt: str, interval: Interval | None = None) -> Self:
        """This value as a stand-in, beside what the logs gave."""
        return replace(self, interval=interval, doubt=doubt)

    @property
    def note(self) -> str | None:
        return f"{self.doubt}. The config has {self.borrowed}" if self.borrowed else self.doubt

    @property
    def written(self) -> float:
        return self.rounded(self.value, 4) if self.source == "logs" else float(f"{self.value:.6g}")

    def rounded(self, number: float, least_digits: int = 3) -> float:
        """Round to the standard error's second digit, keeping up to six significant digits."""
        digits = 3
        if self.interval and number:
            ratio = abs(number) / self.interval.stderr if self.interval.stderr else math.inf
            digits = math.ceil(math.log10(min(max(ratio, 100), 1e5))) + 1
        return float(f"{number:.{max(digits, least_digits)}g}")


def times_more_data(interval: Interval, or_within: float = 0.0) -> str:
    """How much more data of the same kind would make it narrow, in words."""
    goal = max(interval.low / 2, or_within) or abs(interval.estimate) / 2
    times = ((interval.high - interval.low) / 2 / goal) ** 2 if goal else math.inf
    return f"about {float(f'{max(times, 2):.1g}'):.0f} times" if times < 950 else "many times"


def too_few(count: int) -> str:
    return f"only {count} requests; it takes {MIN_REQUESTS} at the least, and better hundreds"
