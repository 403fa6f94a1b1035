"""Typical programs of the second release, and how it is recorded.

A program makes an object and then uses it. The object is also pickled before any use,
and saved if it can be, and must give the same numbers when it is opened again.
"""

import re
import tempfile
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import programs1
from recording import Release, command
from sklearn.linear_model import Ridge

from k3prf import (
    K3PRF,
    AutoK3PRF,
    Ensemble,
    Nowcast,
    backtest,
    datasets,
    evaluation,
    kernels,
    simulation,
)
from k3prf.sklearn import K3PRFRegressor

MODULES = [*programs1.MODULES, ".auto", ".nowcast"]
COMMANDS = [*programs1.COMMANDS, "nowcast"]
LEVELS = [0.005, 0.1, 0.5, 0.9]


class Program(NamedTuple):
    make: Callable
    use: Callable  # from the object to its numbers, by name
    # Which record a newly made object must match: "numbers", "auto" or none.
    promise: str | None = "numbers"
    kernel: Callable | None = None  # a user's own, which `load` needs again


# Data


def monthly_panel():
    """Five stationary predictors, a control, a target, and three smooth series."""
    rng = np.random.default_rng(11)
    f = rng.standard_normal((84, 2))
    x = f @ rng.standard_normal((2, 5)) + rng.standard_normal((84, 5))
    signal = np.r_[0, (f[:, 0] + 0.5 * f[:, 1] ** 2)[:-1]]
    noise = rng.standard_normal((4, 84))
    panel = pd.DataFrame(x, pd.period_range("2010-01", periods=84, freq="M"), list("abcde"))
    panel["w"] = noise[0]
    panel["y"] = signal + 0.5 * np.roll(noise[0], 1) + 0.5 * noise[1]
    panel["rate"] = np.cumsum(0.2 * (signal - 0.4) + 0.1 * noise[2])
    panel["prices"] = 100 * np.exp(np.cumsum(0.02 + 0.005 * (signal + noise[3])))
    panel["debt"] = np.cumsum(1 + 0.5 * f[:, 1]) - 20
    return panel


PANEL = monthly_panel()
PAST = PANEL[:76]
NEXT = PANEL[76:79]
LATER = PANEL[76:]
X = list("abcde")
ALL = [*X, "prices", "debt"]


