"""Time, labels, options and output of the model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from k3prf import K3PRF, kernels

FIXED = kernels.Gaussian(3)


def paired(y, x, **options):
    options = {"horizon": 0, "standardize": False, "kernel": FIXED, **options}
    return K3PRF(np.asarray(y), np.asarray(x), **options).fit()


def test_pairs_scaling_and_labels(y, x):
    res = K3PRF(y, x, horizon=3, kernel=FIXED).fit()
    scaled = (x - x.mean()) / x.std()
    by_hand = paired(y[3:], scaled[:-3])
    assert res.nobs == 87
    assert_allclose(res.fittedvalues, by_hand.fittedvalues)
    assert_allclose(res.forecast().iloc[-1], by_hand.predict(scaled.to_numpy()[-1]))
    assert_series_equal(res.fittedvalues + res.resid, y[3:])
    assert res.rsquared == pytest.approx(
        sm.OLS(y[3:].values, np.c_[np.ones(87), res.factors]).fit().rsquared
    )
    assert res.factors.index.equals(x.index[:-3])
    assert res.predict(x[-2:]).index.equals(x.index[-2:] + 3)
    assert_frame_equal(res.transform(x[:-3]), res.factors)
    assert list(res.params.index) == ["const", "F1"]
    assert res.cv_results is None


def test_each_step_is_its_own_fit(y, x):
    options = {"lags": 2, "aggregate": "mean", "proxies": x[["x1", "x2"]]}
    path = K3PRF(y, x, horizon=2, **options).fit("rolling").forecast(4)
    assert list(path.index.astype(str)) == ["2012Q3", "2012Q4", "2013Q1", "2013Q2"]
    for h in range(1, 5):
        res = K3PRF(y, x, horizon=h, **options).fit("rolling")
        assert path.iloc[h - 1] == pytest.approx(res.predict(x[-1:]).item())


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_aggregate(y, x, how):
    res = K3PRF(y, x, horizon=4, aggregate=how).fit()
    assert_series_equal(res.fittedvalues + res.resid, y.rolling(4).agg(how)[4:])


def test_lags_are_removed_first(y, x):
    res = K3PRF(y, x, horizon=2, lags=3, kernel=FIXED, standardize=False).fit()
    design = sm.add_constant(np.column_stack([y.shift(k) for k in range(3)])[2:])
    ar = sm.OLS(y.to_numpy()[4:], design[:-2]).fit()
    expected = ar.predict(design) + paired(ar.resid, x[2:-2]).predict(x[2:].to_numpy())
    assert_allclose(res.lag_params, ar.params)
    assert_allclose(res.fittedvalues, expected[:-2])
    assert_allclose(res.predict(x[2:]), expected)
    assert_allclose(res.predict(x[2:].to_numpy(), y.to_numpy()), expected)
    assert res.forecast().iloc[-1] == pytest.approx(expected[-1])


def test_arrays_in_arrays_out_and_inputs_are_not_shared(y, x):
    values, target = x.to_numpy().copy(), y.to_numpy().copy()
    res = K3PRF(target, values, standardize=False).fit()
    assert_allclose(values, x, 0)
    values[:], target[:] = 0, 0
    for member in (res.params, res.factors, res.proxies, res.resid, res.forecast(2)):
        assert type(member) is np.ndarray
    assert_allclose(res.forecast(2), K3PRF(y, x, standardize=False).fit().forecast(2))


def test_missing_modes(y, x):
    holed, target = x.copy(), y.copy()
    holed.iloc[[10, -1], 2], target.iloc[30] = np.nan, np.nan
    with pytest.raises(ValueError, match=r"x3, at 1992Q3, 2012Q2.*impute.*drop_columns"):
        K3PRF(y, holed)
    for mode, clean in [
        ("impute", holed.fillna(holed.mean())),
        ("drop_columns", x.drop(columns="x3")),
    ]:
        res, expected = K3PRF(y, holed, missing=mode).fit(), K3PRF(y, clean).fit()
        assert_series_equal(res.forecast(2), expected.forecast(2))
        assert_series_equal(res.predict(holed), expected.predict(clean))
        assert K3PRF(target, holed, missing=mode).fit().nobs == 88

    options = {"horizon": 2, "kernel": FIXED, "standardize": False}
    res = K3PRF(target, holed, missing="drop", **options).fit()
    kept = np.setdiff1d(np.arange(88), [10, 28])
    assert_allclose(res.fittedvalues, paired(y.iloc[kept + 2], x.iloc[kept]).fittedvalues)
    assert res.fittedvalues.index.equals(y.index[kept + 2])
    assert "left out for missing values: 2" in res.summary().as_text()
    with pytest.raises(ValueError, match=r"last row \(2012Q2\).*x3"):
        res.forecast()


def test_constant_predictor_is_left_out(y, x):
    with pytest.warns(UserWarning, match="left out: flat") as caught:
        res = K3PRF(y, x.assign(flat=0.1)).fit()
    assert caught[0].filename == __file__
    assert_series_equal(res.predict(x), K3PRF(y, x).fit().predict(x))


BAD = {
    "missing values": lambda y, x: K3PRF(y.where(y < 3), x),
    "infinite values in x1": lambda y, x: K3PRF(y, x.assign(x1=np.inf), missing="drop"),
    "non-numeric columns: city": lambda y, x: K3PRF(y, x.assign(city="Rome")),
    "non-numeric": lambda y, x: K3PRF(y, x.to_numpy().astype(str)),
    "lengths differ": lambda y, x: K3PRF(y.to_numpy()[1:], x.to_numpy()),
    "no row for 1 of": lambda y, x: K3PRF(y[1:], x),
    "no date in common": lambda y, x: K3PRF(y.reset_index(drop=True), x),
    "duplicate dates: 1990Q1": lambda y, x: K3PRF(y.iloc[[0, *range(90)]], x),
    "duplicate column": lambda y, x: K3PRF(y, x[["x1", "x1"]]),
    "between 1991Q1 and 1991Q3": lambda y, x: K3PRF(y.drop(y.index[5]), x.drop(y.index[5])),
    "skip a period": lambda y, x: K3PRF(np.ones(89), x.drop(x.index[5]).to_timestamp()),
    "Too few rows: horizon 88": lambda y, x: K3PRF(y, x, horizon=88),
    "Too few rows: horizon 500": lambda y, x: K3PRF(y, x).fit().forecast(500),
    "Too few rows to tune": lambda y, x: K3PRF(y[:6], x[:6]).fit(),
    "target y is constant": lambda y, x: K3PRF(0 * y + 0.1, x),
    "collinear.*: b": lambda y, x: K3PRF(y, x, pd.DataFrame({"a": y, "b": 2 * y + 1})),
    "9 asked for, and they support 8": lambda y, x: K3PRF(
        y, x, kernel="linear", n_factors=9
    ).fit(),
    "they support 2": lambda y, x: K3PRF(
        y, x["x1"], kernel="polynomial", n_factors=3
    ).fit(),
    "they support 1": lambda y, x: K3PRF(
        y, x, kernel=kernels.Gaussian(1e-6), n_factors=2
    ).fit(),
    "they support 0": lambda y, x: K3PRF(y, x["x1"], kernel="3prf").fit(),
    "series themselves": lambda y, x: K3PRF(y, x, ["x1"]),
    "conflicts": lambda y, x: K3PRF(y, x, x[["x1", "x2"]], n_factors=1),
    "not symmetric": lambda y, x: K3PRF(y, x, kernel=lambda a, b: a @ (b**2).T).fit(),
    "returned shape": lambda y, x: K3PRF(y, x, kernel=lambda a, b: 1.0).fit(),
    "overflows": lambda y, x: K3PRF(y, x, kernel=kernels.Polynomial(900)).fit(),
    "missing from the data: x2": lambda y, x: (
        K3PRF(y, x).fit().predict(x.drop(columns="x2"))
    ),
    "has 2 columns": lambda y, x: K3PRF(y, x).fit().predict(np.ones((3, 2))),
    "NaN. in x1": lambda y, x: K3PRF(y, x).fit().predict(x.assign(x1=np.nan)),
    "one series": lambda y, x: K3PRF(x, x),
    "kernel must be one of": lambda y, x: K3PRF(y, x, kernel="rbf"),
    "horizon must be": lambda y, x: K3PRF(y, x, horizon=1.5),
    "cv must be": lambda y, x: K3PRF(y, x).fit(1),
    "lags and aggregate": lambda y, x: K3PRF(y, x, horizon=0, lags=1),
    "no future": lambda y, x: K3PRF(y, x, horizon=0).fit().forecast(),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(y, x, message):
    with pytest.raises(ValueError, match=message):
        BAD[message](y, x)


@pytest.mark.parametrize("sigma", [0, -1.0, np.nan, np.inf, "1", [], [1, 0], [[1]], True])
def test_bad_sigma(sigma):
    with pytest.raises(ValueError, match="sigma must be a positive number"):
        kernels.Gaussian(sigma)


def test_rotations_keep_the_fit(y, x):
    res = K3PRF(y, x, n_factors=2).fit()
    reference = res.factors @ np.array([[1, 2], [-3, 0.5]]) + 4
    unit, aligned = res.normalized(), res.align(reference[::-1])
    assert_allclose(unit.factors.T @ unit.factors / res.nobs, np.eye(2), 0, 1e-12)
    assert (unit.params[1:] > 0).all()
    assert_allclose(aligned.factors, reference)
    assert_allclose(aligned.rotation, [[1, 2], [-3, 0.5]])
    for factors, params, _ in (unit, aligned, res.align(x[["x1", "x2"]].to_numpy())):
        assert_allclose(params.iloc[0] + factors @ params.iloc[1:], res.fittedvalues)
    with pytest.raises(ValueError, match="must have 2 columns"):
        res.align(x)
    with pytest.raises(ValueError, match="collinear"):
        res.align(np.c_[y, y])


def test_pickle(y, x):
    res = K3PRF(y, x).fit()
    assert_series_equal(pickle.loads(pickle.dumps(res)).forecast(3), res.forecast(3))


def test_changing_the_list_of_names_leaves_the_model_alone(y, x):
    model = K3PRF(y, x)
    model.exog_names.reverse()
    assert model.exog_names == list(x.columns)
