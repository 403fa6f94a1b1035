"""Typical programs of the third release, and how it is recorded.

They use what that release added, and repeat the second release's programs whose numbers
it changed.
"""

from functools import partial

import numpy as np
import pandas as pd
import programs2
from checks import DATA
from programs2 import (
    ALL,
    LATER,
    NEXT,
    PANEL,
    PAST,
    Program,
    X,
    auto_program,
    distribution,
    on_file,
    one_filter,
    run,
    use_auto,
    use_filter,
    use_prediction,
)
from recording import Release

from k3prf import K3PRF, AutoK3PRF, Ensemble, Nowcast, evaluation, kernels

MODULES = programs2.MODULES
COMMANDS = programs2.COMMANDS
GROUPS = {"stationary": X, "smooth": ["prices", "debt"]}


def taken_over(*names):
    return {name: programs2.PROGRAMS[name] for name in names}


# AutoK3PRF

SEASON = np.where(PANEL.index.month == 12, 1.3, 1) * np.where(PANEL.index.month < 3, 0.9, 1)
SALES = (PANEL["prices"] * SEASON * np.exp(0.02 * PANEL["w"])).rename("sales")


def sales_model(end=76, late=0):
    """A seasonal target with a control, beside a seasonal predictor."""
    x = PANEL[ALL].assign(a=PANEL["a"] + 30 * SEASON)[:end]
    return AutoK3PRF(SALES[: end - late], x, horizon=4, controls=PANEL["w"])


def use_published(res, earlier):
    yearly = res.get_forecast(5, units="yoy", freq="Q")
    return {
        "forecast": res.forecast(),
        "intervals": distribution(res.get_forecast()),
        "yearly rates": distribution(yearly),
        "changes": res.get_forecast(units="change").summary_frame(0.2),
        "paths": res.simulate(reps=3, seed=1),
        "contributions": res.contributions(),
        "in groups": res.contributions(GROUPS, units="annualized"),
        "effects": res.marginal_effects(),
        "news": res.news(earlier, units="yoy"),
        "rsquared_cv": res.rsquared_cv,
    }


def use_sales(res):
    # The earlier fit is the same one, so that a saved fit's news needs no new fit.
    x = PANEL[ALL].assign(a=PANEL["a"] + 30 * SEASON)
    known = np.flatnonzero(~np.isnan(res.model.endog))[-1] + 1
    later = res.append(SALES[known:78], x[76:78])
    new_rows = res.get_prediction(x[76:78], SALES)
    return use_published(later, res) | {
        "season": res.seasonal_period,
        "before append": res.get_forecast().summary_frame(),
        "new rows": new_rows.summary_frame(),
    }


def use_prices(res):
    return use_published(res.append(NEXT["prices"], NEXT[ALL]), res)


def use_future_controls(res):
    future = LATER["w"][:2]
    return {
        "forecast": res.forecast(controls=future),
        "members": res.member_forecasts(controls=future),
        "intervals": res.get_forecast(controls=future).conf_int(),
        "contributions": res.contributions(controls=future),
        "effects": res.marginal_effects(),
        "predict": res.predict(NEXT[ALL], PANEL["y"], controls=LATER["w"]),
        "append": res.append(NEXT["y"], NEXT[ALL], controls=LATER["w"]).forecast(),
    }


def of_the_second_release(name):
    """Return a fit of the first design. The third release could open and save it anew."""
    return programs2.load(DATA / "release2" / "files" / f"{name}.k3prf")


AUTO = taken_over(
    *("auto", "auto-log-used", "auto-sum", "auto-gaps", "auto-late-mean-used"),
    *("auto-arrays", "auto-appended-late", "auto-appended-caught-up"),
    *("prediction-log", "backtest-auto"),
) | {
    "auto-season": auto_program(lambda: sales_model().fit(), use_sales),
    "auto-season-late": auto_program(lambda: sales_model(late=1).fit(), use_sales),
    "auto-published": auto_program(partial(programs2.auto, "prices"), use_prices),
    "auto-controls": auto_program(
        partial(programs2.auto, controls=PAST["w"], seasonal=3), use_future_controls
    ),
    "prediction-yearly": auto_program(
        lambda: programs2.auto("prices").get_forecast(units="yoy"), use_prediction
    ),
    "first-design": Program(partial(of_the_second_release, "auto-log"), use_prices),
    "first-design-late": Program(partial(of_the_second_release, "auto-late"), use_auto),
    "first-design-appended": Program(
        partial(of_the_second_release, "auto-appended"), use_auto
    ),
}


