import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.kernel_approximation import Nystroem
from threadpoolctl import threadpool_limits

from k3prf import K3PRF, kernels, load
from k3prf._core import landmarks
from k3prf._core.gram import Gram

PAIRED = {"horizon": 0, "standardize": False}


def drawn(rows, count, seed):
    """The rows that a model takes as landmarks."""
    return np.random.default_rng(seed).choice(rows, count, replace=False)


def test_it_is_pls_on_scikit_learns_features(y, x, monkeypatch):
    monkeypatch.setattr(landmarks, "_TILE", 1)
    monkeypatch.setattr(landmarks, "_BLOCK", 1)
    y, x = y.to_numpy(), x.to_numpy()
    with threadpool_limits(2):
        res = K3PRF(
            y[:80], x[:80], kernel=kernels.Gaussian(3), n_factors=2, landmarks=20, **PAIRED
        ).fit()
    features = (
        Nystroem(gamma=1 / 18, n_components=20)
        .fit(x[res._filter.chosen.grid.landmarks])
        .transform(x)
    )
    expected = PLSRegression(2, scale=False).fit(features[:80], y[:80]).predict(features)
    assert_allclose([*res.fittedvalues, *res.predict(x[80:])], expected, 0, 1e-8)
    step = 1e-5 * np.eye(8)[0]
    slope = np.mean(res.predict(x[:80] + step) - res.predict(x[:80] - step)) / 2e-5
    assert res.marginal_effects()["average"].iloc[0] == pytest.approx(slope, 1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "polynomial"])
def test_with_every_row_it_is_exact(y, x, kernel):
    x, rows = x.to_numpy(), np.arange(90)
    grid, weights = kernels.as_kernel(kernel).candidates(x), (y - y.mean()).to_numpy()[None]
    exact = Gram(x, grid).product(rows)(weights)
    assert_allclose(
        landmarks.Landmarks(x, grid, rows).product(rows)(weights), exact, 1e-7, 1e-7
    )


@pytest.mark.parametrize("kernel", ["gaussian", "laplacian", "polynomial"])
def test_landmarks_that_hold_every_distinct_row_are_exact(y, x, kernel):
    repeated = x.to_numpy()[np.arange(90) % 10]
    y = y.to_numpy() + repeated[:, 0] ** 2
    assert set(drawn(90, 45, seed=0) % 10) == set(range(10))
    exact = K3PRF(y, repeated, kernel=kernel, **PAIRED).fit()
    res = K3PRF(y, repeated, kernel=kernel, landmarks=45, **PAIRED).fit()
    assert "45 (Nystrom)" in res.summary().as_text()
    assert_allclose(res.predict(x.to_numpy()), exact.predict(x.to_numpy()), 1e-6)


def test_more_landmarks_than_pairs_are_not_used(y, x):
    assert "Nystrom" not in K3PRF(y, x, landmarks=90).fit().summary().as_text()


def test_each_tuned_kernel_has_its_own_features(y, x):
    y = y.to_numpy()[1:]
    x = x.to_numpy()[:-1]
    sigmas = [1, 2, 4, 8]
    options = {"n_factors": 2, "landmarks": 20, "seed": 3, **PAIRED}
    res = K3PRF(y, x, kernel=kernels.Gaussian(sigmas), **options).fit()

    def predictions(sigma, rows):
        nystroem = Nystroem(gamma=0.5 / sigma**2, n_components=20)
        features = nystroem.fit(x[drawn(89, 20, seed=3)]).transform(x)
        return PLSRegression(2, scale=False).fit(features[rows], y[rows]).predict(features)

    def r2(sigma, known, held):
        errors = y[held] - predictions(sigma, known)[held]
        return 1 - np.sum(errors**2) / np.sum((y[held] - y[known].mean()) ** 2)

    first, second = np.split(np.arange(89), [44])
    scores = [(r2(s, first, second) + r2(s, second, first)) / 2 for s in sigmas]
    assert_allclose(res.cv_results["score"], scores, 1e-6)
    best = sigmas[np.argmax(scores)]
    assert res.kernel.sigma == best != sigmas[0]
    expected = predictions(best, np.arange(89))
    assert_allclose(res.fittedvalues, expected, 0, 1e-7)
    assert_allclose(res.predict(x), expected, 0, 1e-7)


def test_seeds_intervals_and_files(y, x, tmp_path):
    first, again, other = (
        K3PRF(y, x, horizon=2, landmarks=40, seed=s).fit() for s in (1, 1, 2)
    )
    table = first.get_forecast().summary_frame()
    assert table.equals(again.get_forecast().summary_frame())
    assert not first.forecast().equals(other.forecast())
    assert_allclose(table["se_obs"], K3PRF(y, x).fit().get_forecast(2).se_obs, 0.1)
    assert "40 (Nystrom)" in first.summary().as_text()
    first.save(tmp_path / "fit")
    assert table.equals(load(tmp_path / "fit").get_forecast().summary_frame())


def test_memory_holds_no_matrix_of_rows_by_landmarks():
    x = np.random.default_rng(0).standard_normal((40_000, 3))
    tracemalloc.start()
    res = K3PRF(
        x[:, 0] ** 2, x, kernel=kernels.Gaussian([1, 2]), landmarks=200, **PAIRED
    ).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.rsquared > 0.5
    assert peak < 8 * 40_000 * 200 / 3


def test_a_very_long_exact_fit_says_so_at_the_start(monkeypatch):
    monkeypatch.setattr("k3prf.model._estimator.fit_direct", None)
    x = np.random.default_rng(0).standard_normal((200_000, 2))
    with pytest.raises(UserWarning, match=r"minutes\. landmarks=1000"):
        K3PRF(x[:, 0], x).fit()


def test_showing_a_long_fit_skips_the_slow_parts():
    x = np.random.default_rng(0).standard_normal((2500, 2))
    res = K3PRF(x[:, 0], x, horizon=0, kernel=kernels.Gaussian(2)).fit()
    assert "(held out)" not in res._repr_html_()
    assert "std err" not in res._repr_html_()
    assert "(held out)" in res.summary().as_text()
    assert "Predictability p" in res._repr_html_()
    assert "std err" in res._repr_html_()
