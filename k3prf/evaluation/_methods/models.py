"""Any model as a method: it is made, fitted and asked as its user would."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from k3prf._base import replay
from k3prf._base.forecaster import Forecaster
from k3prf._base.model import Model
from k3prf._runtime.checks import collected_warnings, listing
from k3prf._runtime.types import Array
from k3prf.auto import AutoK3PRF, AutoK3PRFResults
from k3prf.evaluation._task import BuiltIn
from k3prf.evaluation._window import Problem


@runtime_checkable
class _Appends(Protocol):
    def append(self, endog: Any, exog: Any) -> Any: ...


@runtime_checkable
class _Predicts(Protocol):
    def predict(self, exog: Any) -> Any: ...


@runtime_checkable
class _HasIntervals(Protocol):
    def get_forecast(self, steps: int) -> Any: ...


@runtime_checkable
class _HasQuantiles(Protocol):
    def quantile(self, q: Any) -> Any: ...


def takes(make: Callable[..., Any], **keywords: Any) -> bool:
    """Whether `make` can be called with a target, predictors, a horizon and `keywords`."""
    try:
        inspect.signature(make).bind(None, None, horizon=1, **keywords)
    except (TypeError, ValueError):
        return False
    return True


def _leaves_missing_open(make: Callable[..., Any]) -> bool:
    """Whether `make` has an argument `missing` that the user has not fixed."""
    fixed = make.keywords if isinstance(make, partial) else {}
    return "missing" in inspect.signature(make).parameters and "missing" not in fixed


def _at_the_horizon(values: Any, horizon: int) -> Array:
    """Return the last of one row for each step; a direct model may give only that one."""
    values = np.atleast_1d(np.asarray(values, float))
    if len(values) not in (1, horizon):
        raise ValueError(f"forecast({horizon}) gave {len(values)} values, not {horizon}.")
    return values[-1]


def _is_statsmodels(results: Any) -> bool:
    return type(results).__module__.startswith("statsmodels.")


def _moved_on(results: Any, later: Any) -> Any:
    """Run statsmodels' estimates over the longer window of the model `later`."""
    if hasattr(later, "smooth"):  # the state-space models, ARIMA and ETS among them
        return later.smooth(results.params)
    if hasattr(results, "apply"):
        return results.apply(later.data.orig_endog, later.data.orig_exog)
    raise TypeError(
        f"{type(later).__name__} cannot take new rows without a new fit. Leave out "
        "refit_every."
    )


class ModelMethod(BuiltIn):
    """A callable ``(endog, exog, horizon=...)`` that gives a model, for one target."""

    def __init__(self, make: Callable[..., Any]) -> None:
        self.make = make
        self._passes_missing = _leaves_missing_open(make)

    def _window(
        self, problem: Problem, origin: int, as_given: bool = False
    ) -> tuple[pd.Series, pd.DataFrame]:
        """Return copies of the target and the predictors, up to a row."""
        window, y = problem.window, problem.latest[0]
        if as_given and problem.as_given is not None:
            y = problem.as_given[0]
        # A rate begins later than its series, and that is no gap.
        rows = slice(np.isnan(y).argmin() if problem.units else 0, origin + 1)
        endog = pd.Series(y[rows], window.dates[rows], name=problem.names[0], copy=True)
        return endog, pd.DataFrame(
            window.values[rows], endog.index, window.names, copy=True
        )

    def _made(self, endog: pd.Series, exog: pd.DataFrame, **options: Any) -> Any:
        return self.make(endog, exog, **options)

    def _model(self, problem: Problem, origin: int) -> Any:
        options: dict[str, Any] = {"horizon": problem.horizon}
        if problem.aggregate is not None:
            options["aggregate"] = problem.aggregate
        if self._passes_missing and problem.window.missing != "raise":
            options["missing"] = problem.window.missing
        if problem.units:
            # Only by making a model can we tell whether it converts its own forecasts.
            with collected_warnings():
                model = self._made(*self._window(problem, origin, as_given=True), **options)
            if isinstance(model, AutoK3PRF):
                return model
        return self._made(*self._window(problem, origin), **options)

    def _fitted(self, problem: Problem) -> Any:
        return problem.fitted(self, lambda: self._model(problem, problem.fitted_at).fit())

    def _at_the_origin(self, problem: Problem) -> Any:
        """Return the last fit with the rows since then, or None if it cannot take any."""
        results, origin = self._fitted(problem), int(problem.new[0])
        if isinstance(results, Forecaster):
            if origin > problem.fitted_at:
                results = replay.moved_to(results, self._model(problem, origin))
            replay.require_task(results, problem.window.dates[origin], problem.aggregate)
            return results
        if origin == problem.fitted_at:
            return results
        if _is_statsmodels(results):
            return _moved_on(results, self._model(problem, origin))
        if isinstance(results, _Appends):
            endog, exog = self._window(problem, origin)
            later = slice(problem.fitted_at - origin, None)
            return results.append(endog.iloc[later], exog.iloc[later])
        return None

    def _solve(self, problem: Problem) -> Array:
        results, horizon = self._at_the_origin(problem), problem.horizon
        if problem.units and isinstance(results, AutoK3PRFResults):
            return results._in_units(horizon, problem.units)[-1:]  # noqa: SLF001
        if isinstance(results, Forecaster):
            return replay.forecast_of_step(results, horizon)
        if results is not None:
            return np.reshape(_at_the_horizon(results.forecast(horizon), horizon), -1)

        fitted = self._fitted(problem)
        if not isinstance(fitted, _Predicts):
            raise TypeError(
                "Between two estimations, results need append(endog, exog) or "
                "predict(exog). Add one, or leave out refit_every."
            )
        new_row = self._window(problem, int(problem.new[0]))[1].iloc[-1:]
        return np.reshape(np.asarray(fitted.predict(new_row), float), -1)

    def _quantiles(self, problem: Problem, levels: Sequence[float]) -> Array | None:
        results, horizon = self._at_the_origin(problem), problem.horizon
        if problem.units and isinstance(results, AutoK3PRFResults):
            in_units = results.get_forecast(horizon, units=problem.units)
            return np.asarray(in_units.quantile(levels))[-1:].T
        if isinstance(results, Forecaster):
            return replay.quantiles_of_step(results, horizon, levels)
        if not isinstance(results, _HasIntervals):
            return None
        found = results.get_forecast(horizon)
        if not isinstance(found, _HasQuantiles):
            return None
        return np.array([[_at_the_horizon(found.quantile(q), horizon)] for q in levels])