# Nowcast


def seasonal_nowcast():
    y, x = programs2.mixed_panel()
    return Nowcast(y + 20 * (y.index.quarter == 4), x).fit()


def use_seasonal_nowcast(res):
    return {
        "forecast": res.get_forecast(2).summary_frame(),
        "season": res.seasonal_period,
        "contributions": res.contributions(),
        "resid": res.resid[-3:],
    }


NOWCASTS = taken_over("nowcast", "nowcast-filter", "backtest-nowcasts") | {
    "nowcast-season": Program(seasonal_nowcast, use_seasonal_nowcast),
}


# K3PRF and Ensemble


def use_shape(res):
    test = res.test_linearity()
    return use_filter(res) | {
        "dependence": res.partial_dependence("a", [-1, 0, 2]),
        "linearity": [test.statistic, test.pvalue, test.mse_ratio],
        "normalized": res.normalized().params,
        "aligned": res.align(PAST[X[: res.n_factors]]).params,
        "correlations": res.factor_correlations(),
    }


def use_relevance(res):
    return use_filter(res) | {"relevance": res.relevance}


def pooled_filter():
    rows = pd.MultiIndex.from_product([range(4), PANEL.index[:21]], names=["firm", "date"])
    panel = PANEL.set_axis(rows)
    return K3PRF(panel["y"], panel[X], horizon=0, n_factors="cv").fit(cv=3)


def use_pooled(res):
    return {
        "params": res.params,
        "scores": [res.rsquared, res.rsquared_cv],
        "effects": res.marginal_effects(),
    }


FILTERS = taken_over(
    *("filter-controls", "filter-own-kernel", "filter-model", "filter-normalized"),
    *("formula-appended", "formula-model", "ensemble", "bootstrap", "predictability"),
) | {
    "filter-many-factors": Program(
        lambda: one_filter(kernel=kernels.Gaussian([2, 4]), n_factors=[3, 4]), use_shape
    ),
    "filter-relevance": Program(
        partial(one_filter, kernel=kernels.Gaussian([1, 3]), relevance=True), use_relevance
    ),
    "filter-loadings": Program(
        partial(one_filter, proxies=PAST[["a", "b"]], kernel="linear"),
        lambda res: {"loadings": res.loadings, "proxies": res.proxies[-2:]},
    ),
    "filter-pooled": Program(pooled_filter, use_pooled),
    "linearity": Program(
        lambda: one_filter(kernel=kernels.Gaussian(3)).test_linearity(),
        lambda test: {"values": list(test)},
    ),
}


# Backtests


def models_between_refits():
    models = {"filter": partial(K3PRF, lags=1), "ensemble": Ensemble, "ar": "ar"}
    return run(models, 76, predictors=X, refit_every=3, quantiles=[0.1, 0.9])


def use_levels(found):
    return programs2.use_quantiles(found) | {
        "pinball by level": found.pinball(by_level=True),
        "hit rates": found.hit_rates(),
    }


OTHERS = taken_over("summaries", "monte-carlo", "kernel-rates", "regressor") | {
    "backtest-models": Program(models_between_refits, use_levels),
    "methods": Program(
        lambda: [evaluation.KernelFilter(kernels.Gaussian(2), relevance=True)],
        programs2.use_methods,
    ),
}

PROGRAMS = AUTO | NOWCASTS | FILTERS | OTHERS


def commands():
    line = "backtest --targets y --window 76 --refit-every 4 --n-jobs 1 --quiet"
    return {"backtest": on_file(PANEL, f"{line} --predictors a b c", "forecast")}


def auto_commands():
    line = "forecast --auto --target sales --horizon 5 --units yoy --freq Q --controls w"
    table = PANEL[ALL].assign(sales=SALES)[:76].join(PANEL["w"], how="right")
    return {"command": on_file(table, line, "obs_ci_upper")}


SCRIPTS = {
    "commands": Program(commands, dict),
    "auto-commands": Program(auto_commands, dict, "auto"),
}

RELEASE = Release(PROGRAMS, SCRIPTS)
numbers, load, record = RELEASE.numbers, RELEASE.load, RELEASE.record
