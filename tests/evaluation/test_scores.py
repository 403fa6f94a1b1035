import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.stattools import diebold_mariano_test

from k3prf import backtest
from k3prf.evaluation import Method, _scores


@pytest.fixture
def results(panel):
    return backtest(panel, ["y", "x1"], [1, 3], ["3prf", "ar", "mean"], 40)


def series(results):
    table = results.forecasts.query("target == 'y' and horizon == 3")
    wide = table.pivot(index="date", columns="method", values="forecast")
    return table.groupby("date")["actual"].first(), wide


def test_r2_and_relative_mse(results):
    actual, wide = series(results)
    mse = wide.sub(actual, axis=0).pow(2).mean()
    assert_allclose(results.r2().loc["y"][3], 1 - mse / mse["mean"], 0, 1e-12)
    assert_allclose(results.relative_mse("ar").loc["y"][3], mse / mse["ar"])
    assert results.win_shares(methods=["3prf", "ar"]).sum() == pytest.approx(100)
    best = results.r2()[3].unstack().idxmax(axis=1)
    assert results.win_shares(horizons=[3])["3prf"] == 100 * (best == "3prf").mean()


def test_tolerance_works_below_zero():
    r2 = pd.DataFrame([[0.6, 0.58, 0.56], [-0.2, -0.205, -0.22]])
    assert _scores.win_shares(r2, 0).tolist() == [100, 0, 0]
    assert _scores.win_shares(r2, 5).tolist() == [100, 100, 0]


def test_accuracy_tests(results):
    actual, wide = series(results)
    a, b, n = wide["3prf"], wide["mean"], len(actual)
    found = results.compare("3prf", "mean").loc["y", 3]
    dm = diebold_mariano_test(actual, a, b, harvey_adj=True, horizon=3)
    assert_allclose(found[["dm_statistic", "dm_pvalue"]], [dm.statistic, dm.pvalue])
    adjusted = (actual - b) ** 2 - ((actual - a) ** 2 - (b - a) ** 2)
    fit = sm.OLS(adjusted, np.ones(n)).fit(cov_type="HAC", cov_kwds={"maxlags": 4})
    t = fit.tvalues.item() * np.sqrt((n - 5 + 6 / n) / n)
    assert_allclose(found[["cw_statistic", "cw_pvalue"]], [t, stats.t.sf(t, n - 1)])
    assert results.compare("ar", "ar")["dm_pvalue"].isna().all()


def test_confidence_set_drops_a_bad_method_and_keeps_twins(panel):
    class Bad(Method):
        def forecast(self, task):
            return task.y.mean(axis=0) + 5

    results = backtest(panel, "y", 1, {"a": "3prf", "b": "3prf", "bad": Bad()}, 40)
    assert results.confidence_set(reps=200)["included"].tolist() == [True, True, False]


def test_plots_show_the_results(results, pyplot):
    actual, wide = series(results)
    lines = results.plot("y", horizon=3).axes[0].lines
    assert_allclose([line.get_ydata() for line in lines], np.c_[actual, wide].T)
    assert_allclose(results.plot_r2("y").axes[0].lines[0].get_ydata(), results.r2().iloc[0])
    gain = ((wide["ar"] - actual) ** 2 - (wide["3prf"] - actual) ** 2).cumsum()
    assert_allclose(results.plot_loss("y", 3).axes[0].lines[0].get_ydata(), gain)
    with pytest.raises(ValueError, match="Choose a target"):
        results.plot()


def test_everything_from_a_look_ahead_says_so(panel, results, pyplot):
    with pytest.warns(UserWarning, match="look-ahead"):
        ahead = backtest(panel, "y", 2, ["3prf", "ar"], look_ahead=True)
    tables = (
        ahead.r2(),
        ahead.relative_mse(),
        ahead.win_shares(),
        ahead.compare("3prf", "ar"),
    )
    texts = [*map(str, tables), str(ahead.confidence_set(reps=9)), ahead.to_latex()]
    texts += [
        plot().axes[0].get_title() for plot in (ahead.plot, ahead.plot_r2, ahead.plot_loss)
    ]
    assert all("look-ahead" in text for text in [*texts, ahead._repr_html_()])
    assert ahead.forecasts["look_ahead"].all()
    assert "look-ahead" not in f"{results}{results.r2()}"


def test_names_stay_text(panel):
    results = backtest(
        panel.rename(columns={"y": "S&P <5%>"}), "S&P <5%>", 1, {"a_1": "ar"}
    )
    assert r"S\&P \textless{}5\%\textgreater{} & a\_1 &" in results.to_latex()
    assert "S&amp;P &lt;5%&gt;" in results._repr_html_()


def test_the_confidence_set_is_archs_with_blocks(results):
    from arch.bootstrap import MCS

    actual, wide = series(results)
    expected = MCS(wide.sub(actual, axis=0) ** 2, 0.1, 300, 7, seed=5)
    expected.compute()
    found = results.confidence_set(reps=300, seed=5).sort_index().loc["y", 3]["pvalue"]
    assert_allclose(found, expected.pvalues["Pvalue"][found.index])


def test_the_confidence_set_shrinks_with_alpha(results):
    strict, loose = (results.confidence_set(a, 200) for a in (0.001, 0.9))
    assert loose["included"].equals(loose["pvalue"] > 0.9)
    assert strict["included"].sum() > loose["included"].sum()


def test_clark_west_is_one_sided_and_short_samples_get_no_test():
    rng = np.random.default_rng(0)
    noise, extra = rng.standard_normal((2, 60))
    assert _scores.accuracy_tests(2 * noise + 0.1 * extra, noise, 1)[-1] > 0.99
    assert np.isnan(_scores.accuracy_tests(noise[:8], extra[:8], 4)[2:]).all()


def test_many_targets_are_summarized_by_their_median(panel):
    results = backtest(panel, methods="ar", window=60)
    assert f"{results.r2()[1].median():.3f}" in results.summary().tables[1].as_text()


def test_a_block_spans_the_horizon():
    from arch.bootstrap import MCS

    losses = np.random.default_rng(0).random((3, 40)).round(3)
    expected = MCS(losses.T, 0.1, 200, 12, seed=1)
    expected.compute()
    found = _scores.confidence_pvalues(losses, 12, 200, 1)
    assert_allclose(found, expected.pvalues.sort_index()["Pvalue"])
