"""Toxicity θ and its decay β, by least squares on the marks: E[Y] = −θ·exp(−βδ)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from lastlook.tables.table import Floats
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, times_more_data
from lastlook_precompute.evidence.intervals import Interval, standard_error
from lastlook_precompute.evidence.streams import QuotedFlow

_NARROW_TOXICITY_BP = 0.03
_NARROW_DECAY = 0.3
_CLEAR_ERRORS = 5  # a mean move of fewer standard errors cannot show how it decays


@dataclass(frozen=True)
class Toxicity:
    toxicity_bp: Estimate
    toxicity_decay: Estimate

    def mean_bp(self, offset_bp: Floats) -> Floats:
        return -self.toxicity_bp.value * _decayed(offset_bp, self.toxicity_decay.value)

    def borrowed(self, doubt: str | None) -> "Toxicity":
        """A fit to all sizes, as the stand-in for one size."""
        estimates = self.toxicity_bp, self.toxicity_decay
        return Toxicity(
            *(
                replace(each, interval=None, doubt=doubt, borrowed="the fit to all sizes")
                for each in estimates
            )
        )


def fit_toxicity(
    flow: QuotedFlow,
    unseen: str | None,
    size: float,
    least_spread_bp: float,
    assumptions: Assumptions,
) -> Toxicity:
    """θ is the best fit given the β in the config, and its interval allows for any β that fits.

    `unseen` is the reason, if there is one, why the measured moves may miss the true ones.
    """
    toxicity = assumptions.for_size("toxicity_bp", size, 0)
    decay = assumptions.for_size("toxicity_decay", size, 0)
    loss_bp, offset_bp = -flow.mark_bp, flow.offset_bp
    if unseen:
        assumed = toxicity.doubted(unseen)
        # Sparse mids hide part of the move, so what they clearly show is a lower bound.
        if len(loss_bp) >= MIN_REQUESTS and Interval.of_mean(loss_bp).low > toxicity.value:
            floor = _toxicity_given(loss_bp, offset_bp, decay.value)
            assumed = replace(assumed, value=floor, source="logs")
        return Toxicity(assumed, decay.doubted(unseen))

    mean = Interval.of_mean(loss_bp)
    if offset_bp.std() <= least_spread_bp:
        doubt = "the offset never varied, so the move at zero offset is a guess; vary the offset"
        value = _toxicity_given(loss_bp, offset_bp, decay.value)
        return Toxicity(Estimate(value, doubt=doubt), decay.doubted(doubt))
    if mean.estimate > _CLEAR_ERRORS * mean.stderr:
        at_zero, fitted_decay = _fit_curve(loss_bp, offset_bp)
        written_decay = _choose_decay(fitted_decay, decay)
    else:
        at_zero = _fit_line(loss_bp, offset_bp)
        doubt = "the mean adverse move is too faint to show a decay; it takes more requests"
        written_decay = decay.doubted(doubt)
    value = _toxicity_given(loss_bp, offset_bp, written_decay.value)
    at_zero = replace(at_zero, low=min(at_zero.low, value), high=max(at_zero.high, value))
    rough = None
    if not at_zero.is_narrow(_NARROW_TOXICITY_BP):
        rough = (
            f"the adverse move is {mean.estimate:.2g} bp at the offsets quoted, but unclear at "
            "zero offset; it takes more requests, or tighter quotes"
        )
    return Toxicity(Estimate(value, interval=at_zero, doubt=rough), written_decay)


def _choose_decay(fitted: Interval, assumed: Estimate) -> Estimate:
    if fitted.is_clearly_negative():
        doubt = "toxicity rises with the offset, as when quotes widen in fast markets; it takes "
        return Estimate(0.0, interval=fitted, doubt=doubt + "offsets that are varied on purpose")
    if fitted.is_narrow(_NARROW_DECAY):
        return Estimate(max(fitted.estimate, 0.0), interval=fitted)
    doubt = (
        f"it takes {times_more_data(fitted, _NARROW_DECAY)} the requests, or more varied offsets"
    )
    # Stay as close to the assumed β as the interval allows, because θ is exponential in β.
    value = max(min(assumed.value, fitted.high), fitted.low, 0.0)
    return Estimate(value, assumed.source if value == assumed.value else "logs", fitted, doubt)


def _decayed(offset_bp: Floats, decay: float) -> Floats:
    return np.exp(np.clip(-decay * offset_bp, -30, 30))


def _toxicity_given(loss_bp: Floats, offset_bp: Floats, decay: float) -> float:
    shape = _decayed(offset_bp, decay)
    return float(np.clip(loss_bp @ shape / (shape @ shape), 0, 1e9))


def _fit_curve(loss_bp: Floats, offset_bp: Floats) -> tuple[Interval, Interval]:
    """θ and β, fitted as the loss at the mean offset and its decay from there."""
    usual_bp = float(offset_bp.mean())
    beyond_bp = offset_bp - usual_bp

    def unexplained(decay: float) -> float:
        shape = _decayed(beyond_bp, decay)
        return -(max(float(loss_bp @ shape), 0) ** 2) / float(shape @ shape)

    reach = 2 / float(beyond_bp.std())
    decay = float(minimize_scalar(unexplained, bounds=(-reach, reach), method="bounded").x)
    usual_loss = max(_toxicity_given(loss_bp, beyond_bp, decay), 1e-12)
    expected = usual_loss * _decayed(beyond_bp, decay)
    log_pull, decay_pull = _influence([expected, -beyond_bp * expected], loss_bp - expected)
    log_error = standard_error(log_pull + usual_bp * decay_pull)
    return (
        Interval.lognormal(float(np.log(usual_loss)) + decay * usual_bp, log_error),
        Interval.normal(decay, standard_error(decay_pull)),
    )


def _fit_line(loss_bp: Floats, offset_bp: Floats) -> Interval:
    """θ to first order in β, which unlike the curve still has a meaning at θ = 0."""
    slope, intercept = np.polyfit(offset_bp, loss_bp, 1)
    residual = loss_bp - intercept - slope * offset_bp
    pull, _ = _influence([np.ones_like(offset_bp), offset_bp], residual)
    return Interval.normal(float(intercept), standard_error(pull))


def _influence(derivatives: list[Floats], residual: Floats) -> Floats:
    """[parameter, request]: each request's contribution to the error of a least-squares fit."""
    design = np.array(derivatives)
    return np.asarray(np.linalg.pinv(design @ design.T) @ (design * residual))
