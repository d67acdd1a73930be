"""Means kept as running sums, against the same means of all the runs at once."""

import numpy as np
import pytest

from lastlook_precompute.simulate.accounts import Tally


@pytest.mark.parametrize("batches", [1, 7])
def test_a_mean_and_its_error_do_not_depend_on_the_batches(batches):
    profits, tally = np.random.default_rng(0).normal(4000, 3, 50), Tally()
    for batch in np.array_split(profits, batches):
        tally.add({"profit": batch})
    assert tally.mean("profit") == pytest.approx(profits.mean())
    assert tally.stderr("profit") == pytest.approx(profits.std(ddof=1) / 50**0.5)


def test_the_error_of_a_ratio_is_its_scatter_over_many_trials():
    """Runs differ in their reject rates, so counting requests as independent would be too low."""
    random, rates, errors = np.random.default_rng(0), [], []
    for _ in range(1000):
        requests, tally = random.poisson(random.uniform(10, 500, 40)), Tally()
        rejections = random.binomial(requests, random.beta(2, 18, 40))
        tally.add({"requests": requests, "rejections": rejections})
        rates.append(tally.mean("rejections", per="requests"))
        errors.append(tally.stderr("rejections", per="requests"))
    assert np.mean(rates) == pytest.approx(0.1, rel=0.02)
    assert np.mean(errors) == pytest.approx(np.std(rates), rel=0.1)
