"""Giacomini and Rossi's test, against its formula and on known cases."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from k3prf import backtest


def with_errors(ours, theirs, horizon=1):
    """Return a backtest in which two methods have these errors."""
    n = len(ours)
    dates = pd.period_range("1980-01", periods=n + 19 + 2 * horizon, freq="M")
    panel = pd.DataFrame(np.random.default_rng(0).standard_normal((len(dates), 2)), dates)
    found = backtest(
        panel.set_axis(["y", "x"], axis=1), "y", horizon, ["mean"], 19 + horizon
    )
    table = found.forecasts[-n:]
    for name, errors in {"ours": ours, "theirs": theirs}.items():
        outside = table[["target", "horizon", "date"]].assign(
            forecast=table["actual"] - errors
        )
        found = found.with_forecasts(name, outside)
    return found


@pytest.mark.parametrize(("loss", "power"), [("squared", 2), ("absolute", 1)])
def test_the_statistic_is_a_rolling_mean_in_standard_errors(loss, power):
    ours, theirs = np.random.default_rng(1).standard_normal((2, 100))
    found = with_errors(ours, theirs, 3)
    test = found.test_fluctuation("y", 3, "ours", "theirs", 0.25, loss=loss)
    d = pd.Series(abs(ours) ** power - abs(theirs) ** power)
    whole = sm.OLS(d, np.ones(100)).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    expected = d.rolling(25).mean().dropna() / (whole.bse.item() * np.sqrt(100 / 25))
    assert_allclose(test.statistic, expected)
    assert test.statistic.index[-1] == found.forecasts["date"].max()


def test_it_agrees_with_the_published_critical_value(pyplot):
    """Giacomini and Rossi's is 3.012 at 5%, for windows of 0.3."""
    ours, theirs = np.random.default_rng(2).standard_normal((2, 400))
    test = with_errors(ours, theirs).test_fluctuation(None, None, "ours", "theirs")
    assert test.plot().axes[0].lines[2].get_ydata()[0] == pytest.approx(3.012, abs=0.15)
    for alpha, crosses in [(test.pvalue + 0.001, True), (test.pvalue - 0.001, False)]:
        critical = test.plot(alpha).axes[0].lines[2].get_ydata()[0]
        assert (test.statistic.abs().max() > critical) == crosses


def test_no_line_crosses_dates_that_are_left_out(pyplot):
    errors = np.random.default_rng(2).standard_normal((2, 200))
    found = with_errors(*errors).subset(exclude=("1992-01", "1993-12"))
    figures = [
        found.test_fluctuation(None, None, "ours", "theirs").plot(),
        found.plot("y", 1),
        found.plot_loss("y", 1, "theirs"),
    ]
    for figure in figures:
        when, heights = figure.axes[0].lines[0].get_data()
        (gap,) = np.flatnonzero(np.isnan(heights))
        assert when[gap - 1] == pd.Timestamp("1991-12-01")
        assert when[gap + 1] == pd.Timestamp("1994-01-01")


def test_it_finds_a_reversal_that_the_average_hides():
    errors = np.random.default_rng(3).standard_normal((2, 200))
    errors[0, :100] *= 1.8
    errors[1, 100:] *= 1.8
    found = with_errors(*errors)
    test = found.test_fluctuation("y", 1, "ours", "theirs")
    assert found.compare("ours", "theirs")["dm_pvalue"].item() > 0.2
    assert test.pvalue < 0.05
    assert test.statistic.iloc[0] > 2 > -2 > test.statistic.iloc[-1]
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


def test_overlapping_errors_keep_their_signs_together():
    """With differences that come in equal runs of five, single signs would reject."""
    differences = np.repeat(np.random.default_rng(4).standard_normal(24), 5)
    found = with_errors(9 + differences, np.full(120, 9.0), 5)
    test = found.test_fluctuation("y", 5, "ours", "theirs", loss="absolute")
    rng, largest = np.random.default_rng(0), []
    for _ in range(300):
        signs = np.repeat(rng.choice([-1, 1], 15), 9)[rng.integers(9) :][:120]
        d = pd.Series(differences * signs)
        se = sm.OLS(d, np.ones(120)).fit(cov_type="HAC", cov_kwds={"maxlags": 8}).bse.item()
        largest.append(d.rolling(36).mean().abs().max() / (se * np.sqrt(120 / 36)))
    expected = np.mean(np.array(largest) >= test.statistic.abs().max())
    assert test.pvalue == pytest.approx(expected, abs=0.07)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ours", "ours"), "same losses"),
        (("ours", "nobody"), "nobody"),
        (("ours", "theirs", 30), "a share"),
        (("ours", "theirs", 0.01), "Too few forecasts"),
    ],
)
def test_bad_arguments(arguments, message):
    found = with_errors(*np.random.default_rng(1).standard_normal((2, 40)))
    with pytest.raises(ValueError, match=message):
        found.test_fluctuation("y", 1, *arguments)


def test_it_warns_when_a_few_dates_hold_all_of_the_loss():
    ours, theirs = np.random.default_rng(1).standard_normal((2, 100))
    ours[-1] = 30
    found = with_errors(ours, theirs)
    with pytest.warns(UserWarning, match=f"{found.forecasts['date'].max()}.* dwarf"):
        found.test_fluctuation("y", 1, "ours", "theirs")
