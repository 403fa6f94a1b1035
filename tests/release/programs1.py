"""Typical programs of the first release, and how it is recorded."""

import pickle

import numpy as np
import pandas as pd
from recording import command, plain, write

from k3prf import K3PRF, Ensemble, backtest, datasets, evaluation, kernels, simulation

MODULES = ["", ".datasets", ".evaluation", ".kernels", ".replication", ".simulation"]
MODULES += [".sklearn", ".model", ".results", ".ensemble"]
COMMANDS = ["", "forecast", "backtest", "rates"]


def small_panel():
    rng = np.random.default_rng(7)
    f = rng.standard_normal((64, 2))
    x = f @ rng.standard_normal((2, 5)) + rng.standard_normal((64, 5))
    y = np.r_[0, (f[:, 0] + f[:, 1] ** 2)[:-1]] + 0.5 * rng.standard_normal(64)
    dates = pd.period_range("2000Q1", periods=64, freq="Q")
    return pd.DataFrame(np.c_[y, x], dates, list("yabcde"))


def fitted():
    """One object of each kind that users may have pickled."""
    d = small_panel()
    plain, dated = d.to_numpy(), d.to_timestamp()
    res = K3PRF(d["y"], d, horizon=2, n_factors=2, lags=1).fit()
    methods = {"k": evaluation.KernelFilter(lags=1), "ar": evaluation.AR(2)}
    sizes = [(30, 20), (60, 40)]
    return {
        "filter": res,
        "model": K3PRF(dated["y"], dated, dated["a"], kernel="3prf"),
        "arrays": K3PRF(plain[:, 0], plain, kernel="polynomial").fit("rolling"),
        "own kernel": K3PRF(d["y"], d, kernel=np.inner).fit(),
        "formula": K3PRF.from_formula("y ~ . + np.abs(center(a))", d, lags=1).fit(),
        "ensemble": Ensemble(d["y"], d, horizon=2, aggregate="mean").fit(),
        "prediction": res.get_forecast(),
        "bootstrap": res.bootstrap(20),
        "rotated": res.normalized(),
        "test": res.test_predictability(),
        "summary": res.summary(),
        "backtest": backtest(d, ["y", "a"], [1, 2], methods, 50),
        "methods": [*methods.values(), evaluation.PCA(2), evaluation.KernelPCA()],
        "rates": simulation.rate_study(None, sizes, 5),
        "comparison": simulation.compare_estimators(simulation.FactorDGP(), sizes, reps=2),
        "sample": simulation.FactorDGP().sample(5, 3, 0),
    }


def used(objects):
    """Put `fitted` objects to work."""
    d, o = small_panel(), objects
    found = {
        name: o[name].get_forecast(3).summary_frame(0.1)
        for name in ("filter", "arrays", "own kernel", "formula", "ensemble")
    }
    return found | {
        "params": o["filter"].params,
        "scores": o["filter"].cv_results["score"],
        "effects": o["filter"].marginal_effects(),
        "r2": [o["filter"].rsquared, o["filter"].rsquared_cv],
        "refit": o["filter"].model.fit().forecast(),
        "model": o["model"].fit().forecast(2),
        "new rows": o["formula"].predict(d[-3:]),
        "members": o["ensemble"].member_forecasts(),
        "prediction": o["prediction"].conf_int(0.2),
        "bootstrap": o["bootstrap"].summary_frame(),
        "rotated": o["rotated"].params,
        "backtest": o["backtest"].r2(),
        "methods": backtest(d, "y", 1, dict(enumerate(o["methods"])), 58).r2(),
        "rates": o["rates"].slopes,
        "comparison": o["comparison"].medians,
        "sample": o["sample"].y,
    }


def on_real_data():
    fred = datasets.load_fred_md()
    panel = fred.transformed()["2008":]
    y, options = panel["PAYEMS"], {"horizon": 3, "missing": "impute"}
    named = ["k3prf", "3prf", "pca", "sq-pc", "pc-sq", "kpca", "ar", "di", "ensemble"]
    bt = backtest(panel[:"2019"], ["INDPRO", "UNRATE"], [1, 3], named, 135)
    levels = np.log(fred.levels["INDPRO"])
    return {
        "tuned": K3PRF(y, panel, **options).fit().get_forecast().summary_frame(),
        "laplacian": K3PRF(y, panel, kernel=kernels.Laplacian(90), **options)
        .fit()
        .forecast(),
        "ensemble, FRED-MD": Ensemble(y, panel, **options).fit().forecast(),
        "relative MSE": bt.relative_mse("ar"),
        "wins": bt.win_shares(5),
        "hamilton": datasets.hamilton_filter(levels, one_sided=True)[-3:],
        "k3prf forecast": command("forecast --start 2010 --horizon 2", "obs_ci_upper"),
        "k3prf backtest": command(
            "backtest --target RPI --start 2015 --end 2019 --n-jobs 1", "forecast"
        ),
        "k3prf rates": command("rates --sizes 20 40 --reps 2 --n-jobs 1", "factors"),
    }


def record(folder):
    objects = fitted()
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    write(folder / "numbers.json", plain(used(objects) | on_real_data()))
