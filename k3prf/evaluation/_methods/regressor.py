"""scikit-learn regressors as methods."""

import warnings
from typing import Any

import numpy as np

from k3prf._runtime.checks import optional
from k3prf._runtime.types import Array
from k3prf.evaluation._task import BuiltIn
from k3prf.evaluation._window import Problem

_INTERRUPTED = "Training interrupted by user"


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

    def _fit(self, problem: Problem) -> list[Any]:
        from sklearn.base import clone

        pairs = problem.plain
        x = problem.window.x[pairs.rows]
        # Some estimators work in place, so each gets its own copies.
        return [fitted(clone(self.estimator), x.copy(), y.copy()) for y in pairs.y]

    def _solve(self, problem: Problem) -> Array:
        fits = problem.fitted(self, lambda: self._fit(problem))
        new = problem.window.x[problem.new]
        return np.column_stack([fit.predict(new.copy()) for fit in fits])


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
