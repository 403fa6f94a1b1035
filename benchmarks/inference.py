"""Coverage, size and power. Run: python benchmarks/inference.py

The last table needs FRED-QD in K3PRF_FRED_QD, or a download.
"""

import numpy as np
import pandas as pd
from _panels import quarterly_panel
from joblib import Parallel, delayed
from scipy.signal import lfilter

from k3prf import K3PRF, Ensemble, kernels
from k3prf.simulation import FactorDGP

T, N = 120, 100


def persistent(rng, rho, *shape):
    shocks = rng.standard_normal((shape[0] + 100, *shape[1:]))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=0)[100:]


def draw(rng, link, h, rho=0.6, signal=1.0):
    """T + h dates of a three-factor panel, and a target that follows it h later."""
    f = persistent(rng, rho, T + 2 * h, 3)
    x = f @ rng.standard_normal((3, N)) + persistent(rng, rho, T + 2 * h, N)
    mean = {
        "linear": f[:, 0],
        "nonlinear": (f[:, 0] ** 2 - 1) / np.sqrt(2),
        "noise": 0 * f[:, 0],
    }
    return signal * mean[link][:-h] + persistent(rng, rho, T + h), x[h:]


def covers(results, row, past, actual):
    lower, upper = np.asarray(results.get_prediction(row, past).conf_int(0.1))[0]
    return lower <= actual <= upper


def simulated_coverage(seed, link, h):
    y, x = draw(np.random.default_rng(seed), link, h)
    return [
        covers(m(y[:T], x[:T], horizon=h).fit(), x[T - 1], y[:T], y[-1])
        for m in (K3PRF, Ensemble)
    ]


def rejects(seed, link, rho, signal):
    specs = [
        (1, 0, "gaussian"),
        (1, 4, "gaussian"),
        (4, 4, "gaussian"),
        (1, 0, "linear"),
    ]
    found = []
    for h, lags, kernel in specs:
        y, x = draw(np.random.default_rng(seed), link, h, rho, signal)
        res = K3PRF(y, x, horizon=h, lags=lags, kernel=kernel).fit()
        found.append(res.test_predictability().pvalue <= 0.05)
    return found


def inside(table, truth):
    return np.mean((table["lower"] <= truth) & (truth <= table["upper"]))


def coefficients_covered(seed, t, theory):
    s = FactorDGP().sample(t, N, seed)
    options = {"horizon": 0, "kernel": "linear", "standardize": False, "n_factors": 2}
    res = K3PRF(s.y, s.x, s.z if theory else None, **options).fit()
    truth = np.linalg.lstsq(np.c_[np.ones(t), res.factors], s.conditional_mean)[0]
    return inside(res.bootstrap(199, seed=seed).summary_frame(0.1)[1:], truth[1:])


def effects_of_one_sample(seed, t):
    rng = np.random.default_rng(seed)
    x = persistent(rng, 0.5, t, 5)
    y = x[:, 0] + 0.5 * x[:, 1] + 0.5 * x[:, 2] ** 2 + persistent(rng, 0.5, t)
    res = K3PRF(y, x, horizon=0, kernel=kernels.Gaussian(3)).fit()
    return res.bootstrap(199, seed=seed).marginal_effects(0.1)


def real_coverage(panel, t, h):
    d, found = panel.iloc[t - 119 : t + 1], []
    for name in panel.columns[t % 4 :: 4]:
        fits = (m(d[name], d, horizon=h).fit() for m in (K3PRF, Ensemble))
        found.append([covers(fit, d[-1:], None, panel[name].iloc[t + h]) for fit in fits])
    return np.mean(found, axis=0)


def repeat(function, reps, *args):
    return Parallel(-1)(delayed(function)(seed, *args) for seed in range(reps))


def show(title, rows, columns):
    print(f"\n{title}\n{(100 * pd.DataFrame(rows, columns).T).round(1)}", flush=True)


if __name__ == "__main__":
    models = ["K3PRF", "Ensemble"]
    cases = [(link, h) for link in ("linear", "nonlinear", "noise") for h in (1, 4)]
    rows = {c: np.mean(repeat(simulated_coverage, 1000, *c), axis=0) for c in cases}
    show("Coverage of 90% intervals, 1,000 samples (target: 86 to 94)", rows, models)

    cases = [("noise", rho, 0) for rho in (0, 0.6, 0.9)]
    cases += [(link, 0.6, size) for link in ("linear", "nonlinear") for size in (0.5, 1)]
    rows = {c: np.mean(repeat(rejects, 2000, *c), axis=0) for c in cases}
    title = "Rejections at 5% by link, rho and signal, 2,000 samples (size: 2.5 to 8)"
    show(title, rows, ["tuned", "lags=4", "lags=4, h=4", "linear"])

    rows = {}
    for t in (120, 480):
        tables = repeat(effects_of_one_sample, 400, t)
        usual = np.mean([table["estimate"] for table in tables], axis=0)
        rows[t] = [np.mean(repeat(coefficients_covered, 400, t, z)) for z in (True, False)]
        rows[t] += [np.mean([inside(table, usual) for table in tables])]
        rows[t] += [np.mean([inside(table[:2], [1, 0.5]) for table in tables])]
    columns = ["coef, theory", "coef, automatic", "effects: own mean", "effects: truth"]
    show("Coverage of 90% bootstrap intervals by T, 400 samples", rows, columns)

    panel, rows = quarterly_panel(), {}
    for h in (1, 4):
        jobs = (delayed(real_coverage)(panel, t, h) for t in range(119, len(panel) - h))
        rows[h] = np.mean(Parallel(-1)(jobs), axis=0)
    show(
        "FRED-QD by horizon: every origin, a rotating quarter of the series",
        rows,
        models,
    )
