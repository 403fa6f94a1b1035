"""AutoK3PRF against a slow version of its design, one period ahead and without gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from statsmodels.tsa.ar_model import AutoReg

from k3prf import AutoK3PRF

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


def with_constant(columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def ols_fit(target, regressors, rows):
    """Regress on some rows, and give the fit at all rows."""
    return regressors @ np.linalg.lstsq(regressors[rows], target[rows])[0]


def kernel_filter(target, kernel, rows, n_factors):
    """Each proxy is the residual so far, and gives the factor K J z."""
    fit = np.full(len(kernel), target[rows].mean())
    factors = []
    for _ in range(n_factors):
        factors.append(kernel[:, rows] @ (target - fit)[rows])
        fit = ols_fit(target, with_constant(factors), rows)
    return fit


def relevance_kernel(target, wide, rows, power):
    correlations = np.corrcoef(target[rows], wide[rows].T)[0, 1:]
    scaled = wide * np.abs(correlations) ** power
    return scaled @ scaled.T


def clipped(target, rows):
    known = target[rows]
    reach = 3 * max(1.4826 * stats.median_abs_deviation(known), known.std() / 2)
    return target.clip(np.median(known) - reach, np.median(known) + reach)


def memory(x, learnt=None):
    """Each row and two averages of the rows up to it, scaled as the first `learnt` are."""
    x = ((x - x[:learnt].mean()) / x[:learnt].std()).clip(-2.5, 2.5)
    from_zero = pd.concat([pd.DataFrame(0.0, [0], x.columns), x])
    views = [x.to_numpy()]
    for span in (4, 12):
        mean = from_zero.ewm(span=span, adjust=False).mean().to_numpy()[1:]
        scaled = (mean - mean[:learnt].mean(axis=0)) / mean[:learnt].std(axis=0)
        views.append(scaled.clip(-2.5, 2.5))
    return views


def filters(target, views, rows):
    target = clipped(target, rows)
    gaussian = []
    for view in views[:2]:
        for sigma in np.median(pdist(view)) * np.array([0.35, 0.7, 1.4]):
            kernel = np.exp(-cdist(view, view, "sqeuclidean") / (2 * sigma**2))
            gaussian += [kernel_filter(target, kernel, rows, n) for n in (1, 2, 2)]
    kernel = relevance_kernel(target, np.hstack(views), rows, power=3)
    linear = [kernel_filter(target, kernel, rows, n) for n in (1, 2, 2)]
    return np.mean(gaussian, axis=0) / 3 + 2 / 3 * np.mean(linear, axis=0)


def four_lags(y):
    return with_constant([y.shift(k) for k in range(4)])


def apart(rows, block):
    """Leave out a block, and a horizon and five lags on both sides of it."""
    return rows[(rows < block[0] - 6) | (rows > block[-1] + 6)]


def paired_rows(y):
    """The rows that have five values of the target, and the next one."""
    return np.arange(4, len(y) - 1)


def forecasts(y, views, block=None):
    """The forecast from every row, learnt without a block."""
    target = y.shift(-1).to_numpy()
    rows = paired_rows(y)
    ar_rows = np.arange(3, len(y) - 1)
    if block is not None:
        rows = apart(rows, block)
        ar_rows = apart(ar_rows, block)
    ar = ols_fit(target, four_lags(y), ar_rows)
    direct = ols_fit(target, four_lags(y), rows)
    after_lags = direct + filters(target - direct, views, rows)
    return 0.35 * ar + 0.4 * filters(target, views, rows) + 0.25 * after_lags


def turbulence(y, learnt=None):
    """The size of recent surprises at each row, beside that in the first `learnt` rows."""
    rows = paired_rows(y[:learnt])
    target = y.shift(-1).to_numpy()
    sizes = np.abs(target - ols_fit(target, four_lags(y), rows))
    known = np.r_[np.ones(5), sizes[4:-1] / sizes[rows].mean()]  # each a row later
    return 0.4 + 0.6 * pd.Series(known).ewm(span=6, adjust=False).mean().to_numpy()


def error_quantiles(y, x, learnt=None):
    """The quantiles of the error from the last row, learnt from the first `learnt` rows."""
    rows = paired_rows(y[:learnt])
    blocks = np.array_split(rows, 10)
    errors = np.full(len(y), np.nan)
    for block in blocks:
        held_out = forecasts(y[:learnt], memory(x[:learnt]), block)
        errors[block] = y.to_numpy()[block + 1] - held_out[block]

    own = turbulence(y, learnt)
    sizes = clipped(np.abs(errors) / own, rows)
    sizes /= sizes[rows].mean()
    wide = np.hstack(memory(x, learnt))

    def scale(known):
        panel = kernel_filter(sizes, relevance_kernel(sizes, wide, known, 1), known, 1)
        return own * panel.clip(0.3) ** 0.6

    for block in blocks:
        errors[block] /= scale(apart(rows, block))[block]
    return scale(rows)[-1] * np.quantile(errors[rows], LEVELS, method="weibull")


def found_error_quantiles(res):
    prediction = res.get_forecast()
    return prediction.quantile(LEVELS).iloc[0] - prediction.predicted_mean.item()


def test_quantiles_come_from_scaled_errors_with_their_signs(y, x):
    # Shocks are skewed, and larger after a high value of x1.
    shocks = np.random.default_rng(1).exponential(size=90) - 1
    before = ((x["x1"] - x["x1"].mean()) / x["x1"].std()).shift(fill_value=0)
    y = y + shocks * np.exp(before)
    res = AutoK3PRF(y, x).fit()
    assert res.forecast().item() == pytest.approx(forecasts(y, memory(x))[-1])
    assert_allclose(found_error_quantiles(res), error_quantiles(y, x), 1e-6)


@pytest.mark.parametrize("intervals_first", [False, True])
@pytest.mark.parametrize("surprise", [0, 3])
def test_an_appended_surprise_moves_the_spread(y, x, surprise, intervals_first):
    res = AutoK3PRF(y[:-1], x[:-1]).fit()
    if intervals_first:
        res.get_forecast()
    y = y.copy()
    y.iloc[-1] = AutoReg(y.to_numpy()[1:-1], 4).fit().forecast().item() + surprise
    found = found_error_quantiles(res.append(y[-1:], x[-1:]))
    assert_allclose(found, error_quantiles(y, x, learnt=89), 1e-6)


@pytest.mark.parametrize("transform", [None, "diff"])
@pytest.mark.parametrize("aggregate", ["mean", "sum"])
def test_a_late_targets_aggregate_starts_after_the_origin(y, x, aggregate, transform):
    options = {"horizon": 3, "aggregate": aggregate, "transform": transform}
    res = AutoK3PRF(y[:-2], x, **options).fit()

    known = y.to_numpy()[:-2]
    path = AutoReg(known, 4).fit().forecast(5)
    if transform:
        changes = AutoReg(np.diff(known), 4).fit().forecast(5)
        path = (path + known[-1] + changes.cumsum()) / 2
    sums = path[2:].cumsum()  # the first two periods are only late, and not ahead
    expected = sums if aggregate == "sum" else sums / [1, 2, 3]
    assert_allclose(res.member_forecasts()["ar"], expected)


def test_only_predictors_far_smoother_than_a_persistent_target_are_differenced(y, x):
    time = np.arange(90)
    noise = np.random.default_rng(2).uniform(-0.02, 0.02, (2, 90))
    x = x.assign(cycle=np.sin(time / 4) + noise[0], drift=np.sin(time / 14) + noise[1])
    roughness = x.diff().abs().mean() / (x - x.mean()).abs().mean()
    assert roughness["drift"] < 0.12 < roughness["cycle"] < np.sqrt(2 - 2 * 0.9)
    assert AutoK3PRF(x["cycle"], x).fit().target_transform == "diff"

    changes = x["drift"].diff()
    used = x.assign(drift=changes.fillna(changes.mean()))
    found = AutoK3PRF(y, x).fit().forecast().item()
    assert found == pytest.approx(forecasts(y, memory(used))[-1])