def mixed_panel(months=149):
    """A quarterly target with one collapse, and ragged monthly predictors."""
    rng = np.random.default_rng(12)
    f = rng.standard_normal(156)
    f[70:73] -= 12
    x = np.outer(f, [1, -2, 0.5, 3, 0]) + rng.standard_normal((156, 5))
    x = pd.DataFrame(x, pd.period_range("2000-01", periods=156, freq="M"), X)
    growth = np.convolve(f, [1, 2, 3, 2, 1])[2:156:3] / 3 + 0.5 * rng.standard_normal(52)
    y = pd.Series(growth, pd.period_range("2000Q1", periods=52, freq="Q"), name="gdp")
    x = x[:months].copy()
    x.iloc[:20, 2] = np.nan
    x.iloc[-1:, 0] = np.nan
    x.iloc[-2:, 1] = np.nan
    x.iloc[-3, 3] += 0.5  # so the next vintage revises it
    return y[1 : (months - 1) // 3], x


def cauchy(a, b):
    """A user's own kernel. The pickles refer to it by this module and name."""
    return 1 / (1 + ((a[:, None] - b) ** 2).sum(axis=2) / 20)


# What every forecaster does


def distribution(prediction):
    mean = np.asarray(prediction.predicted_mean)
    probabilities = [prediction.cdf(mean + gap) for gap in (-0.31, 0.13)]
    return np.c_[prediction.quantile(LEVELS), prediction.conf_int(0.3), *probabilities]


def use_prediction(prediction):
    return {
        "mean": prediction.predicted_mean,
        "intervals": distribution(prediction),
        "se_obs": prediction.se_obs,
    }


def use_forecaster(res, new, **given):
    forecast = res.get_forecast()
    prediction = res.get_prediction(new, **given)
    return {
        "forecast": res.forecast(),
        "intervals": distribution(forecast),
        "se_obs": forecast.se_obs,
        "predict": res.predict(new, **given),
        "get_prediction intervals": prediction.conf_int(0.2),
        "get_prediction se_obs": prediction.se_obs,
        "fittedvalues": res.fittedvalues[-3:],
        "nobs and rsquared": [res.nobs, res.rsquared],
        "rsquared_cv": res.rsquared_cv,
        "beyond the horizon": res.forecast(res.model.horizon + 1)[-1:],
    }


def rows_after(res):
    return PANEL[res.forecast(1).index[0] :][:2]


def use_appended(res):
    return {
        "forecast after append": res.forecast(),
        "intervals after append": res.get_forecast().conf_int(0.2),
    }


def after_intervals(res):
    res.get_forecast()
    return res


# AutoK3PRF


def auto_model(target="y", **options):
    return AutoK3PRF(PAST[target], PAST[ALL], horizon=2, **options)


def auto(target="y", **options):
    return auto_model(target, **options).fit()


def late_auto(**options):
    """The target lacks its last value, and an earlier one."""
    rate = PAST["rate"].copy()
    rate.iloc[[-1, -3]] = np.nan
    return AutoK3PRF(rate, PAST[ALL], horizon=2, **options).fit()


def gappy_auto():
    x = PAST[ALL].copy()
    x.iloc[:9, 0] = np.nan
    x.iloc[[30, -1], 1] = np.nan
    return AutoK3PRF(PAST["y"], x).fit()


def use_auto_members(res):
    return {
        "transform": [None, "diff", "log-diff"].index(res.target_transform),
        "weights": res.weights,
        "members": res.member_forecasts(),
        "effects": res.marginal_effects(),
        "standardized effects": res.marginal_effects(standardized=True)["latest"],
    }


def use_auto(res):
    target = res.model.endog_names
    rows = rows_after(res)
    return (
        use_forecaster(res, LATER[ALL][:4], endog=PANEL[target])
        | use_auto_members(res)
        | use_appended(res.append(rows[target], rows[ALL]))
    )


def use_appended_auto(res):
    """As `use_auto`, but named for the fact that all intervals follow an append."""
    found = use_auto(res)
    found["intervals after the first append"] = found.pop("intervals")
    return found


def use_auto_on_arrays(res):
    new, past = LATER[ALL].to_numpy(), PANEL["prices"].to_numpy()
    return (
        use_forecaster(res, new, endog=past[-len(new) - 4 :])
        | use_auto_members(res)
        | use_appended(res.append(LATER["prices"].to_numpy(), new))
    )


def use_auto_model(model):
    """An old model fits by today's design."""
    fresh = auto("prices", transform="diff", aggregate="mean")
    return {"ratio to a new model": model.fit().forecast() / fresh.forecast()}


def auto_program(make, use=use_auto):
    return Program(make, use, "auto")


AUTO = {
    "auto": auto_program(auto),
    "auto-used": auto_program(lambda: after_intervals(auto())),
    "auto-diff": auto_program(partial(auto, "rate", transform="diff")),
    "auto-log": auto_program(partial(auto, "prices")),
    "auto-log-used": auto_program(lambda: after_intervals(auto("prices"))),
    "auto-sum": auto_program(partial(auto, aggregate="sum")),
    "auto-gaps": auto_program(gappy_auto),
    "auto-late": auto_program(late_auto),
    "auto-late-mean-used": auto_program(
        lambda: after_intervals(late_auto(aggregate="mean"))
    ),
    "auto-arrays": auto_program(
        lambda: AutoK3PRF(PAST["prices"].to_numpy(), PAST[ALL].to_numpy()).fit(),
        use_auto_on_arrays,
    ),
    "auto-appended": auto_program(
        lambda: auto("prices").append(NEXT["prices"], NEXT[ALL]), use_appended_auto
    ),
    "auto-appended-used": auto_program(
        lambda: after_intervals(after_intervals(auto()).append(NEXT["y"], NEXT[ALL])),
        use_appended_auto,
    ),
    "auto-appended-late": auto_program(
        lambda: auto("rate").append(NEXT["rate"][:-1], NEXT[ALL]), use_appended_auto
    ),
    "auto-appended-caught-up": auto_program(
        lambda: after_intervals(late_auto()).append(PANEL["rate"][75:79], NEXT[ALL]),
        use_appended_auto,
    ),
    "auto-model": Program(
        partial(auto_model, "prices", transform="diff", aggregate="mean"), use_auto_model
    ),
    "prediction-skewed": auto_program(lambda: auto().get_forecast(), use_prediction),
    "prediction-log": auto_program(lambda: auto("prices").get_forecast(), use_prediction),
}


# Nowcast


def nowcast_model(months=149, proxy=None, **options):
    y, x = mixed_panel(months)
    return Nowcast(y, x, None if proxy is None else x[proxy], **options)


def nowcast(**options):
    return nowcast_model(**options).fit()


def use_nowcast(res):
    forecast = res.get_forecast(2)
    return {
        "forecast": res.forecast(),
        "three periods": res.forecast(3),
        "intervals": distribution(forecast),
        "se_obs": forecast.se_obs,
        "fittedvalues": res.fittedvalues[-3:],
        "nobs": res.nobs,
        "news since": res.news(nowcast(months=148)),
        "news until": nowcast(months=150).news(res, "2012Q3"),
    }


def use_nowcast_filter(res):
    return use_nowcast(res) | {"factors": res.factors[-3:], "params": res.params}


def use_model(model):
    return {"forecast": model.fit().forecast()}


NOWCASTS = {
    "nowcast": Program(nowcast, use_nowcast),
    "nowcast-used": Program(
        lambda: after_intervals(nowcast(aggregation="mean")), use_nowcast
    ),
    "nowcast-filter": Program(partial(nowcast, n_factors="cv"), use_nowcast_filter),
    "nowcast-proxies": Program(
        partial(nowcast, proxy="d", kernel="3prf", aggregation="last"), use_nowcast_filter
    ),
    "nowcast-own-kernel": Program(
        partial(nowcast, kernel=cauchy), use_nowcast_filter, kernel=cauchy
    ),
    "nowcast-model": Program(nowcast_model, use_model),
    "nowcast-filter-model": Program(
        partial(nowcast_model, proxy="d", kernel="laplacian"), use_model
    ),
}


# K3PRF and Ensemble


def filter_model(**options):
    return K3PRF(PAST["y"], PAST[X], horizon=2, **options)


def one_filter(**options):
    return filter_model(**options).fit()


def formula_model():
    formula = "y ~ a + b + center(c) + np.abs(d)"
    return K3PRF.from_formula(formula, PAST, controls="w + I(e**2)", lags=1)


def trading_days():
    """Weekdays, less two holidays."""
    days = pd.bdate_range("2024-01-02", periods=len(PANEL) + 2).delete([9, 34])
    return PANEL.set_axis(days)


def use_filter(res, new=LATER):
    return use_forecaster(res, new[-3:], endog=new["y"]) | {
        "params": res.params,
        "factors": res.factors[-2:],
        "transform": res.transform(new[-2:]),
        "effects": res.marginal_effects(),
    }


def use_tuned_filter(res):
    rows = rows_after(res)
    return (
        use_filter(res)
        | {"scores": res.cv_results["score"].to_numpy()}
        | use_appended(res.append(rows["y"], rows[X]))
    )


def use_controls(res):
    rows = rows_after(res)
    appended = res.append(rows["y"], rows[X], controls=rows[["w"]])
    test = res.test_predictability()
    return (
        use_filter(res)
        | {"lag_params": res.lag_params, "test": [test.statistic, test.pvalue]}
        | use_appended(appended)
    )


def use_formula(res):
    return use_filter(res) | use_appended(res.append(rows_after(res)))


def use_trading_days(res):
    days = trading_days()
    return use_filter(res, days) | use_appended(res.append(days["y"][76:], days[X][76:]))


def ensemble_model(**options):
    return Ensemble(PAST["y"], PAST[X], horizon=2, **options)


def use_ensemble(res):
    rows = rows_after(res)
    return (
        use_forecaster(res, LATER[-3:], endog=PANEL["y"])
        | {"weights": res.weights, "members": res.member_forecasts()}
        | use_appended(res.append(rows["y"], rows[X]))
        | {"refit": res.append(rows["y"], rows[X], refit=True).forecast()}
    )


def use_bootstrap(draws):
    return {"params": draws.summary_frame(0.2), "effects": draws.marginal_effects(0.2)}


FILTERS = {
    "filter-controls": Program(
        lambda: one_filter(controls=PAST[["w"]], lags=1, n_factors=2), use_controls
    ),
    "filter-proxies": Program(
        lambda: one_filter(proxies=PAST[["a", "b"]], kernel="3prf"), use_filter
    ),
    "filter-landmarks": Program(
        partial(one_filter, landmarks=20, seed=3, n_factors="cv"), use_tuned_filter
    ),
    "filter-own-kernel": Program(
        partial(one_filter, kernel=cauchy, aggregate="sum"), use_filter, kernel=cauchy
    ),
    "filter-appended-used": Program(
        lambda: after_intervals(one_filter(lags=2)).append(NEXT["y"], NEXT[X]),
        use_tuned_filter,
    ),
    "filter-normalized": Program(
        lambda: one_filter(n_factors=2).normalized(),
        lambda rotated: {"params": rotated.params, "factors": rotated.factors[-2:]},
    ),
    "filter-trading-days": Program(
        lambda: K3PRF(trading_days()["y"][:76], trading_days()[X][:76], lags=1).fit(),
        use_trading_days,
    ),
    "filter-model": Program(
        partial(filter_model, controls=PAST["w"], landmarks=20, seed=3), use_model
    ),
    "formula": Program(lambda: formula_model().fit("rolling"), use_formula),
    "formula-appended": Program(lambda: formula_model().fit().append(NEXT), use_formula),
    "formula-model": Program(formula_model, use_model),
    "ensemble": Program(lambda: ensemble_model(aggregate="mean").fit(), use_ensemble),
    "ensemble-appended-used": Program(
        lambda: after_intervals(ensemble_model().fit()).append(NEXT["y"], NEXT[X]),
        use_ensemble,
    ),
    "ensemble-model": Program(ensemble_model, use_model),
    "prediction": Program(lambda: one_filter().get_forecast(), use_prediction),
    "bootstrap": Program(
        lambda: one_filter(controls=PAST["w"], kernel=kernels.Gaussian(3)).bootstrap(20),
        use_bootstrap,
    ),
    "predictability": Program(
        lambda: one_filter().test_predictability(),
        lambda test: {"values": [test.statistic, test.pvalue, test.n_shifts]},
    ),
}


# Backtests


class LastValue(evaluation.Method):
    """A user's own method."""

    def forecast(self, task):
        return np.asarray(task.history)[-1]


def methods():
    return [
        evaluation.KernelFilter("laplacian", lags=1, controls="w"),
        evaluation.KernelFilter("3prf", proxies=["a", "b"]),
        evaluation.AR(max_lags=3),
        evaluation.DiffusionIndex(1, n_factors=2),
        evaluation.PCA(2, "factors"),
        evaluation.KernelPCA(kernels.Gaussian(3), 2),
        LastValue(),
    ]


def run(methods, window=70, targets="y", horizons=(1, 2), **options):
    panel = PANEL[[*X, "w", "y", "prices"]]
    return backtest(panel, targets, horizons, methods, window, progress=False, **options)


def use_methods(methods):
    found = run(dict(enumerate(methods)), 81, horizons=1)
    return {"forecasts": found.forecasts["forecast"].to_numpy()}


def look_ahead():
    return run(["k3prf", "pca", "ar"], look_ahead=True)


def with_outside_forecasts():
    survey = pd.DataFrame(
        {"target": "y", "horizon": 1, "date": PANEL.index[71:], "forecast": 0.5}
    )
    return run(["3prf", "ar", Ridge()], horizons=1).with_forecasts("survey", survey)


def nowcast_backtest(**options):
    vintages = evaluation.pseudo_vintages(*mixed_panel(), "2011-04")
    methods = {"default": {}, "filter": {"kernel": "linear", "proxies": "d"}}
    return evaluation.backtest_nowcasts(
        vintages, "final", methods, progress=False, **options
    )


def use_backtest(found):
    return {
        "forecasts": found.forecasts["forecast"].to_numpy()[::5],
        "sizes": [len(found.forecasts), len(found.failures), found.look_ahead],
        "r2": found.r2(),
        "absolute r2": found.r2(loss="absolute"),
        "relative MSE": found.relative_mse("ar"),
        "rmse": found.rmse(),
    }


def use_long_backtest(found):
    return use_backtest(found) | {
        "compare": found.compare("k3prf", "ar").select_dtypes("number"),
        "confidence set": found.confidence_set(reps=50).select_dtypes("number"),
        "wins": found.win_shares(),
        "subset": found.subset("2016-03").r2(),
    }


def use_quantiles(found):
    return use_backtest(found) | {
        "quantile intervals": found.quantiles.select_dtypes("float").to_numpy()[::3],
        "pinball of intervals": found.pinball(),
        "coverage of intervals": found.coverage(),
    }


BACKTESTS = {
    "backtest": Program(
        partial(run, ["k3prf", "ensemble", "ar"], 79, quantiles=[0.1, 0.9]), use_quantiles
    ),
    "backtest-auto": auto_program(
        partial(run, ["auto", "ar"], 80, ["y", "prices"], quantiles=[0.1, 0.9]),
        use_quantiles,
    ),
    "backtest-auto-sum": auto_program(
        partial(run, ["auto", "ar"], 76, aggregate="sum", scheme="expanding"), use_backtest
    ),
    "backtest-look-ahead": Program(look_ahead, use_long_backtest),
    "backtest-subset": Program(
        lambda: run(["k3prf", "di", "ar", "mean"], 62).subset(
            "2015-06", exclude=["2016-02"]
        ),
        use_long_backtest,
    ),
    "backtest-outside": Program(with_outside_forecasts, use_backtest),
    "backtest-nowcasts": Program(
        partial(nowcast_backtest, quantiles=[0.1, 0.9]), use_quantiles
    ),
    "methods": Program(methods, use_methods),
}


# Everything else


def use_summaries(summaries):
    """An old summary keeps its text; a new one may be worded differently."""
    found = {}
    for k, summary in enumerate(summaries):
        for form in ("as_text", "as_html", "as_latex", "as_csv"):
            text = getattr(summary, form)()
            found[f"{k} {form}"] = list(map(float, re.findall(r"-?\d+\.\d+", text)))
    return found


def summaries():
    results = auto(), nowcast(), one_filter(), run(["3prf", "ar"])
    return [res.summary() for res in results]


def some_kernels():
    return [
        kernels.Gaussian(2),
        kernels.Gaussian([1, 3]),
        kernels.Laplacian(),
        kernels.Polynomial(3, 0.1, 2),
        kernels.Linear(),
    ]


def use_kernels(given):
    x = PAST[X].to_numpy()
    return {
        "values": given[0](x[:2], x[2:4]),
        "forecasts": [one_filter(kernel=kernel).forecast() for kernel in given],
    }


def use_regressor(regressor):
    return {
        "predict": regressor.predict(LATER[X]),
        "refit": regressor.fit(PANEL[X], PANEL["w"]).predict(LATER[X]),
    }


def mean_of_target(sample):
    return {"mean": sample.y.mean()}


def use_processes(processes):
    return {"y": [process.sample(5, 4, 0).y for process in processes]}


def fred_data():
    codes = pd.Series({"rate": 2, "prices": 6, "y": 1})
    return datasets.FredData(PANEL[codes.index][:6], codes, "2010-07")


OTHERS = {
    "summaries": Program(summaries, use_summaries, promise=None),
    "kernels": Program(some_kernels, use_kernels),
    "regressor": Program(
        lambda: K3PRFRegressor(n_factors=2).fit(PAST[X], PAST["y"]), use_regressor
    ),
    "processes": Program(
        lambda: [
            simulation.KernelDGP("gaussian"),
            simulation.KernelDGP("polynomial", omitted=0.2),
            simulation.FactorDGP(tail_df=5, loading_decay=0.1),
            simulation.NonlinearDGP(),
        ],
        use_processes,
    ),
    "kernel-sample": Program(
        lambda: simulation.KernelDGP("gaussian").sample(30, 4, 0),
        lambda s: {"fit": K3PRF(s.y, s.x, s.z, kernel=s.kernel, horizon=0).fit().params},
    ),
    "monte-carlo": Program(
        lambda: simulation.monte_carlo(
            simulation.FactorDGP(), mean_of_target, [(20, 5), (30, 5)], 4, progress=False
        ),
        lambda study: {"means": study.means},
    ),
    "kernel-rates": Program(
        lambda: simulation.rate_study(
            simulation.KernelDGP("polynomial"), [(30, 10), (60, 20)], 4, progress=False
        ),
        lambda study: {"medians": study.medians, "slopes": study.slopes},
    ),
    "fred": Program(fred_data, lambda fred: {"transformed": fred.transformed()}),
}

PROGRAMS = AUTO | NOWCASTS | FILTERS | BACKTESTS | OTHERS


def on_file(table, line, column):
    name, options = line.split(maxsplit=1)
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/data.csv", index_label="date")
        return command(f"{name} {folder}/data.csv {options}", column)


def commands():
    y, x = mixed_panel()
    mixed = x.assign(gdp=y.set_axis(y.index.asfreq("M")))
    scoring = "--quantiles 0.1 0.9 --score-start 2016-09 --loss absolute --n-jobs 1 --quiet"
    return {
        "nowcast": on_file(mixed, "nowcast --target gdp --steps 2", "mean"),
        "nowcast intervals": on_file(mixed, "nowcast --target gdp", "obs_ci_lower"),
        "nowcast filter": on_file(mixed, "nowcast --target gdp --n-factors 2", "mean"),
        "nowcast of GDP": command("nowcast --start 2005", "mean"),
        "forecast": on_file(PANEL, "forecast --target y --ensemble", "obs_ci_upper"),
        "backtest": on_file(
            PANEL, f"backtest --targets y --window 79 {scoring}", "forecast"
        ),
        "rates": command(
            "rates --kernel gaussian --sizes 20 40 --reps 2 --n-jobs 1", "factors"
        ),
    }


def new_auto_fits():
    """Uses of `AutoK3PRF` that always estimate afresh."""
    line = "forecast --auto --target y prices --horizon 2"
    fred = datasets.load_fred_md()
    panel = fred.transformed()["2012":]
    prices = AutoK3PRF(fred.levels["CPIAUCSL"]["2012":], panel, horizon=2).fit()
    return {
        "command": on_file(PANEL, line, "mean"),
        "command intervals": on_file(PANEL, line, "obs_ci_upper"),
        "refit": auto().append(NEXT["y"], NEXT[ALL], refit=True).forecast(),
        "FRED-MD": prices.forecast(),
    }


# These leave no object to keep.
SCRIPTS = {
    "commands": Program(commands, dict),
    "auto-fits": Program(new_auto_fits, dict, "auto"),
}


RELEASE = Release(PROGRAMS, SCRIPTS)
numbers, load, record = RELEASE.numbers, RELEASE.load, RELEASE.record
