"""Forecast accuracy without look-ahead. Run: python benchmarks/accuracy.py [qd|md]

`qd` needs FRED-QD in K3PRF_FRED_QD, or a download; `md` uses the bundled panel.
"""

import sys

import numpy as np
import pandas as pd
from _panels import quarterly_panel
from sklearn.linear_model import RidgeCV

from k3prf import backtest, datasets, kernels
from k3prf._core import combination
from k3prf._core.gram import Gram
from k3prf.evaluation import AR, PCA, KernelFilter, Method
from k3prf.evaluation._methods import Combination, Mean

HORIZONS = [1, 2, 3, 4, 6, 8, 10, 12]


class Ridge(Method):
    """Each target's penalty is chosen by leaving one pair out."""

    def forecast(self, task):
        penalties = task.x.shape[1] * np.geomspace(0.01, 1000, 16)
        fit = RidgeCV(penalties, alpha_per_target=True).fit(task.x, task.y)
        return fit.predict(task.x_new)


class KernelRidge(Ridge):
    """Ridge on the features of a Gaussian kernel at the median distance."""

    def forecast(self, task):
        from scipy.spatial.distance import pdist

        kernel = task.shared("kernel", lambda x: kernels.Gaussian(np.median(pdist(x))))
        values, vectors = np.linalg.eigh(kernel(task.x, task.x))
        basis = vectors / np.sqrt(values.clip(1e-10))
        fit = RidgeCV(np.geomspace(0.01, 1000, 16), alpha_per_target=True)
        fit.fit(kernel(task.x, task.x) @ basis, task.y)
        return fit.predict(kernel(task.x_new, task.x) @ basis)


class Average(Method):
    def __init__(self, *members):
        self.members = members

    def forecast(self, task):
        return np.mean([np.ravel(m.forecast(task)) for m in self.members], axis=0)


class Variant(Combination):
    """The ensemble with another kernel, to show what the Gaussian adds."""

    def __init__(self, kernel):
        self.kernel = kernel

    def _gram(self, window):
        return Gram(combination.clip_predictors(window.x), [self.kernel])


METHODS = {
    "AR(4)": AR(4),
    "ensemble": "ensemble",
    "ensemble, linear kernel": Variant(kernels.Linear()),
    # A kernel this narrow forecasts the mean, which leaves the ensemble's AR parts.
    "ensemble, no predictors": Variant(kernels.Gaussian(1e-6)),
    "k3prf": "k3prf",
    "k3prf, lags=4": KernelFilter(lags=4),
    "AR, BIC": "ar",
    "diffusion index": "di",
    "PLS": KernelFilter("linear"),
    "ridge": Ridge(),
    "kernel ridge": KernelRidge(),
    "mean of AR(4) and 3 PCs": Average(AR(4), PCA(3)),
    "mean of AR(4) and the mean": Average(AR(4), Mean()),
}


def monthly_panel():
    """The bundled series that are complete from 1960-01 to 2025-09."""
    return datasets.load_fred_md().transformed()["1960-01":"2025-09"].dropna(axis=1)


if __name__ == "__main__":
    monthly = sys.argv[1:] == ["md"]
    panel, window = (monthly_panel(), 360) if monthly else (quarterly_panel(), 119)
    horizons = [1, 3, 6, 12] if monthly else HORIZONS
    print(f"{panel.shape[1]} series, {panel.index[0]} to {panel.index[-1]}")
    print(f"Median MSE relative to a direct AR(4), mean over horizons {horizons}")
    columns = {}
    for aggregate in (None, "mean"):
        results = backtest(
            panel, None, horizons, METHODS, window, aggregate=aggregate, n_jobs=-1
        )
        medians = results.relative_mse("AR(4)").groupby("method", sort=False).median()
        columns[f"aggregate={aggregate}"] = medians.mean(axis=1)
        print(f"\naggregate={aggregate}, {len(results.failures)} failures")
        print(medians.round(3).to_string())
    print(f"\n{pd.DataFrame(columns).round(3)}")
