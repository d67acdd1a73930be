"""The score and the reject rate over time, as sums over paths that take no memory for each."""

import numpy as np

from lastlook.table import Floats
from lastlook_precompute.simulate.market import Indices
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
    def __init__(self, end_days: float, score_decay_per_day: float) -> None:
        self.scores = Moments()
        self.reject_rates = Moments()
        self._end_days = end_days
        self._decay = score_decay_per_day

    def start(self, score: Floats) -> None:
        self.scores.add(np.zeros(score.size, np.intp), score)

    def watch(self, step: Step) -> None:
        """Sample each path at the times that its wait went past."""
        paths = step.paths
        before, after = self._interval(step.days_before_wait), self._interval(paths.days)
        path = np.flatnonzero(after > before)
        time = before[path]
        while path.size:
            time = time + 1
            score = step.score_before_wait[path]
            if self._decay:
                waited = time * (self._end_days / INTERVALS) - step.days_before_wait[path]
                score = score * np.exp(-self._decay * np.maximum(waited, 0))
            self.scores.add(time, score)
            asked = paths.requests[path] > 0
            sampled = path[asked]
            self.reject_rates.add(time[asked], paths.rejections[sampled] / paths.requests[sampled])
            further = time < after[path]
            path, time = path[further], time[further]

    def _interval(self, days: Floats) -> Indices:
        # Dividing first makes the end land exactly on the last time.
        return (days / self._end_days * INTERVALS).astype(np.intp)
