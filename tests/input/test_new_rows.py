import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

from k3prf import K3PRF


def test_lags_of_new_dates(panel, y, x):
    res = K3PRF(y[:70], x[:70], lags=2).fit()
    with pytest.raises(ValueError, match="Pass endog"):
        res.predict(x[70:])
    expected = res.predict(x[70:].to_numpy(), y[69:].to_numpy())
    assert_allclose(res.predict(x[70:], y[70:]), expected)
    assert_allclose(res.predict(panel[70:]), expected)


def test_a_column_of_the_same_name_is_not_mistaken_for_the_target(panel, y, x):
    res = K3PRF(100 * y, panel, lags=2).fit()
    assert_series_equal(res.predict(panel[1:-1]), res.fittedvalues)
    with pytest.raises(ValueError, match="Pass the right one as endog"):
        K3PRF(100 * y, x, lags=2).fit().predict(panel[1:-1])


def test_row_numbers_of_another_frame_give_no_lags(y, x):
    y, x = y.reset_index(drop=True), x.reset_index(drop=True)
    res = K3PRF(y[:60], x[:60], lags=1).fit()
    assert_series_equal(res.predict(x[:59]), res.fittedvalues)
    new, past = x[60:].reset_index(drop=True), y[60:].reset_index(drop=True)
    assert_allclose(res.predict(new, past), res.predict(x[60:], y))
    with pytest.raises(ValueError, match="Pass endog"):
        res.predict(new)


def test_rows_with_other_labels(y, x):
    scenarios = x[-2:].set_axis(["mild", "severe"])
    assert list(K3PRF(y, x).fit().predict(scenarios).index) == ["mild+1", "severe+1"]
    assert K3PRF(y, x).fit().predict(x.to_timestamp()).index.equals(x.index + 1)
    plain = K3PRF(y.to_numpy(), x.to_numpy(), horizon=2).fit()
    assert plain.predict(x[-3:]).index.equals(x.index[-3:] + 2)
