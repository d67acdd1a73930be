"""The paper's test for reputation feedback: do fewer requests follow more rejections?"""

from dataclasses import dataclass

from scipy.special import ndtr

from lastlook_precompute.calibrate.estimate import Assumption, Estimate, Interval

ALARM_LEVEL = 0.05
MAX_FLOW_DECAY = 10.0  # a third of the flow lost to four more rejections in a hundred
_NARROW = 0.1


@dataclass(frozen=True)
class Feedback:
    flow_decay: Estimate
    p_value: float | None  # one-sided, against none; None if the score never moved

    @property
    def detected(self) -> bool:
        return self.p_value is not None and self.p_value < ALARM_LEVEL


def judge_feedback(fitted: Interval | None, score_spread: float, assumed: Assumption) -> Feedback:
    """Keep the assumed ρ_g unless the logs pin it down or rule the assumption out."""
    if fitted is None:
        doubt = "the score hardly moved; it takes periods with more and with fewer rejections"
        return Feedback(Estimate.assumed(assumed, doubt), None)
    p_value = float(ndtr(-fitted.estimate / fitted.stderr))
    value = min(max(fitted.estimate, 0.0), MAX_FLOW_DECAY)
    if fitted.is_clearly_negative():
        doubt = (
            "requests rose after rejections, as when clients retry or a busy market brings both; "
            "it takes periods in which the tolerance was changed on purpose"
        )
        return Feedback(Estimate.assumed(assumed, doubt, fitted), p_value)
    if fitted.is_narrow(_NARROW) and fitted.estimate <= MAX_FLOW_DECAY:
        return Feedback(Estimate(value, interval=fitted), p_value)
    doubt = (
        f"the score moved too little (standard deviation {score_spread:.2g}); it takes "
        f"{fitted.times_more_data(_NARROW)} the requests, or wider swings in the reject rate"
    )
    # An interval wholly below zero shows a busy market, which may hide any feedback.
    if fitted.low <= assumed.value <= fitted.high or fitted.high < 0:
        return Feedback(Estimate.assumed(assumed, doubt, fitted), p_value)
    return Feedback(Estimate(value, interval=fitted, doubt=doubt), p_value)
