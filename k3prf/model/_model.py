"""The model: data and a specification."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, cast

import pandas as pd
from numpy.typing import ArrayLike

from k3prf._base import saved_kernels
from k3prf._base.model import Model
from k3prf._base.storage import Content
from k3prf._core.direct import DirectFit, factor_counts, n_factors_argument
from k3prf._core.estimation import Estimation
from k3prf._core.tuning import SCHEMES
from k3prf._input.model_data import ModelData
from k3prf._runtime.checks import namespace, one_of, optional_count, warn
from k3prf._runtime.parallel import root_seed
from k3prf._runtime.types import Seed
from k3prf.kernels import as_kernel
from k3prf.model._estimator import FilterEstimator, KernelGrid
from k3prf.model._results import K3PRFResults


def _right_side(terms: Any, role: str) -> str | None:
    if isinstance(terms, list | tuple) and all(isinstance(name, str) for name in terms):
        return " + ".join(f"Q({name!r})" for name in terms)
    if terms is not None and not isinstance(terms, str):
        raise TypeError(f'In from_formula, {role} is a string such as "z1 + z2".')
    return terms


def _warn_if_slow(rows: int, kernels: int, factors: int) -> None:
    minutes = 1e-8 * rows**2 * (1 + kernels / 6) * factors / 60  # on two ordinary cores
    if minutes > 3:
        warn(
            f"An exact fit of {rows:,} rows may take about {minutes:,.0f} minutes. "
            "landmarks=1000 approximates it in a time that is linear in the rows."
        )


class K3PRF(Model, kind="k3prf"):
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
    controls : array_like, optional
        Observed regressors, dated like `exog`, that enter pass 3 linearly beside the
        factors. They are never filled. Automatic proxies are built from what they leave.
    landmarks : int, optional
        Use Nyström's approximation with this many random rows, which takes time linear in
        the rows. Tuning then looks at 10,000 evenly spaced pairs at most. With as many
        landmarks as rows, or with a linear kernel, the filter is exact.
    seed : int or Generator, default 0
        For the choice of landmarks.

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

    _estimator: FilterEstimator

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
        controls: ArrayLike | None = None,
        landmarks: int | None = None,
        seed: Seed = 0,
    ) -> None:
        family = as_kernel(kernel)
        optional_count(landmarks, "landmarks", 1)
        data = ModelData.read(
            endog,
            exog,
            proxies,
            controls,
            horizon=horizon,
            lags=lags,
            aggregate=aggregate,
            standardize=standardize,
            missing=missing,
        )
        n_proxies = len(data.proxies.names) if data.proxies else None
        estimator = FilterEstimator(family, factor_counts(n_factors, n_proxies))
        if landmarks is not None:
            estimator = replace(estimator, n_landmarks=int(landmarks), seed=root_seed(seed))
        super().__init__(data, estimator)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, ArrayLike],
        proxies: str | None = None,
        *,
        controls: str | None = None,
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
        controls : str, optional
            The same, for controls. A dot still covers their columns.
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

        sides = _right_side(proxies, "proxies"), _right_side(controls, "controls")
        timed = kwargs.get("horizon") != 0
        parsed = Formula.parse(formula, *sides, data, namespace(eval_env), timed)
        model = cls(**parsed.inputs(), **kwargs)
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
        landmarks = self._estimator.draw_landmarks(self._pairs.rows)
        estimator = self._estimator
        if cv != estimator.cv or landmarks is not None:
            estimator = replace(estimator, cv=cv, landmarks=landmarks)
        estimation = self._estimation(estimator)
        grid = cast(KernelGrid, estimation.basis)
        if grid.landmarks is None and not estimator.kernel.is_linear:
            _warn_if_slow(len(self._pairs.rows), len(grid.kernels), max(estimator.counts))
        return K3PRFResults(self, estimation)

    def _options(self) -> Content:
        estimator, settings = self._estimator, self._data.settings
        options = {
            "lags": settings.lags,
            "standardize": settings.standardize,
            "n_factors": n_factors_argument(estimator.counts),
        }
        if estimator.n_landmarks is not None:
            options |= {"landmarks": estimator.n_landmarks, "seed": estimator.seed}
        return options

    def _content(self) -> Content:
        kernel = saved_kernels.kernel_entry(self._estimator.kernel)
        return super()._content() | {"kernel": kernel}

    def _own_code(self) -> Content:
        return super()._own_code() | saved_kernels.kernel_code(self._estimator.kernel)

    @classmethod
    def _arguments(cls, content: Content) -> dict[str, Any]:
        kernel = saved_kernels.restore_kernel(content, content["kernel"])
        return super()._arguments(content) | {"kernel": kernel}

    def _restore(self, content: Content) -> K3PRFResults:
        kernels = saved_kernels.restore_grid(content, self._data.x)
        estimation = Estimation(
            replace(self._estimator, cv=content["cv"]),
            KernelGrid(kernels, content["points"]),
            self._targets,
            fits={self.horizon: DirectFit(**content["fit"])},
        )
        return K3PRFResults(self, estimation)
