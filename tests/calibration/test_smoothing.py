"""Smoothing price sensitivity over the sizes, judged by the money that a wrong value loses."""

import numpy as np
import pytest

from lastlook_precompute.calibrate.demand.sensitivity import smooth_sensitivities
from lastlook_precompute.evidence.intervals import Interval

SIZES = [1, 2, 5, 10, 20]
USUAL_BP = np.array([0.3, 0.35, 0.5, 0.7, 1.2])  # which suits some of the desks below, not all
STDERRS = np.array([0.11, 0.17, 0.19, 0.23, 0.5])  # of about a week's logs


def smoothed(fitted, stderrs):
    slopes = list(map(Interval.normal, fitted, stderrs))
    return [each and each.estimate for each in smooth_sensitivities(SIZES, USUAL_BP, slopes)]


def lost(believed, true):
    """The share of the best profit that is lost by quoting at 1 / `believed`."""
    ratio = np.divide(true, np.maximum(believed, 0.1))
    return 1 - ratio * np.exp(1 - ratio)


@pytest.mark.parametrize(
    "true", [[3, 2.5, 2, 1.5, 1], [2] * 5, [1, 1.3, 1.8, 2.3, 3], [6, 4, 2.5, 1.6, 1]]
)
def test_the_curve_loses_far_less_than_each_size_alone(true):
    fits = np.random.default_rng(0).normal(true, STDERRS, (100, 5))
    together = [smoothed(fitted, STDERRS) for fitted in fits]
    assert lost(together, true).mean() < 0.65 * lost(fits, true).mean()


def test_precise_fits_stay_as_they_are_however_ragged():
    ragged = [3, 1, 4, 1.5, 2]
    assert smoothed(ragged, [0.003] * 5) == pytest.approx(ragged, rel=0.005)


def test_one_clear_fit_draws_no_curve():
    assert smoothed([3, 2, 2, 1, 1], [0.1, 2, 2, 2, 2]) == [None] * 5
