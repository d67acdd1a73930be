"""Whether the logs clearly reject the paper's normal law of marks.

The test is lenient. Each request has its own mean, wait and volatility, a mid may be wrong by a
tick, and Student's distribution allows for the error in the trailing volatility.
"""

import numpy as np
from scipy.special import gammainc, ndtr, stdtr

from lastlook.volatility import HALF_LIFE_S
from lastlook_precompute.calibrate.marks.sample import Sample, count_distinct
from lastlook_precompute.logs import DAY_NS, SECOND_NS

NORMAL_LEVEL = 0.001
_FAR_DEVIATIONS = np.array([2, 3, 4, 6, 10])
_NEAR_DEVIATIONS = 0.5
_FREEDOM = 12  # of Student's distribution
_SLACK = 1.25  # a count within this factor of the expected one does not reject the law
_MIN_EXCESS = 10  # so that a few bad prints decide nothing
_MAX_REQUESTS = 200_000


def normal_p_value(sample: Sample) -> float:
    """Small if too many marks are far from their mean, or close to it, or zero."""
    some = slice(None, None, len(sample.flow) // _MAX_REQUESTS + 1)
    flow, mean_bp = sample.flow.only(some), sample.normal_mean_bp[some]
    path, tick_bp = sample.market.trailing, sample.market.tick_bp
    sizes_bp = np.abs(flow.mark_bp)
    grid_bp = max(tick_bp, sizes_bp[sizes_bp > 0].min()) if sizes_bp.any() else tick_bp
    # The trailing volatility lags, so the true one lies between its value now and a little later.
    times_ns = flow.requests.quote_time_ns + np.array([[0], [int(HALF_LIFE_S) * SECOND_NS]])
    both_bp = path.at(times_ns) * np.sqrt(flow.wait_ns / DAY_NS) + 1e-9
    least_bp, most_bp = both_bp.min(axis=0), both_bp.max(axis=0)
    apart_bp = np.abs(flow.mark_bp - mean_bp)

    far = (apart_bp - grid_bp) / most_bp > _FAR_DEVIATIONS[:, None]
    near = (apart_bp + grid_bp) / least_bp < _NEAR_DEVIATIONS
    seen = np.array([count_distinct(flow, rows) for rows in (*far, near, sizes_bp == 0)])
    chances = [
        *2 * stdtr(_FREEDOM, -_FAR_DEVIATIONS),
        2 * ndtr(_NEAR_DEVIATIONS) - 1,
        np.mean(2 * ndtr(grid_bp / least_bp) - 1),
    ]
    allowed = _SLACK * len(mean_bp) * np.array(chances)
    p_values = np.where(seen - allowed >= _MIN_EXCESS, gammainc(np.maximum(seen, 1), allowed), 1)
    return min(float(p_values.min()) * len(p_values), 1.0)
