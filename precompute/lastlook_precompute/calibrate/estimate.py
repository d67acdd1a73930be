"""A value for the config, with what the logs say of it and how firmly."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Z_95 = 1.96
MIN_REQUESTS = 30  # of one size; with fewer, normal intervals mean little

Source = Literal["logs", "like", "default"]


class Assumption(NamedTuple):
    """The value to use where the logs do not show one."""

    value: float
    source: Source
    borrowed: str = ""  # whose value it is, if it was fitted to other requests


@dataclass(frozen=True)
class Interval:
    """A best fit, its standard error, and its 95% confidence interval."""

    estimate: float
    stderr: float
    low: float
    high: float

    @classmethod
    def normal(cls, estimate: float, stderr: float) -> "Interval":
        return cls(estimate, stderr, estimate - Z_95 * stderr, estimate + Z_95 * stderr)

    @classmethod
    def lognormal(cls, log_estimate: float, log_stderr: float) -> "Interval":
        logs = cls.normal(log_estimate, log_stderr)
        low, estimate, high = (math.exp(min(x, 100)) for x in (logs.low, log_estimate, logs.high))
        return cls(estimate, estimate * log_stderr, low, high)

    def is_narrow(self, or_within: float = 0.0) -> bool:
        """Whether it pins the value to within half of itself, or to within `or_within`."""
        return (self.high - self.low) / 2 <= max(self.estimate / 2, or_within)

    def is_clearly_negative(self) -> bool:
        """Stricter than the 95% interval, which is below a true zero one time in forty."""
        return self.estimate < -3 * self.stderr

    def times_more_data(self, or_within: float = 0.0) -> str:
        """How much more data of the same kind would make it narrow, in words."""
        goal = max(self.low / 2, or_within) or abs(self.estimate) / 2
        times = ((self.high - self.low) / 2 / goal) ** 2 if goal else math.inf
        return f"about {float(f'{max(times, 2):.1g}'):.0f} times" if times < 950 else "many times"


@dataclass(frozen=True)
class Estimate:
    value: float  # what the config gets
    source: Source = "logs"
    interval: Interval | None = None
    doubt: str | None = None  # why the logs do not identify the value, and what data would
    borrowed: str = ""  # as in `Assumption`

    @classmethod
    def assumed(
        cls, assumption: Assumption, doubt: str, interval: Interval | None = None
    ) -> "Estimate":
        return cls(assumption.value, assumption.source, interval, doubt, assumption.borrowed)

    @property
    def note(self) -> str | None:
        return f"{self.doubt}. The config has {self.borrowed}" if self.borrowed else self.doubt

    @property
    def written(self) -> float:
        return self.rounded(self.value) if self.source == "logs" else float(f"{self.value:.6g}")

    def rounded(self, number: float) -> float:
        """Round to the standard error's second digit, keeping three to six significant digits."""
        digits = 3
        if self.interval and number:
            ratio = abs(number) / self.interval.stderr if self.interval.stderr else math.inf
            digits = math.ceil(math.log10(min(max(ratio, 100), 1e5))) + 1
        return float(f"{number:.{digits}g}")


def too_few(count: int) -> str:
    return f"only {count} requests; it takes {MIN_REQUESTS} at the least, and better hundreds"
