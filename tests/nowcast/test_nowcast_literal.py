"""The default nowcast and its news against slow versions, from scikit-learn and OLS."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LinearRegression, Ridge

from k3prf import Nowcast

WEIGHTS = np.array([1, 2, 3, 2, 1]) / 3


@pytest.fixture
def monthly():
    """Predictors in different units and without outliers, so that none is cut."""
    rng = np.random.default_rng(0)
    f = rng.uniform(-1.5, 1.5, 396)
    x = np.outer(f, [1, -0.8, 0.6, 0.3, 0]) + rng.uniform(-1, 1, (396, 5))
    x[1:, :2] += 0.8 * x[:-1, :2]  # so these vary more from quarter to quarter
    dates = pd.period_range("1987-01", "2019-12", freq="M")
    return pd.DataFrame(x * [1, 10, 0.1, 3, 1] + 2, dates, list("abcde"))


def by_quarter(rows):
    sums = rows.rolling(5).apply(WEIGHTS.dot, raw=True).iloc[5::3]
    return sums.set_axis(sums.index.asfreq("Q"))


@pytest.fixture
def gdp(monthly):
    """The target, up to the quarter before the last."""
    signal = by_quarter(monthly) @ [0.5, -0.03, 4, 0.1, 0]
    noise = 0.5 * np.random.default_rng(1).standard_normal(len(signal))
    return (signal + noise).rename("gdp")[:-1]


def combination(y, quarters):
    """Average PLS over samples, powers of relevance and numbers of factors."""
    means = []
    for size in (len(y), 120, 80, 50):
        recent = y[-size:]
        known = quarters.loc[recent.index]
        counts = (2, 3) if size > 60 else (1, 2, 3)
        for power in (1, 2):
            scaled = quarters / known.std() * known.corrwith(recent).abs() ** power
            fits = [
                PLSRegression(count, scale=False).fit(scaled.loc[recent.index], recent)
                for count in counts
            ]
            means.append(np.mean([fit.predict(scaled) for fit in fits], axis=0))
    return np.mean(means, axis=0)


def estimates(res):
    return [*res.fittedvalues, res.forecast(1).item()]


def test_the_default_is_a_mean_of_linear_filters(gdp, monthly):
    res = Nowcast(gdp, monthly).fit()
    assert_allclose(estimates(res), combination(gdp, by_quarter(monthly)))


def test_a_collapse_and_its_rebound_are_not_learnt_from(gdp, monthly):
    shaken = gdp.copy()
    shaken["2015Q2"] -= 40
    shaken["2015Q3"] += 35
    usual = gdp.drop(pd.period_range("2015Q2", "2015Q3", freq="Q"))
    res = Nowcast(shaken, monthly).fit()
    assert_allclose(estimates(res), combination(usual, by_quarter(monthly)))


def next_value(series):
    """Continue a series by an AR(3), shrunk by one row's worth."""
    mean = series.mean()
    scale = series.std(ddof=0)
    z = ((series - mean) / scale).to_numpy()
    runs = np.lib.stride_tricks.sliding_window_view(z, 4)
    ar = Ridge(alpha=1, fit_intercept=False).fit(runs[:, :3], runs[:, 3])
    return mean + scale * ar.predict(z[None, -3:]).item()


@pytest.mark.parametrize("options", [{}, {"kernel": "linear", "n_factors": 2}])
def test_news_is_each_series_own_surprise_times_its_slope(gdp, monthly, options):
    before = monthly[:-1]
    earlier = Nowcast(gdp, before, **options).fit()
    # These nowcasts are linear, so their fitted values give their slopes away.
    slopes = LinearRegression().fit(by_quarter(before), earlier.fittedvalues).coef_

    revisions = pd.Series([0.3, 0, -0.02, 0.5, 0], monthly.columns)
    after = monthly.copy()
    after.loc["2019-08"] += revisions  # too early to change December's AR(3)
    after.loc["2019-12", "c"] = np.nan
    surprises = (after.iloc[-1] - before.apply(next_value)).fillna(0)

    reordered = after[list("dbeac")]
    table = Nowcast(gdp, reordered, **options).fit().news(earlier, "2019Q4")
    table = table.loc[monthly.columns]
    assert_allclose(table["revisions"], slopes * WEIGHTS[0] * revisions, atol=1e-12)
    assert_allclose(table["news"], slopes * WEIGHTS[-1] * surprises, atol=1e-12)