def formula_of(method: Any) -> str | None:
    """Return the formula of ``partial(SomeModel.from_formula, formula)``, if it is that."""
    if (
        not isinstance(method, partial)
        or getattr(method.func, "__name__", "") != "from_formula"
    ):
        return None
    owner = getattr(method.func, "__self__", None)
    if not (isinstance(owner, type) and issubclass(owner, Model)):
        return None
    formula = method.args[0] if method.args else method.keywords.get("formula")
    if not isinstance(formula, str) or len(method.args) > 1 or "data" in method.keywords:
        raise TypeError(
            "A backtest gives from_formula its data. Fix only the formula and keywords, as "
            'in partial(K3PRF.from_formula, "y ~ a + b", lags=2).'
        )
    if issubclass(owner, AutoK3PRF) and method.keywords.get("controls") is not None:
        raise ValueError(
            "A window ends at its origin, and AutoK3PRF needs its controls beyond that. "
            "Give it the whole series instead: partial(AutoK3PRF, controls=series)."
        )
    return formula


class FormulaMethod(ModelMethod):
    """A model's ``from_formula`` with its formula. It is given each window as one frame."""

    def __init__(self, make: partial[Any], scope: Mapping[str, Any]) -> None:
        self.formula = str(formula_of(make))
        # Workers need the caller's functions, and should be sent nothing else of theirs.
        code = " ".join(
            v for v in [self.formula, *make.keywords.values()] if isinstance(v, str)
        )
        used = {name: scope[name] for name in re.findall(r"\w+", code) if name in scope}
        given = make.keywords.get("eval_env")
        self.make = make if isinstance(given, Mapping) else partial(make, eval_env=used)
        self._passes_missing = "missing" not in make.keywords

    def require_targets(self, names: Sequence[Hashable]) -> None:
        """Refuse a formula whose forecasts would be scored on another series."""
        left = self.formula.partition("~")[0].strip()
        spellings = {form.format(names[0]) for form in ("{}", 'Q("{}")', "Q('{}')")}
        if len(names) > 1 or left not in spellings:
            raise ValueError(
                f"The formula forecasts {left}, and the backtest scores {listing(names)}. "
                "Make the left side a column of the panel, and the only one in targets."
            )

    def _made(self, endog: pd.Series, exog: pd.DataFrame, **options: Any) -> Any:
        others = exog.drop(columns=[endog.name], errors="ignore")
        return self.make(data=pd.concat([endog, others], axis=1), **options)
