"""The mean and scatter, through time, of the paths' reject rates and of a lone tier's score."""

import numpy as np

from lastlook.config.model import SECONDS_PER_DAY
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.clients import Indices
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.paths import Paths, Step

INTERVALS = 48


class Timeline:
    """Samples every path at evenly spaced times, as the paths' events pass those times."""

    def __init__(self, hours: float, desk: SimulatedDesk) -> None:
        # By figure, then by (power, time): the sums of 1, of the samples and of their squares.
        self._sums: dict[str, Floats] = {"reject_rate": np.zeros((3, INTERVALS + 1))}
        self._hours, self._end_days = hours, hours / 24
        has_one_score = desk.portfolio is None and not desk.configs[0].tiers
        self._rule = desk.clients.rules[0] if has_one_score else None

    def start(self, batch: Paths) -> None:
        if self._rule:
            self._add("score", np.zeros_like(batch.number), batch.score[0])

    def watch(self, step: Step) -> None:
        """Sample each path at every time that falls within its wait for this event."""
        paths = step.paths
        before, after = self._interval(step.days_before_wait), self._interval(paths.days)
        (path,) = (after > before).nonzero()
        if not path.size:
            return
        passed = after[path] - before[path]
        time = (after[path] - passed.cumsum()).repeat(passed) + np.arange(1, passed.sum() + 1)
        path = path.repeat(passed)
        if rule := self._rule:
            waited_days = time * (self._end_days / INTERVALS) - step.days_before_wait[path]
            waited_s = np.maximum(waited_days, 0) * SECONDS_PER_DAY
            self._add("score", time, rule.waited(step.score_before_wait[0][path], waited_s))
        requests = paths.requests.take(path, axis=1).sum(axis=0)
        rejections = paths.rejections.take(path, axis=1).sum(axis=0)
        asked = requests > 0
        self._add("reject_rate", time[asked], rejections[asked] / requests[asked])

    def series(self) -> dict[str, Floats]:
        """Under the names that a `Simulation` gives them."""
        series = {"times_hours": np.linspace(0.0, self._hours, INTERVALS + 1)}
        for name, (counts, *sums) in self._sums.items():
            means, squares = sums / np.maximum(counts, 1)
            series[f"{name}_means"] = means
            series[f"{name}_stds"] = np.sqrt(np.maximum(squares - means**2, 0))
        return series

    def _add(self, name: str, time: Indices, samples: Floats) -> None:
        sums = [np.bincount(time, power, INTERVALS + 1) for power in (None, samples, samples**2)]
        self._sums[name] = np.add(self._sums.get(name, 0.0), sums)

    def _interval(self, days: Floats) -> Indices:
        # Dividing first makes the end land exactly on the last time.
        return (days / self._end_days * INTERVALS).astype(np.intp)
