"""The automatic forecaster: data and a specification."""

from __future__ import annotations

from typing import Self

from numpy.typing import ArrayLike

from k3prf._base.model import Model
from k3prf._base.storage import Content
from k3prf._input.model_data import ModelData
from k3prf._runtime.checks import one_of, remembering_warnings, whole_number
from k3prf.auto._estimator import AutoEstimator
from k3prf.auto._known_ahead import KnownAhead
from k3prf.auto._results import AutoK3PRFResults
from k3prf.auto._storage import restore_estimation
from k3prf.auto._targets import AutoTargets
from k3prf.auto._transform import TRANSFORMS


def _require_logarithm(data: ModelData) -> None:
    not_positive = data.endog.values <= 0
    if not_positive.any():
        raise ValueError(
            f"The target has no logarithm {data.endog.locate(not_positive)}. "
            'Use transform="diff".'
        )


class AutoK3PRF(Model, kind="auto"):
    """The most accurate forecaster built on the filter, for series as they come.

    It finds seasons, decides whether to model the target's level, its changes or those of
    its log, bridges a late target, and answers in the units passed. The forecast averages
    an autoregression with filters that remember earlier rows and favour relevant
    predictors. The design may improve between releases; a saved fit never changes.

    Parameters
    ----------
    endog : array_like
        The target: a rate, an index, a growth rate. Its last values may be missing.
    exog : array_like
        The predictors. They are best stationary; the smoothest are differenced.
    horizon, aggregate
        As in `K3PRF`, with a horizon of at least 1.
    transform : {"auto", None, "diff", "log-diff"}
        How the target is modelled. Forecasts come back in its own units in every case.
        Under logs they are medians, and otherwise means.
    missing : {"impute", "raise", "drop", "drop_columns"}
        As in `K3PRF`.
    seasonal : "auto", int or None
        ``"auto"`` tests the target and each predictor for the season that the dates
        suggest: months, quarters, weeks of the year or days of the week. A number gives
        the target a season of that period, and None looks for none.
    controls : array_like, optional
        What is known in advance, such as holidays, working days or a tax change. They
        are dated like the period forecast. With dates they may go on beyond the sample;
        otherwise, give their future values to ``forecast``.

    Examples
    --------
    >>> from k3prf import AutoK3PRF, datasets
    >>> fred = datasets.load_fred_md()
    >>> res = AutoK3PRF(fred.levels["CPIAUCSL"], fred.transformed(), horizon=3).fit()
    >>> res.target_transform
    'log-diff'
    """

    _estimator: AutoEstimator
    _targets: AutoTargets

    @remembering_warnings
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        horizon: int = 1,
        aggregate: str | None = None,
        transform: str | None = "auto",
        missing: str = "impute",
        seasonal: str | int | None = "auto",
        controls: ArrayLike | None = None,
    ) -> None:
        estimator = AutoEstimator(one_of(transform, "transform", TRANSFORMS))
        data = ModelData.read(
            endog,
            exog,
            horizon=whole_number(horizon, "horizon", 1),
            aggregate=aggregate,
            standardize=False,
            missing=missing,
            seasonal=seasonal,
        )
        if controls is not None:
            data.known_ahead = KnownAhead.read(data, controls)
        if transform == "log-diff":
            _require_logarithm(data)
        super().__init__(data, estimator)

    def fit(self) -> AutoK3PRFResults:
        """Estimate the members.

        Returns
        -------
        AutoK3PRFResults
        """
        return AutoK3PRFResults(self, self._estimation())

    def _on(self, data: ModelData) -> Self:
        model = super()._on(data)
        if model._targets.choices.transform.log[0]:  # noqa: SLF001
            _require_logarithm(data)
        return model

    def _options(self) -> Content:
        known_ahead = self._data.known_ahead
        return {
            "transform": self._estimator.transform,
            "seasonal": self._data.settings.seasonal,
            "controls": None if known_ahead is None else known_ahead.table,
        }

    def _restore(self, content: Content) -> AutoK3PRFResults:
        estimation = restore_estimation(content, self._data.targets())
        return AutoK3PRFResults(self, estimation)
