"""Nowcasts of US GDP in real time. Run: python benchmarks/nowcast.py FOLDER GDP RIVALS

FOLDER holds FRED-MD vintages named like 2000-01.csv. GDP is a table of real GDP's level,
with a column for each vintage. RIVALS has a row for each vintage, with its quarter, month,
first_release, survey_median and dynamic_factor. Add --speed to time DynamicFactorMQ.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from _timing import side_by_side

from k3prf import Nowcast, datasets
from k3prf.evaluation import backtest_nowcasts


def vintage(folder, gdp, month):
    growth = 100 * ((gdp[month] / gdp[month].shift()) ** 4 - 1)
    return growth.rename("GDP"), datasets.read_fred(
        Path(folder, f"{month}.csv")
    ).transformed()


def accuracy(folder, gdp, rivals):
    first = rivals.groupby("quarter")["first_release"].first()
    vintages = (vintage(folder, gdp, month) for month in rivals["vintage"])
    methods = {"nowcast": {}, "one Gaussian filter": {"n_factors": 1}}
    results = backtest_nowcasts(vintages, first, methods, quantiles=[0.05, 0.95], n_jobs=-1)
    for name in ("dynamic_factor", "survey_median"):
        frame = rivals.rename(columns={"quarter": "date", name: "forecast"})
        results = results.with_forecasts(name, frame)
    rmse = results.rmse().loc["GDP"]
    ratio = rmse.loc["nowcast"].mean() / rmse.loc["dynamic_factor"].mean()
    print(f"{results}\n\nRMSE over DynamicFactorMQ's (target: 0.90): {ratio:.3f}")
    print(results.compare("nowcast", "dynamic_factor").round(3).to_string())
    print(Nowcast(*vintage(folder, gdp, "2020-05")).fit().forecast())


def speed(folder, gdp):
    from statsmodels.tsa.api import DynamicFactorMQ

    growth, panel = (data["1985":] for data in vintage(folder, gdp, "2019-11"))
    growth = growth.dropna()
    jobs = {
        "ours": lambda: Nowcast(growth, panel).fit().forecast(),
        "theirs": lambda: DynamicFactorMQ(panel, endog_quarterly=growth, factors=2).fit(
            disp=False
        ),
    }
    ours, theirs = side_by_side(jobs, 1).values()
    print(
        f"Nowcast {ours:.3f} s, DynamicFactorMQ {theirs:.0f} s: {theirs / ours:,.0f} times"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("folder", "gdp", "rivals"):
        parser.add_argument(name)
    parser.add_argument("--speed", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(left out|no logarithm)")
    levels = datasets.read_panel(args.gdp)
    if args.speed:
        speed(args.folder, levels)
    else:
        accuracy(args.folder, levels, pd.read_csv(args.rivals))
