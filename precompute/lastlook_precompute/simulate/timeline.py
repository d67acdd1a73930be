"""The first tier's score and the desk's reject rate over time, as sums over the paths."""

import numpy as np

from lastlook.config.model import SECONDS_PER_DAY
from lastlook.config.score import ScoreRule
from lastlook.tables.table import Floats
from lastlook_precompute.simulate.clients import Indices
from lastlook_precompute.simulate.paths import Step

INTERVALS = 48


class Moments:
    """The mean and standard deviation at each time, of samples that arrive in any order."""

    def __init__(self) -> None:
        self._sums = np.zeros((3, INTERVALS + 1))

    def add(self, time: Indices, samples: Floats) -> None:
        for sums, weights in zip(self._sums, (None, samples, samples**2), strict=True):
            sums += np.bincount(time, weights, sums.size)

    def means_and_stds(self) -> tuple[Floats, Floats]:
        means, squares = self._sums[1:] / np.maximum(self._sums[0], 1)
        return means, np.sqrt(np.maximum(squares - means**2, 0))


class Timeline:
    """Samples every path at evenly spaced times, as the paths' events pass those times."""

    def __init__(self, end_days: float, rule: ScoreRule) -> None:
        self.scores = Moments()
        self.reject_rates = Moments()
        self._end_days = end_days
        self._rule = rule

    def start(self, score: Floats) -> None:
        self.scores.add(np.zeros(score.size, np.intp), score)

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
        waited_days = time * (self._end_days / INTERVALS) - step.days_before_wait[path]
        waited_s = np.maximum(waited_days, 0) * SECONDS_PER_DAY
        self.scores.add(time, self._rule.waited(step.score_before_wait[0][path], waited_s))
        requests = paths.requests.take(path, axis=1).sum(axis=0)
        rejections = paths.rejections.take(path, axis=1).sum(axis=0)
        asked = requests > 0
        self.reject_rates.add(time[asked], rejections[asked] / requests[asked])

    def _interval(self, days: Floats) -> Indices:
        # Dividing first makes the end land exactly on the last time.
        return (days / self._end_days * INTERVALS).astype(np.intp)
