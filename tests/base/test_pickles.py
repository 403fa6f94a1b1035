"""A pickle holds what a saved file holds, so that no later move can break it."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from k3prf import K3PRF, AutoK3PRF, Ensemble, Nowcast, backtest, simulation


class Subclass(K3PRF):
    def __init__(self, endog, exog, label):
        super().__init__(endog, exog, lags=2)
        self._label = label


def our_names(value):
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in names if name.startswith("k3prf")}


def test_a_pickle_names_one_function(panel, y, x):
    annual = y.groupby(y.index.asfreq("Y")).mean()[:-1]
    models = [
        K3PRF(y, x, x["x1"], controls=x["x2"], landmarks=30),
        K3PRF(y, x, kernel=np.inner),
        K3PRF.from_formula("y ~ np.abs(center(x1)) + x2", panel),
        Ensemble(y, x),
        AutoK3PRF(y, x, horizon=2),
        Nowcast(annual, x, aggregation="mean"),
        Nowcast(annual, x, aggregation="mean", n_factors=1),
    ]
    fits = [model.fit() for model in models]
    others = [
        *(fit.get_forecast() for fit in fits),
        fits[0].bootstrap(5),
        backtest(panel, "y", window=86),
        simulation.rate_study(None, [(30, 20), (60, 40)], 3),
    ]
    assert our_names([models, fits, others]) == {"k3prf._unpickle"}


def test_what_a_user_added_comes_back(y, x):
    results = Subclass(y[:-1], x[:-1], "mine").fit().append(y[-1:], x[-1:])
    results.note = "first try"
    for again in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert (again.note, type(again.model), again.model._label) == (
            "first try",
            Subclass,
            "mine",
        )
        assert_allclose(again.forecast(2), results.forecast(2))
        assert len(again.model.endog) == 90


def test_a_pickle_holds_the_functions_and_labels_that_a_file_cannot(panel):
    def twice(values):
        return 2 * values

    results = K3PRF.from_formula("y ~ twice(x1) + x2", panel).fit()
    again = pickle.loads(pickle.dumps(results))
    assert_allclose(again.predict(panel[-2:]), results.predict(panel[-2:]))

    odd = panel.rename(columns={"x1": pd.Interval(0, 1)})
    again = pickle.loads(pickle.dumps(K3PRF(odd["y"], odd).fit()))
    assert pd.Interval(0, 1) in again.model.exog_names


def test_a_newer_pickle_asks_for_an_upgrade(y, x, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("k3prf._output.archive.FORMAT", 99)
        pickled = pickle.dumps(K3PRF(y, x))
    with pytest.raises(ValueError, match="Upgrade k3prf"):
        pickle.loads(pickled)


@pytest.mark.parametrize("model", [Ensemble, AutoK3PRF])
def test_help_offers_nothing_that_is_always_refused(y, x, model):
    import pydoc

    results = model(y, x).fit()
    for method in (results.predict, results.get_prediction, results.append):
        assert "proxies" not in pydoc.render_doc(method)
        assert ("controls" in pydoc.render_doc(method)) == (model is AutoK3PRF)
    with pytest.raises(TypeError, match="'control'"):
        results.predict(x, control=None)
    with pytest.raises(ValueError, match="no controls"):
        results.predict(x[-1:], controls=x["x1"])
