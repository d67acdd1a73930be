"""The compiled search for peaks, against a look at every point of the curve."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from lastlook_precompute.solver.model import peak_finder

INTERPRETED = runpy.run_path(str(Path(peak_finder.__file__).with_name("peak_finder.py")))[
    "SlopeCurve"
]
PLACES = np.arange(401.0)
POINTS = np.column_stack([PLACES, 2 * PLACES, -PLACES, np.zeros(401)])


@pytest.mark.parametrize("kind", [peak_finder.SlopeCurve, INTERPRETED], ids=["compiled", "not"])
@pytest.mark.parametrize("log_scale", [None, 0, 290, 2000, -2000])
def test_every_peak_is_found_however_far_the_odds_are_from_one(kind, log_scale):
    random = np.random.default_rng(0)
    heights = np.cos(np.outer([2, 4], PLACES) * np.pi / 400)
    turns = np.array([[0, 200, 400, 400, 400], [0, 100, 200, 300, 400]])
    levels, gained = random.uniform(-1.5, 3, (2, 300)), np.zeros((2, 300, 401))
    log_gains, log_odds = 3 * heights + (log_scale or 0), None
    if log_scale is not None:
        log_odds = random.normal(-3, 1, levels.shape) - log_scale
        gained = np.exp(log_gains[:, None] + log_odds[..., None])
    counts, peaks = kind(POINTS, heights, log_gains, turns).peaks(levels, log_odds)

    slopes = (heights[:, None] - levels[..., None] + gained).reshape(600, -1)
    for cell, slope in enumerate(slopes):
        (before,) = np.nonzero((slope[:-1] >= 0) & (slope[1:] < 0))
        roots = before + slope[before] / (slope[before] - slope[before + 1])
        expected = [0] * int(slope[0] < 0) + [*roots] + [400] * int(slope[-1] >= 0)
        assert peaks[: counts[cell], :, cell] == pytest.approx(np.outer(expected, [1, 2, -1]))
    assert {*counts} == {1, 2, 3}


def test_shapes_that_would_be_read_out_of_bounds_are_refused():
    slopes = peak_finder.SlopeCurve(POINTS, *np.zeros((2, 2, 401)), np.array([[0, 400]] * 2))
    for levels, log_odds in ((np.zeros(3), None), (np.zeros(4), np.zeros(2))):
        with pytest.raises(ValueError, match="each group"):
            slopes.peaks(levels, log_odds)
    for count, turns in ((400, [0, 399]), (401, [0, 401]), (401, [-1, 400]), (401, [0, 9, 8])):
        with pytest.raises(ValueError, match="each group"):
            peak_finder.SlopeCurve(POINTS, *np.zeros((2, count)), np.array([turns]))
