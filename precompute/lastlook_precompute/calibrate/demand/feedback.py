"""The paper's test for reputation feedback: do fewer requests follow more rejections?"""

from dataclasses import dataclass

from scipy.special import ndtr

from lastlook_precompute.calibrate.estimate import Estimate, times_more_data
from lastlook_precompute.evidence.intervals import Interval

ALARM_LEVEL = 0.05
MAX_FLOW_DECAY = 10.0  # at this, a score 0.04 higher loses a third of the flow
_NARROW = 0.1


@dataclass(frozen=True)
class Feedback:
    flow_decay: Estimate
    p_value: float | None  # one-sided, against none; None if the score never moved

    @property
    def detected(self) -> bool:
        return self.p_value is not None and self.p_value < ALARM_LEVEL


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
