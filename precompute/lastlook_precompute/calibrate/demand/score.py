"""The rejection score through time, replayed from the decisions in the log."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from lastlook.config.sections import Reputation
from lastlook_precompute.logs import SECOND_NS, Requests

_STEPS_PER_HALF_LIFE = 40
_MAX_DECAY_STEPS = 1_000_000


@dataclass(frozen=True)
class ScorePath:
    """`score[i]` holds from `time_ns[i]` until the next, and `score[0]` before that too."""

    time_ns: NDArray[np.int64]
    score: NDArray[np.float64]

    def at(self, time_ns: NDArray[np.int64]) -> NDArray[np.float64]:
        return self.score[np.searchsorted(self.time_ns[1:], time_ns, side="right")]


def replay_score(requests: Requests, reputation: Reputation) -> ScorePath:
    """The paper's R over all of a tier's requests. It starts at its mean, as no log gives it."""
    # As in the service, only a fill or a rejection for slippage moves the score.
    scored = requests.accepted | requests.rejected_for_slippage
    if not scored.any():
        return ScorePath(np.zeros(1, np.int64), np.zeros(1))
    # With a coarse clock a request has its quote's time, but its decision must come later.
    time_ns = requests.time_ns[scored] + 1
    rejected, rule = ~requests.accepted[scored], reputation.rule
    if reputation.half_life_s is None or not rejected.any():
        scores = accumulate(
            rejected.tolist(),
            lambda score, refused: rule.rejected(score) if refused else rule.accepted(score),
            initial=float(rejected.mean()),
        )
        return ScorePath(np.append(time_ns[0], time_ns), np.fromiter(scores, float))

    half_life_ns, span_ns = reputation.half_life_s * SECOND_NS, int(time_ns[-1] - time_ns[0]) + 1
    rise = rule.smoothing * rejected.sum() / span_ns
    jump_ns = np.append(time_ns[0], time_ns[rejected])
    scores = accumulate(
        (np.diff(jump_ns) / SECOND_NS).tolist(),
        lambda score, wait_s: rule.rejected(rule.waited(score, wait_s)),
        initial=float(rise / (rise + math.log(2) / half_life_ns)),
    )
    after_jump = np.fromiter(scores, float)
    step_ns = math.ceil(max(half_life_ns / _STEPS_PER_HALF_LIFE, span_ns / _MAX_DECAY_STEPS))
    steps_ns = np.union1d(jump_ns, np.arange(time_ns[0], time_ns[-1], step_ns))
    last = np.searchsorted(jump_ns, steps_ns, side="right") - 1
    return ScorePath(
        steps_ns, rule.waited(after_jump[last], (steps_ns - jump_ns[last]) / SECOND_NS)
    )
