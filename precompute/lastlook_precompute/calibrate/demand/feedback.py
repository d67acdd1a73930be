"""The paper's test for reputation feedback: do fewer requests follow more rejections?"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, times_more_data
from lastlook_precompute.evidence.intervals import Groups, Interval, standard_error
from lastlook_precompute.evidence.pricing.habits import Habits
from lastlook_precompute.logs import HOUR_NS

ALARM_LEVEL = 0.05
MAX_FLOW_DECAY = 10.0  # at this, a score 0.04 higher loses a third of the flow
_NARROW = 0.1
_MIN_SCORE_SPREAD = 1e-4


@dataclass(frozen=True)
class Feedback:
    flow_decay: Estimate
    p_value: float | None  # one-sided, against none; None if the score never moved
    count_stderr: float = 0.0  # of the log of the number of requests, allowing for bursts
    level_stderr: float = 0.0  # of the log of the flow at a score of zero

    @property
    def detected(self) -> bool:
        return self.p_value is not None and self.p_value < ALARM_LEVEL


def fit_feedback(
    asked: Groups, expected: Floats, score: Floats, habits: Habits, assumed: Estimate
) -> Feedback:
    """A Poisson regression on the score, with a free factor for each hour of the day and each week.

    `asked` is each request's moment. `expected` and `score` are by moment.
    """
    is_open = expected > 0
    counts = np.bincount(asked, minlength=len(expected))[is_open]
    if counts.sum() < MIN_REQUESTS:
        return judge_feedback(None, 0, assumed)
    hour, week = habits.time_ns[is_open] // HOUR_NS % 24, habits.week[is_open]
    expected, score, decay = expected[is_open], score[is_open], 0.0
    usual = float(np.average(score, weights=expected))
    surprise = score - usual
    for _ in range(50):
        for group in (hour, week):
            totals = np.bincount(group, expected) + 1e-300
            surprise = surprise - (np.bincount(group, expected * surprise) / totals)[group]
            expected = expected * (np.bincount(group, counts) / totals)[group]
        information = float(expected @ surprise**2) + 1e-6
        step = float(np.clip((expected - counts) @ surprise / information, -2, 2))
        expected, decay = expected * np.exp(-step * (score - usual)), decay + step
        if step**2 * information < 1e-4:
            break
    # An hour's factor absorbs part of its own requests' noise, most of all in a log of few days.
    days = max(float(habits.days[is_open].sum()), 2)
    residual = (counts - expected) * (days / (days - 1)) ** 0.5
    stderr = max(standard_error(residual * surprise / information), information**-0.5)
    spread = (information / counts.sum()) ** 0.5
    if spread < _MIN_SCORE_SPREAD:
        return judge_feedback(None, spread, assumed)
    feedback = judge_feedback(Interval.normal(decay, stderr), spread, assumed)
    count_stderr = standard_error(residual / counts.sum())
    return replace(
        feedback, count_stderr=count_stderr, level_stderr=usual * min(stderr, MAX_FLOW_DECAY)
    )


def judge_feedback(fitted: Interval | None, score_spread: float, assumed: Estimate) -> Feedback:
    """Keep the assumed ρ_g unless the logs pin it down or rule the assumption out."""
    if fitted is None:
        doubt = "the score hardly moved; it takes periods with more and with fewer rejections"
        return Feedback(assumed.doubted(doubt), None)
    p_value = float(ndtr(-fitted.estimate / fitted.stderr))
    value = min(max(fitted.estimate, 0.0), MAX_FLOW_DECAY)
    if fitted.is_clearly_negative():
        doubt = (
            "requests rose after rejections, as when clients retry or a busy market brings both. "
            "That hides any feedback, and the model has no negative value, so the config keeps "
            f"{assumed.value:g}; it takes periods in which the tolerance was changed on purpose"
        )
        return Feedback(assumed.doubted(doubt, fitted), p_value)
    if fitted.is_narrow(_NARROW) and fitted.estimate <= MAX_FLOW_DECAY:
        return Feedback(Estimate(value, interval=fitted), p_value)
    doubt = (
        f"the score moved too little (standard deviation {score_spread:.2g}); it takes "
        f"{times_more_data(fitted, _NARROW)} the requests, or wider swings in the reject rate"
    )
    if fitted.high < 0:
        doubt += (
            ". The fit is negative, which chance or a busy market can cause and the model does not "
            f"allow, so the config keeps {assumed.value:g}"
        )
    if fitted.low <= assumed.value <= fitted.high or fitted.high < 0:
        return Feedback(assumed.doubted(doubt, fitted), p_value)
    return Feedback(Estimate(value, interval=fitted, doubt=doubt), p_value)
