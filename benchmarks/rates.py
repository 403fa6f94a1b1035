"""Rates of convergence. Run: python benchmarks/rates.py [slopes] [verdicts]

A process that meets the assumptions must never get the verdict "fails", and one that breaks
them never "holds". Most of those processes are a user's own, and declare nothing.
"""

import sys
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _economy import persistent

from k3prf.simulation import FactorDGP, KernelDGP, Sample, rate_study

SIZES = (50, 200, 800)
GRIDS = {"diagonal": [(n, n) for n in SIZES], "full": list(product(SIZES, SIZES))}
REPS = 50


@dataclass
class Textbook:
    """Two AR(1) factors, of which the first is relevant, and one proxy."""

    spread: float = 1  # of the loadings
    mean: float = 0  # of the loadings
    decay: float = 0
    contamination: float = 0
    omitted: float = 0
    correlation: float = 0  # of the factors
    hidden: float = 0  # the size of a third factor, among the errors

    def sample(self, T, M, rng):
        factors = persistent(rng, 0.5, T, 2) * [1, 1.5]
        factors[:, 1] += self.correlation * factors[:, 0]
        loadings = rng.normal(self.mean, self.spread, (M, 2)) / M**self.decay
        x = factors @ loadings.T + rng.standard_normal((T, M))
        if self.hidden:
            x += self.hidden * np.outer(rng.standard_normal(T), rng.standard_normal(M))
        beta, of_proxy = np.array([1, self.omitted]), np.array([[1, self.contamination]])
        mean = factors @ beta
        return Sample(
            x,
            mean + rng.standard_normal(T),
            mean,
            z=factors @ of_proxy.T + 0.5 * rng.standard_normal((T, 1)),
            f=factors[:, :1],
            g=factors[:, 1:],
            loadings=loadings,
            proxy_loadings=of_proxy,
            beta=beta,
            factor_variances=np.array([1, 2.25]),
        )


MEETS = {
    "textbook": Textbook(),
    "loadings of variance 4": Textbook(spread=2),
    "loadings of variance 1.2": Textbook(spread=1.1),
    "FactorDGP": FactorDGP(),
    "dependent errors": FactorDGP(error_persistence=0.5, error_correlation=0.5),
    "Gaussian kernel": KernelDGP("gaussian"),
}
BREAKS = {
    "contaminated proxy": Textbook(contamination=0.1),
    "omitted factor": Textbook(omitted=0.1),
    "weak factors": Textbook(decay=0.1),
    "correlated factors": Textbook(correlation=0.2),
    "loadings of mean 0.5": Textbook(mean=0.5),
    "a factor in the errors": Textbook(hidden=0.7),
    "weak relevant factors": FactorDGP(loading_decay=(0.2, 0)),
}


def judged(process, sizes, seed):
    study = rate_study(process, sizes, REPS, seed, n_jobs=-1, progress=False)
    summary = study.summary()
    given = pd.Series([row[-1] for row in summary.tables[0].data[1:]])
    return {
        "holds": 100 * given.eq("holds").mean(),
        "fails": 100 * given.str.startswith("fails").mean(),
        "names a break": 100 * ("The process breaks" in summary.as_csv()),
        "slope of Theorem 3": study.slopes.loc["forecast", "slope"],
    }


def verdicts():
    print(f"Percent of the verdicts, over 40 seeds with {REPS} replications")
    for (name, process), (grid, sizes) in product((MEETS | BREAKS).items(), GRIDS.items()):
        found = pd.DataFrame([judged(process, sizes, seed) for seed in range(40)]).mean()
        print(f"{name}, {grid}: {found.round(2).to_dict()}", flush=True)


def slopes():
    study = partial(rate_study, n_jobs=-1, progress=False)
    sizes = [(n, n) for n in (100, 200, 400, 800, 1600)]
    for kernel, (omitted, reps) in product(["polynomial", "gaussian"], [(0, 200), (1, 50)]):
        found = study(KernelDGP(kernel, omitted=omitted), sizes, reps).slopes["slope"]
        print(f"{kernel}, omitted={omitted}: {found.round(2).to_dict()}")
    for decay in (0, 0.15, 0.3):
        found = study(FactorDGP(loading_decay=decay), sizes, 50).slope_new_rows
        print(f"loading_decay={decay}, new rows: {found['slope']:.2f}")
    long = [(3000, n) for n in (10, 20, 40, 80)]
    found = study(KernelDGP("polynomial", predictor_noise=1), long, 50).partial_slopes
    print(f"polynomial, on the root of N: {found.loc[('forecast', 'M'), 'slope']:.2f}")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (slopes, verdicts)}
    for part in sys.argv[1:] or parts:
        parts[part]()
