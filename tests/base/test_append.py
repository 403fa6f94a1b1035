import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from k3prf import K3PRF, AutoK3PRF, Ensemble, load

MODELS = {
    "filter": lambda d, h: K3PRF(
        d["y"], d, d["x1"], horizon=h, lags=2, controls=d["x2"] ** 2
    ),
    "formula": lambda d, h: K3PRF.from_formula(
        "y ~ . + x1.diff() + np.abs(center(x2))",
        d,
        controls="x3",
        horizon=h,
        lags=1,
        missing="impute",
    ),
    "ensemble": lambda d, h: Ensemble(d["y"], d, horizon=h),
    "auto": lambda d, h: AutoK3PRF(d["y"], d, horizon=h),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_step_keeps_its_fit(panel, name, tmp_path):
    def extra(rows):
        return {"controls": rows["x2"] ** 2} if name == "filter" else {}

    def append(res, rows, **options):
        return res.append(rows["y"], rows, **options, **extra(rows))

    old, new = panel[:86], panel[86:]
    res = MODELS[name](old, 2).fit()
    before = res.forecast()
    later = append(append(res, new[:1]), new[1:][::-1])
    expected = [
        MODELS[name](old, h).fit().predict(new, **extra(new))[-1:] for h in (1, 2, 3)
    ]
    assert_series_equal(later.forecast(3), pd.concat(expected), check_freq=False)
    assert_series_equal(res.forecast(), before)
    assert later.rsquared_cv == pytest.approx(res.rsquared_cv)
    assert len(later.model.endog) == 90
    assert "Rows appended: 4" in later.summary().as_text()

    later.save(tmp_path / "fit")
    for copy in (load(tmp_path / "fit", trusted=True), pickle.loads(pickle.dumps(later))):
        assert_frame_equal(
            copy.get_forecast().summary_frame(), later.get_forecast().summary_frame()
        )
    refitted = append(append(res, new[:1]), new[1:], refit=True)
    assert_series_equal(refitted.forecast(), MODELS[name](panel, 2).fit().forecast())


def test_arrays_and_single_rows(y, x, tmp_path):
    expected = K3PRF(y[:89], x[:89]).fit().append(y[89:], x[89:]).forecast()
    plain = (
        K3PRF(y.to_numpy()[:89], x.to_numpy()[:89])
        .fit()
        .append(y.iloc[89], x.to_numpy()[89])
    )
    plain.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").forecast(), expected)
    assert_series_equal(
        K3PRF(y[:89], x[:89]).fit().append(y.iloc[89], x.iloc[89]).forecast(), expected
    )


def test_a_late_value_may_arrive(y, x, tmp_path):
    res = AutoK3PRF(y[:87], x[:88]).fit()
    still_late, on_time = res.append(y[87:88], x[88:89]), res.append(y[87:89], x[88:89])
    assert_allclose(still_late.forecast(), res.predict(x[88:89], y))
    assert "bridged" not in on_time.summary().as_text()
    on_time.save(tmp_path / "fit")
    assert_series_equal(load(tmp_path / "fit").forecast(), on_time.forecast())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([79, 80], "overlap"),
        ([81], "skip a period"),
        ([80, 82], "skip"),
        ([80, 80], "duplicate"),
    ],
)
def test_rows_that_overlap_or_skip(y, x, rows, message):
    with pytest.raises(ValueError, match=message):
        K3PRF(y[:80], x[:80]).fit().append(y.iloc[rows], x.iloc[rows])


def test_other_bad_rows(y, x):
    res = K3PRF(y[:80], x[:80]).fit()
    with pytest.raises(ValueError, match="endog overlaps"):
        res.append(y[:81], x[80:81])
    with pytest.raises(ValueError, match="endog is named x1"):
        res.append(x["x1"][80:], x[80:])
    with pytest.warns(UserWarning, match="units"):
        res.append(y[80:] + 100, x[80:])
    with pytest.raises(ValueError, match="missing values"):
        res.append(y[80:], x[80:].assign(x1=np.nan))
    with pytest.raises(ValueError, match="missing from the data: x1"):
        res.append(y[80:], x[80:].drop(columns="x1"))
