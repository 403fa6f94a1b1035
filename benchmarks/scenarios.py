"""Scenarios, beside a Bayesian VAR's.

Run: python benchmarks/scenarios.py [accuracy] [speed]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from _minnesota import MinnesotaVAR
from _panels import THIRTY, scored, thirty_series
from joblib import Parallel, delayed

from k3prf import AutoK3PRF, JointForecast

PAIRS = [
    ("CPIAUCSL", "OILPRICEx"),
    ("PCEPI", "OILPRICEx"),
    ("INDPRO", "UNRATE"),
    ("PAYEMS", "UNRATE"),
    ("UNRATE", "INDPRO"),
    ("GS10", "FEDFUNDS"),
    ("PCEPI", "CPIAUCSL"),
    ("UNRATE", "OILPRICEx"),
    ("CPIAUCSL", "FEDFUNDS"),
]
NAMES = sorted({name for pair in PAIRS for name in pair})
LEVELS, IN_LOGS, PANEL = thirty_series()
SCORED = scored(LEVELS[NAMES], IN_LOGS)


def from_origin(origin):
    """Give each pair its true path over twelve months, and return the squared errors."""
    warnings.simplefilter("ignore")
    ahead = slice(origin + 1, origin + 12)
    fits = {
        n: AutoK3PRF(LEVELS[n][:origin], PANEL[:origin], horizon=12).fit() for n in NAMES
    }
    var, tables = MinnesotaVAR(SCORED[:origin].to_numpy(), tightness=0.1), {}
    for name, given in PAIRS:
        scenario = JointForecast([fits[name], fits[given]]).given(
            {given: LEVELS[given][ahead]}
        )
        found = scenario.get_forecast(name)
        ours = {"plain": fits[name].forecast(), "ours": found.predicted_mean}
        table = pd.DataFrame(ours).apply(np.log if IN_LOGS[name] else np.asarray)
        theirs = var.given(NAMES.index(given), SCORED[given][ahead].to_numpy())
        table["VAR"] = theirs[:, NAMES.index(name)]
        table = table.sub(SCORED[name][ahead], axis=0) ** 2
        table["covers"] = LEVELS[name][ahead].between(*found.conf_int(0.1).T.to_numpy())
        tables[f"{name} given {given}"] = table.iloc[[2, 11]].set_axis([3, 12])
    return pd.concat(tables, names=["pair", "months"])


def accuracy():
    origins = pd.period_range("1996-01", "2024-09", freq="M")[::7]
    origins = origins[(origins < "2019-03") | (origins > "2020-05")]  # no spring of 2020
    found = pd.concat(Parallel(-1)(delayed(from_origin)(t) for t in origins))
    means = found.groupby(["pair", "months"], sort=False).mean()
    table = means[["ours", "VAR"]].div(means["plain"], axis=0).unstack(sort=False)
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    covers = means[["covers"]].unstack(sort=False)
    covers.loc["geometric mean"] = covers.mean()
    print(
        f"MSE over the plain forecast's, at {len(origins)} origins; coverage of 90% bands"
    )
    print("Targets: 0.75 and 0.50, no pair above 1.1, and 0.83 to 0.95")
    print(table.join(covers).round(2).to_string())


def speed():
    fits = [AutoK3PRF(LEVELS[name], PANEL, horizon=24).fit() for name in THIRTY[:10]]
    start = time.perf_counter()
    for fit in fits:
        fit.get_forecast()
    fitted = time.perf_counter()
    JointForecast(fits).given({"UNRATE": fits[6].forecast() + 0.2}).simulate()
    seconds = time.perf_counter() - fitted
    print(
        f"A scenario of ten series over 24 months: {seconds:.2f} s (target: under 1), or "
        f"{seconds / (fitted - start):.2f} of the time that their own intervals take."
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (accuracy, speed)}
    for part in sys.argv[1:] or parts:
        parts[part]()
