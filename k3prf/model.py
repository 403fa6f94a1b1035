"""The model: data and a specification."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base.model import Model
from k3prf._base.saved_data import (
    model_arguments,
    restore_formula,
    restore_kernels,
    saved_kernel,
)
from k3prf._base.storage import RESTORERS, Content
from k3prf._core.direct import DirectFit, factor_counts, fit_direct, require_valid
from k3prf._core.gram import Gram
from k3prf._core.tuning import SCHEMES
from k3prf._input.model_data import ModelData
from k3prf._runtime.checks import namespace, one_of
from k3prf.kernels import Kernel, as_kernel
from k3prf.results import K3PRFResults, Search

__all__ = ["K3PRF"]


class K3PRF(Model):
    r"""The Kernel Three-Pass Regression Filter.

    Forecasts :math:`y_{t+h}` from a few factors of :math:`\varphi(x_t)`, the features
    that a kernel implies. Proxies select the factors that matter for the target.

    Parameters
    ----------
    endog : array_like
        The target, on the same dates as the predictors.
    exog : array_like
        The predictors, one row for each date. pandas inputs align by index.
    proxies : array_like, optional
        Theory-guided proxies :math:`z_t`, which give one factor each. Without them,
        proxies are built from the target.
    horizon : int, default 1
        :math:`x_t` and :math:`z_t` are paired with :math:`y_{t+h}`. Zero takes the
        rows as already paired.
    n_factors : int or "cv", optional
        The number of automatic proxies, by default 1. ``"cv"`` chooses from 1 to 5.
    kernel : str, kernel or callable, default "gaussian"
        ``"gaussian"``, ``"laplacian"``, ``"polynomial"``, ``"linear"``, ``"3prf"``
        (Kelly and Pruitt's filter), an object from `k3prf.kernels`, or a symmetric
        function ``(A, B) -> matrix``.
    lags : int, default 0
        First regress :math:`y_{t+h}` on :math:`y_t, \dots, y_{t-p+1}`. The filter
        fits the residual, and the forecast is the sum of the two.
    aggregate : {None, "mean", "sum"}
        Target :math:`y_{t+1}, \dots, y_{t+h}` together instead of :math:`y_{t+h}`.
    standardize : bool, default True
        Scale each predictor by its mean and standard deviation (ddof 1) over all rows
        of `exog`. The last h rows count: they are known at the forecast origin.
    missing : {"raise", "drop", "drop_columns", "impute"}
        Refuse gaps, leave out incomplete pairs, leave out incomplete predictors, or
        fill each predictor with its mean. The target and the proxies are never filled:
        unless this is ``"raise"``, pairs that lack them are left out.

    Attributes
    ----------
    horizon : int
    endog_names : str
        The target's name.
    exog_names : list
        The names of the predictors in use.

    References
    ----------
    Jat, R. and Padha, D. Kernel Three Pass Regression Filter.

    Kelly, B. and Pruitt, S. (2015). The three-pass regression filter: a new approach
    to forecasting using many predictors. Journal of Econometrics 186, 294-316.

    Examples
    --------
    >>> from k3prf import K3PRF, datasets
    >>> panel = datasets.load_fred_md().transformed()
    >>> res = K3PRF(panel["INDPRO"], panel, horizon=3, missing="impute").fit()
    >>> res.forecast().index.astype(str).tolist()
    ['2026-08', '2026-09', '2026-10']
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        proxies: ArrayLike | None = None,
        *,
        horizon: int = 1,
        n_factors: int | str | None = None,
        kernel: str | Callable[..., ArrayLike] = "gaussian",
        lags: int = 0,
        aggregate: str | None = None,
        standardize: bool = True,
        missing: str = "raise",
    ) -> None:
        self._kernel = as_kernel(kernel)
        self._data = ModelData(
            endog,
            exog,
            proxies,
            horizon=horizon,
            lags=lags,
            aggregate=aggregate,
            standardize=standardize,
            missing=missing,
        )
        given = self._data.proxies
        self._counts = factor_counts(n_factors, len(given.names) if given else None)
        self._pairs = self._data.pairs(horizon)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, ArrayLike],
        proxies: str | None = None,
        *,
        eval_env: int | Mapping[str, Any] = 0,
        **kwargs: Any,
    ) -> Self:
        """Make a model from a patsy formula.

        Parameters
        ----------
        formula : str
            ``"target ~ predictors"``. A dot stands for every column that the left
            side does not use, as in ``"y ~ . - x1"``.
        data : DataFrame
            The columns that the formula names.
        proxies : str, optional
            The right side of a formula for theory-guided proxies: ``"z1 + z2"``.
        eval_env : int or mapping, default 0
            Where other names are found: this many frames above the caller, or in a
            mapping. ``np`` is always known.
        **kwargs
            The other arguments of `K3PRF`.

        Returns
        -------
        K3PRF
            Its results take raw data in `predict`, and keep what stateful transforms
            such as ``center`` learnt from `data`.
        """
        from k3prf._input.formula import Formula  # patsy is slow to import

        if isinstance(proxies, list | tuple) and all(isinstance(p, str) for p in proxies):
            proxies = " + ".join(f"Q({name!r})" for name in proxies)
        if proxies is not None and not isinstance(proxies, str):
            raise TypeError('In from_formula, proxies is a string such as "z1 + z2".')
        timed = kwargs.get("horizon") != 0
        parsed = Formula.parse(formula, proxies, data, namespace(eval_env), timed)
        model = cls(*parsed.inputs(), **kwargs)
        model._data.formula = parsed
        return model

    def fit(self, cv: str = "halves") -> K3PRFResults:
        """Tune what is not fixed, and estimate the filter.

        Parameters
        ----------
        cv : {"halves", "rolling"}
            ``"halves"`` is the paper's tuning: fit on each half of the pairs and score
            the other. ``"rolling"`` scores five blocks of the second half, each from
            the pairs whose targets were known when the block began.

        Returns
        -------
        K3PRFResults
        """
        one_of(cv, "cv", SCHEMES)
        gram = Gram(self._data.x, self._kernel.candidates(self._data.known))
        fit = require_valid(fit_direct(gram, self._pairs, self._counts, cv))
        return self._results(fit, gram.kernels, cv)

    def _results(self, fit: DirectFit, kernels: Sequence[Kernel], cv: str) -> K3PRFResults:
        search = Search(self._kernel, self._counts, cv)
        return K3PRFResults(self, self._data, self._pairs, kernels, search, fit)

    def _restore(self, content: Content) -> K3PRFResults:
        restore_formula(content, self._data)
        kernels = restore_kernels(content, self._data.x)
        return self._results(DirectFit(**content["fit"]), kernels, content["cv"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_formula" in state:  # where the first release's pickles have it
            state["_data"].formula = state.pop("_formula")
        vars(self).update(state)


def _restore(content: Content) -> K3PRFResults:
    kernel = saved_kernel(content, *content["kernel"])
    return K3PRF(**model_arguments(content), kernel=kernel)._restore(content)  # noqa: SLF001


RESTORERS["k3prf"] = _restore
