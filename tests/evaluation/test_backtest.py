"""What a backtest may know, and that its batches equal single fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.ensemble import RandomForestRegressor

from k3prf import K3PRF, backtest
from k3prf.evaluation import AR, Autoencoder, KernelFilter, Method
from k3prf.evaluation._methods import NAMED

METHODS = {
    **{name: name for name in NAMED},
    "ae": Autoencoder(latent=(1, 2), epochs=10),
    "theory": KernelFilter(proxies=["x1", "x2"], lags=2, cv="rolling"),
    "forest": RandomForestRegressor(3),
}


def first_forecasts(panel, method, **options):
    """Forecasts from row 60, before and after all later rows turn to noise."""
    panel = panel[:65].copy()
    panel.iloc[[30, 60], 4] = np.nan
    noisy = panel.copy()
    noisy.iloc[61:] = np.random.default_rng(1).normal(0, 9, (4, 9))
    options |= {"horizons": [1, 4], "methods": {"m": method}, "window": 60}
    tables = (backtest(p, ["y", "x1"], missing="impute", **options) for p in (panel, noisy))
    return [t.forecasts[t.forecasts["origin"] == panel.index[60]] for t in tables]


@pytest.mark.parametrize("aggregate", [None, "mean"])
@pytest.mark.parametrize("name", METHODS)
def test_no_method_sees_the_future(panel, name, aggregate):
    clean, noisy = first_forecasts(panel, METHODS[name], aggregate=aggregate)
    columns = ["forecast", "benchmark"]
    assert clean[columns].notna().all(axis=None)
    assert_array_equal(clean[columns], noisy[columns])


@pytest.mark.parametrize("name", METHODS)
def test_every_method_sees_it_with_look_ahead(panel, name):
    with pytest.warns(UserWarning, match="look-ahead"):
        clean, noisy = first_forecasts(panel, METHODS[name], look_ahead=True)
    assert_array_equal(clean["forecast"] != noisy["forecast"], clean["horizon"] > 1)


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        ({}, {}),
        ({}, {"n_jobs": 2}),
        ({"kernel": "3prf", "n_factors": 2}, {"scheme": "expanding"}),
        ({"n_factors": "cv", "lags": 2, "cv": "rolling"}, {"aggregate": "sum"}),
        ({"proxies": ["x1", "x2"], "standardize": False}, {}),
        ({"lags": 1}, {"missing": "impute"}),
        ({"kernel": "laplacian"}, {"missing": "drop"}),
        ({}, {"missing": "drop_columns"}),
    ],
)
def test_batches_equal_single_fits(panel, spec, options):
    if "missing" in options:
        panel.iloc[[5, 40], [0, 3]] = np.nan
    method = {"m": KernelFilter(**spec)}
    results = backtest(panel, ["y", "x1", "x3"], [1, 3], method, 83, **options)
    assert len(results.forecasts) == 3 * (6 + 4)
    model = {
        k: v for k, v in (spec | options).items() if k not in ("cv", "n_jobs", "scheme")
    }
    proxies = model.pop("proxies", None)
    for row in results.forecasts.itertuples():
        t = panel.index.get_loc(row.origin)
        d = panel[0 if "scheme" in options else t - 83 : t + 1]
        z = proxies and d[proxies]
        res = K3PRF(d[row.target], d, z, horizon=row.horizon, **model)
        res = res.fit(spec.get("cv", "halves"))
        assert row.forecast == pytest.approx(res.forecast()[row.date], abs=1e-9)
        future = panel[row.target][t + 1 : t + row.horizon + 1]
        assert row.actual == pytest.approx(
            future.sum() if "aggregate" in options else future.iloc[-1]
        )
        if "lags" not in spec:
            assert row.benchmark == pytest.approx((res.fittedvalues + res.resid).mean())


@pytest.mark.parametrize("kernel", ["3prf", "gaussian"])
def test_a_wide_panel_equals_single_fits(kernel):
    x = np.random.default_rng(0).standard_normal((22, 700))
    table = backtest(x, methods=KernelFilter(kernel), window=20).forecasts
    singles = [
        K3PRF(x[:21, k], x[:21], kernel=kernel).fit().forecast() for k in (0, 350, 699)
    ]
    assert_allclose(table["forecast"][[0, 350, 699]], np.ravel(singles), 0, 1e-9)


def test_look_ahead_is_the_papers_window(panel):
    with pytest.warns(UserWarning, match="look-ahead"):
        results = backtest(panel, "y", 4, "3prf", 60, look_ahead=True)
    x = panel[:61]
    x = ((x - x.mean()) / x.std()).to_numpy()
    fit = K3PRF(
        panel["y"].to_numpy()[4:64], x[:60], horizon=0, kernel="3prf", standardize=False
    ).fit()
    assert results.forecasts["forecast"][0] == pytest.approx(fit.predict(x[60]).item())


def test_all_methods_agree_across_workers(panel):
    one, two = (backtest(panel, "y", 2, METHODS, 84, n_jobs=n).forecasts for n in (1, 2))
    assert_frame_equal(one, two, check_exact=True)


class Moody(Method):
    """Fails for a target whose last value is high."""

    def forecast(self, task):
        if (task.history[-1] > 5).any():
            raise RuntimeError("too high")
        return task.history[-1]


class Broken(Method):
    def forecast(self, task):
        return np.full(task.y.shape[1], np.nan)


def test_a_failing_method_costs_nothing_else(panel):
    methods = {"ar": AR(1), "moody": Moody(), "broken": Broken()}
    with pytest.warns(UserWarning, match="forecasts failed"):
        results = backtest(panel, methods=methods, window=60)
    table = results.forecasts.set_index(["method", "target", "origin"]).sort_index()
    high = panel[60:89].T.stack() > 5
    assert_array_equal(table.loc["moody", "forecast"].isna(), high.sort_index())
    assert results.failures["reason"].str.contains("too high").sum() == high.sum() > 0
    alone = backtest(panel, methods={"ar": AR(1)}, window=60)
    assert_frame_equal(results.r2(["ar"]), alone.r2())

    worst = high.groupby(level=0).sum().idxmax()
    common = table.loc["ar", worst][~high[worst].to_numpy()]
    squares = common[["forecast", "benchmark"]].sub(common["actual"], axis=0).pow(2).sum()
    r2 = results.r2()[1][worst]
    assert r2["ar"] == pytest.approx(1 - squares["forecast"] / squares["benchmark"])
    assert np.isnan(r2["broken"])
    assert results.win_shares()["broken"] == 0
    assert (
        not results.confidence_set(reps=20).xs("broken", level="method")["included"].any()
    )
    assert "broken failed 261 times" in repr(results)


def test_a_constant_target_is_reported(panel):
    panel["peg"] = np.r_[np.ones(65), np.arange(2, 27)]
    with pytest.warns(UserWarning, match="constant in the window"):
        results = backtest(panel, ["peg", "y"], methods=["k3prf", "pca"], window=60)
    assert set(results.failures["target"]) == {"peg"}
    assert set(results.failures["origin"]) == set(panel.index[60:65])
    alone = backtest(panel, "y", methods=["k3prf", "pca"], window=60)
    assert_allclose(results.r2().loc["y"], alone.r2())


def test_shared_work_is_done_once_for_each_origin(panel):
    calls = []

    class Counting(Method):
        def forecast(self, task):
            task.shared("rows", lambda x: calls.append(x.shape))
            return task.y.mean(axis=0)

    backtest(panel, horizons=[1, 2, 3], methods=Counting(), window=85)
    assert calls == [(86, 9)] * 4


def test_a_share_of_the_rows_rounds():
    panel = pd.DataFrame(np.random.default_rng(0).standard_normal((170, 2)))
    assert backtest(panel, methods="mean").forecasts["origin"].min() == 119


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": ["gdp"]}, "no column gdp"),
        ({"methods": ["lasso"]}, "must be one of"),
        ({"methods": [AR(1), AR(2)]}, "different label"),
        ({"methods": KernelFilter(proxies="z")}, "no column z"),
        ({"window": 89}, "Use 3 to 88"),
        ({"window": 1.5}, "share of the rows"),
        ({"horizons": [0]}, "horizon must be"),
        ({"scheme": "fixed"}, "scheme must be"),
    ],
)
def test_bad_arguments(panel, options, message):
    with pytest.raises(ValueError, match=message):
        backtest(panel, **options)
