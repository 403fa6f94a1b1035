"""Intervals, the predictability test, the bootstrap and the explanations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter
from sklearn.metrics.pairwise import rbf_kernel

from k3prf import K3PRF, kernels
from k3prf._core.estimator import Estimator
from k3prf.model._bootstrap import circular_blocks
from k3prf.model._estimator import FilterEstimator


def noise(rng, *shape):
    return lfilter([1], [1, -0.6], rng.standard_normal(shape), axis=0)


def test_intervals_come_from_retuned_folds_with_a_gap(y, x):
    options = {"kernel": kernels.Gaussian([1, 3, 9]), "standardize": False}
    res = K3PRF(y, x, horizon=3, **options).fit()
    target, rows = y.to_numpy()[3:], x.to_numpy()[:-3]
    errors, naive = [], []
    for block in np.array_split(np.arange(87), 10):
        far = np.abs(np.arange(87)[:, None] - block).min(axis=1) > 3
        fit = K3PRF(target[far], rows[far], horizon=0, **options).fit()
        errors += list(target[block] - fit.predict(rows[block]))
        naive += list(target[block] - target[far].mean())
    table = res.get_forecast().summary_frame(0.1)
    width = np.sort(np.abs(errors))[79]  # 0.9 × 88, rounded up
    mean = res.forecast().iloc[-1]
    expected = [mean, np.sqrt(np.mean(np.square(errors))), mean - width, mean + width]
    assert_allclose(table.iloc[-1], expected)
    assert_frame_equal(res.get_prediction(x[-1:]).summary_frame(0.1), table[-1:])
    assert res.rsquared_cv == pytest.approx(
        1 - np.dot(errors, errors) / np.dot(naive, naive)
    )
    assert f"{res.rsquared_cv:.3f}" in res.summary().as_text()
    assert f"{res.test_predictability().pvalue:.3f}" in res.summary().as_text()


def test_intervals_widen_past_the_last_error(y, x):
    found = K3PRF(y.to_numpy(), x.to_numpy()).fit().get_forecast(2)
    widths = [np.diff(found.conf_int(a))[0, 0] for a in (0.5, 0.1, 0.02, 1e-9)]
    assert (np.diff(widths) > 0).all()
    with pytest.raises(ValueError, match="alpha must be"):
        found.conf_int(90)


@pytest.mark.parametrize("horizon", [1, 4])
def test_intervals_cover_where_the_fit_flatters(horizon):
    rng, covered, gaps = np.random.default_rng(0), [], []
    for _ in range(40):
        y, x = noise(rng, 160), noise(rng, 160, 60)
        res = K3PRF(
            y[:100], x[:100], horizon=horizon, kernel=kernels.Gaussian([6, 20])
        ).fit()
        lower, upper = res.get_prediction(x[100:-horizon]).conf_int(0.1).T
        covered.append((lower <= y[100 + horizon :]) & (y[100 + horizon :] <= upper))
        gaps.append([res.rsquared, res.rsquared_cv])
    assert 0.86 <= np.mean(covered) <= 0.94
    assert np.mean(gaps, axis=0)[0] > 0.3 > 0 > np.mean(gaps, axis=0)[1]


def test_a_sample_too_short_for_folds_still_has_a_summary(y, x):
    res = K3PRF(y[:8], x[:8]).fit()
    assert "cannot be refitted" in res.summary().as_text()
    with pytest.raises(ValueError, match="Too few rows"):
        res.get_forecast()


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    "kernel",
    [
        "gaussian",
        kernels.Gaussian(1e8),
        "laplacian",
        kernels.Polynomial(3),
        "linear",
        "3prf",
        rbf_kernel,
    ],
)
def test_marginal_effects_are_derivatives(y, x, kernel, standardize):
    res = K3PRF(y, x, kernel=kernel, n_factors=2, lags=1, standardize=standardize).fit()
    effects = res.marginal_effects()
    for name in ("x1", "x5"):
        up, down = (res.predict(x.assign(**{name: x[name] + d})) for d in (1e-6, -1e-6))
        slopes = (up - down).to_numpy() / 2e-6
        assert_allclose(effects.loc[name], [slopes[:-1].mean(), slopes[-1]], 0, 1e-6)
    assert_allclose(res.marginal_effects(standardized=True), effects.mul(x.std(), axis=0))


def test_correlations_and_plots(y, x, pyplot):
    res = K3PRF(y, x, horizon=3, n_factors=2).fit()
    assert_allclose(res.factor_correlations()["F2"], x[:-3].corrwith(res.factors["F2"]))
    largest = res.marginal_effects(True)["average"].abs().nlargest(3).index
    labels = res.plot_effects(3).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == list(largest)
    band = res.plot_forecast(levels=[0.8]).axes[0].collections[0].get_paths()[0]
    assert band.vertices[:, 1].max() == pytest.approx(
        res.get_forecast().conf_int(0.2)["upper"].max()
    )


def test_bootstrap_draws_are_aligned_refits(y, x):
    y, x = y.to_numpy(), x.to_numpy()
    options = {
        "horizon": 0,
        "kernel": kernels.Gaussian(4),
        "n_factors": 2,
        "standardize": False,
    }
    res = K3PRF(y, x, **options).fit()
    found, rng = res.bootstrap(5, block_length=6, seed=3), np.random.default_rng(3)
    for draw in found.draws.to_numpy():
        rows = circular_blocks(90, 6, rng)
        assert (np.diff(rows.reshape(-1, 6)) % 90 == 1).all()
        fit = K3PRF(y[rows], x[rows], **options).fit()
        own = np.c_[np.ones(90), fit.transform(x)]
        aligned = own @ np.linalg.lstsq(own, res.factors)[0]
        assert_allclose(draw[0] + aligned @ draw[1:], fit.predict(x), 0, 1e-9)

    # The effects' errors come from subsamples without three of the fifteen blocks.
    effects, step = [], 1e-5 * np.eye(8)[0]
    for _ in range(5):
        blocks = np.roll(np.arange(90), -rng.integers(90)).reshape(15, 6)
        rows = np.sort(blocks[rng.permutation(15)[3:]].ravel())
        fit = K3PRF(y[rows], x[rows], **options).fit()
        effects.append(np.mean(fit.predict(x + step) - fit.predict(x - step)) / 2e-5)
    expected = np.sqrt(12 / 3) * np.std(effects, ddof=1)
    assert found.marginal_effects()["se"].iloc[0] == pytest.approx(expected)
    assert "covers the filter's mean" in str(found.marginal_effects())
    table = found.summary_frame(0.1)
    assert_allclose(table["upper"], res.params + 1.6448536 * found.draws.std())
    unit = res.bootstrap(5, normalized=True)
    assert_allclose(unit.summary_frame()["estimate"], res.normalized().params)
    assert "5 draws, 0 failed" in unit._repr_html_()


def test_failed_draws_are_counted(y, x):
    res = K3PRF(y, x, np.arange(90) == 40).fit()
    with pytest.warns(UserWarning, match="draws do not support"):
        found = res.bootstrap(30)
    assert 0 < found.n_failed == 30 - len(found.draws)


def test_the_default_block_is_the_horizon_plus_a_cube_root(y, x):
    res = K3PRF(y, x, horizon=3).fit()
    assert_frame_equal(res.bootstrap(4).draws, res.bootstrap(4, 3 + 4).draws)


def test_bootstrap_errors_of_the_latest_effects_are_their_own(y, x):
    found = K3PRF(y, x, kernel=kernels.Gaussian(2)).fit().bootstrap(20)
    average, latest = (found.marginal_effects(at=at)["se"] for at in ("average", "latest"))
    assert latest.mean() > 1.2 * average.mean()
    table = found.summary_frame(0.5)
    assert_allclose(table["upper"] - table["estimate"], 0.6744898 * table["se"], 1e-6)


@pytest.mark.parametrize(
    ("options", "cv"),
    [
        ({"n_factors": "cv", "lags": 2}, "rolling"),
        ({"proxies": "x1 + x2", "controls": "x3"}, "halves"),
    ],
)
def test_steps_and_folds_together_equal_one_by_one(panel, options, cv, monkeypatch):
    panel.iloc[[20, 51], [0, 2]] = np.nan

    def table(results):
        return results.get_forecast(3).summary_frame(0.3)

    model = K3PRF.from_formula("y ~ .", panel, missing="drop", **options)
    fitted = model.fit(cv)
    with monkeypatch.context() as patch:
        patch.setattr(Estimator, "fit_steps", None)
        together = table(fitted)
    monkeypatch.setattr(FilterEstimator, "fit_steps", Estimator.fit_steps)
    assert_frame_equal(together, table(model.fit(cv)), rtol=1e-9)
