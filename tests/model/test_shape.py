"""Partial dependence, loadings, and the test of linearity."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.inspection import partial_dependence

from k3prf import K3PRF, datasets, kernels
from k3prf.sklearn import K3PRFRegressor


@pytest.mark.parametrize("relevance", [False, True])
def test_partial_dependence_is_scikit_learns(relevance, y, x):
    adapter = K3PRFRegressor(n_factors=2, relevance=relevance).fit(x.to_numpy(), y)
    expected = partial_dependence(adapter, x.to_numpy(), [2], grid_resolution=7)
    found = adapter.results_.partial_dependence("x3", expected["grid_values"][0])
    assert_allclose(found, expected["average"][0])


@pytest.mark.parametrize("name", ["x2", "x8", "holiday"])
def test_partial_dependence_with_lags_controls_and_gaps(name, panel):
    panel = panel.assign(holiday=np.arange(90) % 4 == 0).astype(float)
    panel.iloc[5, 2] = np.nan
    options = {"lags": 2, "missing": "impute", "controls": "holiday + x8"}
    res = K3PRF.from_formula("y ~ . - holiday", panel, **options).fit()
    rows = panel.loc[res.factors.index]
    found = res.partial_dependence(name)
    expected = [res.predict(rows.assign(**{name: v})).mean() for v in found.index]
    assert_allclose(found, expected)
    ends = [0, 1] if name == "holiday" else rows[name].quantile([0.01, 0.99])
    assert_allclose(found.index[[0, -1]], ends)
    assert len(found) == (2 if name == "holiday" else 40)
    assert (found.index.name, found.name) == (name, "y")


def test_the_plot_has_each_curve_and_its_rug(y, x, pyplot):
    res = K3PRF(y, x, horizon=0).fit()
    axes = res.plot_partial_dependence(["x2", "x5", "x1", "x3"]).axes
    assert [ax.get_xlabel() for ax in axes] == ["x2", "x5", "x1", "x3"]
    assert_allclose(axes[1].lines[0].get_ydata(), res.partial_dependence("x5"))
    rug = [tick[0, 0] for tick in axes[1].collections[0].get_segments()]
    assert_allclose(rug, np.sort(x["x5"])[1:-1])
    assert len(res.plot_partial_dependence("x1").axes) == 1
    assert len(res.plot_partial_dependence().axes) == 3
    with pytest.raises(ValueError, match=r"'x0' is not one of.*'x1'"):
        res.plot_partial_dependence("x0")
    with pytest.raises(ValueError, match="one axes for each of the 2"):
        res.plot_partial_dependence(["x1", "x2"], pyplot.gca())
    with pytest.raises(ValueError, match="finite"):
        res.partial_dependence("x1", [np.nan])


@pytest.mark.parametrize("kernel", ["linear", "3prf"])
@pytest.mark.parametrize("kind", ["given", "automatic", "relevance"])
def test_loadings_are_pass_one_and_lead_to_the_factors(kind, kernel, y, x):
    options = {"proxies": x[["x1", "x2"]] ** 2} if kind == "given" else {"n_factors": 3}
    res = K3PRF(y, x, kernel=kernel, relevance=kind == "relevance", **options).fit()
    seen = ((x - x.mean()) / x.std())[:-1] * (res.relevance if kind == "relevance" else 1)
    first = [sm.OLS(seen[c], sm.add_constant(res.proxies)).fit().params[1:] for c in x]
    assert_allclose(res.loadings, first, 1e-7, 1e-10)
    assert (list(res.loadings.index), res.loadings.columns[0]) == (list(x), "F1")
    design = sm.add_constant(res.loadings) if kernel == "3prf" else res.loadings
    second = sm.OLS(seen.iloc[7], design).fit().params
    assert_allclose(res.factors.iloc[7], second[res.factors.columns], 1e-6)


def test_other_kernels_have_no_loadings(y, x):
    with pytest.raises(AttributeError, match="factor_correlations"):
        _ = K3PRF(y, x).fit().loadings


def factor_sample(seed, bend, rows=200, horizon=1):
    rng = np.random.default_rng(seed)
    f = rng.standard_normal((rows, 2))
    x = f @ rng.standard_normal((2, 35)) + rng.standard_normal((rows, 35))
    shocks = rng.standard_normal(rows + horizon - 1)
    noise = np.convolve(shocks, np.ones(horizon), "valid") / np.sqrt(horizon)
    return np.roll(f[:, 0] + bend * (f[:, 0] ** 2 - 1), horizon) + noise, x


def test_the_linearity_test_written_out():
    y, x = factor_sample(0, 0.5, 122, horizon=2)
    options = {"kernel": kernels.Gaussian([6, 12]), "standardize": False}
    found = K3PRF(y, x, horizon=2, **options).fit().test_linearity()

    # The kernel's errors are those that the intervals use, and are tested there.
    tuned = K3PRF(y, x, horizon=2, n_factors=range(1, 11), **options).fit(cv=5)
    kernel = tuned._held_out()[0]
    y, x, rows, blocks = y[2:], x[:-2], np.arange(120), []
    for block in np.split(rows, 10):
        far = (rows < block[0] - 2) | (rows > block[-1] + 2)
        forecasts = [np.full(12, y[far].mean())]
        squares = ((x[far] - np.median(x[far], axis=0)) ** 2).sum(axis=1)
        for w in np.ones(far.sum()), np.minimum(1, np.median(squares) / squares):
            mean_x, mean_y = w @ x[far] / w.sum(), w @ y[far] / w.sum()
            a, b = (x[far] - mean_x) * np.sqrt(w)[:, None], (y[far] - mean_y) * np.sqrt(w)
            for count in 1, 2, 3, 4, 6, 8, 12, 16, 23, 30:
                # Mirrored rows have mean zero, so that PLS centres nothing.
                pls = PLSRegression(count, scale=False).fit(np.r_[a, -a], np.r_[b, -b])
                forecasts.append(mean_y + pls.predict(x[block] - mean_x))
        blocks.append(y[block] - np.array(forecasts))
    errors = np.hstack(blocks)
    mix = optimize.minimize(
        lambda w: np.mean((w @ errors) ** 2),
        np.full(21, 1 / 21),
        method="SLSQP",
        bounds=[(0, 1)] * 21,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    )
    rival = mix.x @ errors
    saved = rival**2 - ((rival + kernel) / 2) ** 2
    waves = [saved @ np.cos(np.pi * j * (rows + 0.5) / 120) for j in range(1, 10)]
    statistic = saved.sum() / np.sqrt(2 * np.mean(np.square(waves)))
    expected = statistic, stats.t.sf(statistic, 9), kernel @ kernel / (rival @ rival)
    assert_allclose(found, expected, 1e-3)


@pytest.mark.parametrize("horizon", [1, 4])
def test_linearity_tells_a_curve_from_a_line(horizon):
    def rejects(seed, bend):
        y, x = factor_sample(seed, bend, horizon=horizon)
        res = K3PRF(y, x, horizon=horizon, kernel=kernels.Gaussian([8, 16])).fit()
        return res.test_linearity().pvalue < 0.05

    assert sum(rejects(seed, 0.8) for seed in range(5)) >= 4
    assert sum(rejects(seed, 0) for seed in range(5)) <= 1


@pytest.mark.parametrize(
    "options", [{"lags": 2}, {"controls": "c"}, {"proxies": "c"}, {"relevance": True}]
)
def test_a_linear_signal_in_real_data_with_2020(options):
    x = datasets.load_fred_md().transformed()["2012":"2024"].dropna(axis=1).iloc[:, ::6]
    z = (x - x.mean()) / x.std()
    signs = np.random.default_rng(0).choice([-1, 1], len(x))
    y = (z.iloc[:, 1] + z.iloc[:, 4] * signs).shift(1, fill_value=0)
    frame = x.assign(y=y, c=z.iloc[:, 1])
    kernel = kernels.Gaussian([3, 9])
    res = K3PRF.from_formula("y ~ . - c", frame, kernel=kernel, **options).fit()
    found = res.test_linearity()
    assert found.pvalue > 0.05
    assert f"Linearity p-value: {found.pvalue:.3f}" in " ".join(str(res.summary()).split())


def test_a_linear_kernel_has_nothing_to_test(y, x):
    with pytest.raises(ValueError, match='kernel="gaussian"'):
        K3PRF(y, x, kernel="linear").fit().test_linearity()


@pytest.mark.parametrize("known", ["lags", "controls"])
def test_the_linear_rival_has_the_lags_and_controls_too(known):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((150, 5))
    y = signal.lfilter([1], [1, -0.8], np.roll(x[:, 0], 1) + rng.standard_normal(150))
    options = {"lags": 1} if known == "lags" else {"controls": y}
    res = K3PRF(y, x, kernel=kernels.Gaussian(3), **options).fit()
    assert res.test_linearity().mse_ratio > 0.95
