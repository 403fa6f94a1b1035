"""scikit-learn regressors as methods."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.errors import InvalidIndexError

from k3prf._runtime.checks import optional
from k3prf._runtime.types import Array, Rows
from k3prf.evaluation._task import BuiltIn
from k3prf.evaluation._window import Problem

_INTERRUPTED = "Training interrupted by user"


def _rows(problem: Problem, rows: Rows, named: bool) -> Any:
    """Return a copy of some predictors, since some estimators work in place."""
    x = problem.window.x[rows]
    return pd.DataFrame(x, columns=problem.window.columns) if named else x


class Regressor(BuiltIn):
    """A scikit-learn regressor, fitted afresh to each target."""

    def __init__(self, estimator: Any, seed: int) -> None:
        self.estimator = optional("sklearn.base", "sklearn").clone(estimator)
        unseeded = [
            name
            for name, value in self.estimator.get_params().items()
            if name.endswith("random_state") and value is None
        ]
        self.estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))

    def _fit(self, problem: Problem, named: bool) -> list[Any]:
        from sklearn.base import clone

        pairs = problem.plain
        return [
            fitted(clone(self.estimator), _rows(problem, pairs.rows, named), y.copy())
            for y in pairs.y
        ]

    def _forecast(self, problem: Problem, named: bool) -> Array:
        fits = problem.fitted(self, lambda: self._fit(problem, named), named)
        return np.column_stack(
            [f.predict(_rows(problem, problem.new, named)) for f in fits]
        )

    def _solve(self, problem: Problem) -> Array:
        try:
            return self._forecast(problem, named=True)
        except (
            LookupError,
            AttributeError,
            TypeError,
            ValueError,
            InvalidIndexError,
        ) as error:
            # A step such as lambda x: x[:, 0] is written for arrays.
            try:
                return self._forecast(problem, named=False)
            except Exception:
                raise error from None


def fitted(estimator: Any, x: Array, y: Array) -> Any:
    """Fit an estimator, and let Ctrl-C through: scikit-learn's networks swallow it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", _INTERRUPTED)
        try:
            return estimator.fit(x, y)
        except UserWarning as warning:
            if str(warning).startswith(_INTERRUPTED):
                raise KeyboardInterrupt from None
            raise
