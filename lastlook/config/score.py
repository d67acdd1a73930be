"""The rule by which a client's rejection score moves. Scores may be numbers or arrays."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Scores = TypeVar("Scores", float, NDArray[np.float64])


class ScoreRule(NamedTuple):
    """A rejection moves the score toward 1. It heals by acceptances or, with a half-life, by time.

    `Policy.validate` has a compiled twin of the two jumps.
    """

    smoothing: float  # ρ
    half_life_s: float | None

    @property
    def kept_if_accepted(self) -> float:
        return 1.0 if self.half_life_s else 1 - self.smoothing

    @property
    def decay_per_s(self) -> float:
        return math.log(2) / self.half_life_s if self.half_life_s else 0.0

    def accepted(self, score: Scores) -> Scores:
        return self.kept_if_accepted * score

    def rejected(self, score: Scores) -> Scores:
        return (1 - self.smoothing) * score + self.smoothing

    def waited(self, score: Scores, seconds: Scores) -> Scores:
        return score * 0.5 ** (seconds / self.half_life_s) if self.half_life_s else score

    def score_seconds(self, score: Scores, seconds: Scores) -> Scores:
        """The score's integral over a wait, which `score_penalty` is charged on."""
        if not self.half_life_s:
            return score * seconds
        return (score - self.waited(score, seconds)) / self.decay_per_s
