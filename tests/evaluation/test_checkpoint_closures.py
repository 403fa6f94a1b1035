"""A checkpoint tells apart functions that differ only in the variables around them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from k3prf import backtest, kernels
from k3prf.evaluation import KernelFilter


def radial(width, metric):
    return lambda a, b: np.exp(-cdist(a, b, metric) / width)


@pytest.mark.parametrize("other", [(8, "sqeuclidean"), (18, "cityblock")])
def test_another_closure_is_another_method(panel, tmp_path, other):
    def run(kernel, **options):
        found = backtest(panel, "y", 1, {"own": KernelFilter(kernel)}, 85, **options)
        return found.forecasts["forecast"]

    run(radial(18, "sqeuclidean"), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="other methods"):
        run(radial(*other), checkpoint=tmp_path)
    resumed = run(radial(18, "sqeuclidean"), checkpoint=tmp_path)
    assert_allclose(resumed, run(kernels.Gaussian(3)))
