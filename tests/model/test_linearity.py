"""What keeps the test of linearity from finding a curve that is not there."""

import numpy as np
import pytest
from scipy import stats

from k3prf import K3PRF, kernels


@pytest.mark.parametrize(("horizon", "degrees"), [(1, 9), (10, 6), (20, 3)])
def test_overlapping_targets_leave_fewer_degrees_of_freedom(horizon, degrees):
    """Of n = 120 pairs, they are 0.4 n^(2/3), but at most n / (2 × horizon)."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((120 + horizon, 3))
    y = np.roll(x[:, 0] ** 2, horizon) + rng.standard_normal(len(x))
    res = K3PRF(y, x, horizon=horizon, kernel=kernels.Gaussian(2)).fit()
    statistic, pvalue, _ = res.test_linearity()
    assert pvalue == pytest.approx(stats.t.sf(statistic, degrees))


def test_picking_the_one_relevant_predictor_is_no_curve():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((60, 40))
    y = x[:, 0] + 0.3 * rng.standard_normal(60)
    res = K3PRF(y, x, horizon=0, kernel=kernels.Gaussian(8), relevance=True).fit()
    found = res.test_linearity()
    assert found.mse_ratio > 0.9
    assert found.pvalue > 0.1
