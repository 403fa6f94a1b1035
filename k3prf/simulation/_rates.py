"""Checking the rates of the paper's three theorems."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import RESTORERS, Content, Saveable
from k3prf._core.direct import factor_counts
from k3prf._output import display, plots
from k3prf._output.tables import from_frame
from k3prf._runtime.checks import one_of
from k3prf._runtime.parallel import root_seed
from k3prf._runtime.types import Seed
from k3prf.kernels import Linear, as_kernel
from k3prf.model import K3PRF
from k3prf.simulation._kernel_process import KernelDGP
from k3prf.simulation._processes import FactorDGP
from k3prf.simulation._replications import failure_note, replicate, root_mean_square
from k3prf.simulation._sample import Sample
from k3prf.simulation._slopes import Curves

_THEOREMS = {
    "factors": "Theorem 1, factors",
    "coefficients": "Theorem 2, coefficients",
    "forecast": "Theorem 3, in sample",
    "forecast_new": "Theorem 3, new rows",
}
# Sizes and replications. A kernel matrix costs far more than a linear fit.
_DEFAULTS = ((200, 400, 800, 1600), 400)
_KERNEL_DEFAULTS = ((100, 200, 400, 800, 1600), 200)


def _theorem_errors(
    sample: Sample, t: int, proxies: str, kernel: Any, n_factors: Any
) -> list[dict[str, Any]]:
    """Fit the first `t` rows, and return the distances from the truth."""
    factor_model = sample.f is not None
    own = sample.kernel or Linear()
    if kernel is None:
        kernel = own if factor_model else "gaussian"
    z = sample.z[:t] if proxies == "theory" and sample.z is not None else None
    if z is None and n_factors is None and sample.f is not None:
        n_factors = sample.f.shape[1]
    # The theorems cover only the kernel whose features have the true factors.
    covered = factor_model and as_kernel(kernel) == own
    options = {"kernel": kernel, "n_factors": n_factors, "standardize": not covered}
    res = K3PRF(sample.y[:t], sample.x[:t], z, horizon=0, **options).fit()
    truth = sample.conditional_mean
    errors = {
        "forecast": root_mean_square(res.fittedvalues - truth[:t]),
        "forecast_new": root_mean_square(res.predict(sample.x[t:]) - truth[t:]),
    }
    if covered and z is not None and sample.f is not None and sample.beta is not None:
        h, g = sample.rotations(res)
        errors["factors"] = root_mean_square(res.factors - sample.f[:t] @ h.T)
        true_slopes = g @ sample.beta[: len(g)]
        errors["coefficients"] = root_mean_square([res.params[1:] - true_slopes])
    if not np.isfinite(list(errors.values())).all():
        raise ValueError("The sample's truth has NaN or infinite values.")
    too_few = z is None and sample.f is not None and res.n_factors < sample.f.shape[1]
    return [{**errors, "covered": covered, "too_few": too_few}]


def rate_study(
    dgp: Any = None,
    sizes: Sequence[tuple[int, int]] | None = None,
    reps: int | None = None,
    seed: Seed = 0,
    *,
    proxies: str = "theory",
    kernel: Any = None,
    n_factors: int | str | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> RateStudy:
    """Measure how fast the filter's errors shrink with the sample.

    Each replication draws T + 100 rows, fits `k3prf.K3PRF` to the first T, and
    compares factors, coefficients and forecasts with the truth. The paper's Theorems 1, 2
    and 3 say that these three errors shrink like 1 / δ, where δ = min(√M, √T).

    Parameters
    ----------
    dgp : process, optional
        `FactorDGP` (the default), `KernelDGP`, `NonlinearDGP`, or your own; see `Sample`.
    sizes : sequence of (int, int), optional
        The sample sizes, each as (T, M): T rows of M predictors. By default M = T = 200,
        400, 800 and 1,600. For `KernelDGP`, M counts the N observed predictors, and the
        default starts at 100.
    reps : int, optional
        Replications of each size: by default 400, or 200 for `KernelDGP`.
    seed : int or Generator, default 0
        The same seed gives the same study for any `n_jobs`.
    proxies : {"theory", "auto"}
        Use the sample's proxies, if it has any, or automatic ones. Theorems 1 and 2
        need the former.
    kernel : str, kernel or callable, optional
        By default the one whose features have the sample's true factors, without
        standardizing, and a tuned Gaussian if it has none.
    n_factors : int or "cv", optional
        The number of automatic proxies; by default that of the relevant factors, or 1.
    n_jobs : int, default 1
        joblib workers, each with one BLAS thread; -1 uses every core.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    RateStudy

    Examples
    --------
    This study is small and noisy. The theorems give slopes of −1.

    >>> from k3prf.simulation import rate_study
    >>> study = rate_study(sizes=[(100, 100), (400, 400)], reps=20, progress=False)
    >>> study.slopes.round(1)
                  slope  lower  upper
    factors        -0.8   -1.1   -0.6
    coefficients   -0.5   -1.0    0.1
    forecast       -0.9   -1.3   -0.5
    """
    one_of(proxies, "proxies", ("theory", "auto"))
    as_kernel("linear" if kernel is None else kernel)
    factor_counts(n_factors, None)
    process = FactorDGP() if dgp is None else dgp
    root = root_seed(seed)
    usual_sizes, usual_reps = (
        _KERNEL_DEFAULTS if isinstance(process, KernelDGP) else _DEFAULTS
    )
    if sizes is None:
        sizes = [(n, n) for n in usual_sizes]
    if reps is None:
        reps = usual_reps

    measure = partial(_theorem_errors, proxies=proxies, kernel=kernel, n_factors=n_factors)
    columns = [*_THEOREMS, "covered", "too_few"]
    table = replicate(process, measure, columns, sizes, reps, root, n_jobs, progress)

    breaks = getattr(process, "breaks", None)  # a user's process need not say
    if table["too_few"].dropna().any():
        too_few = "Assumption 5: there are fewer proxies than relevant factors."
        breaks = [*(breaks or ()), too_few]
    # The forecasts' errors always have a column, and the others if they were measured.
    names = [n for n in _THEOREMS if "forecast" in n or table[n].notna().any()]
    table["delta"] = np.sqrt(table[["T", "M"]].min(axis=1))
    return RateStudy(
        table[["T", "M", "delta", "rep", *names]],
        table.loc[table["reason"].notna(), ["T", "M", "rep", "reason"]],
        root,
        bool(table["covered"].dropna().all()),
        breaks,
    )


class RateStudy(display.Tabulated, Saveable):
    """The results of `rate_study`.

    Attributes
    ----------
    errors : DataFrame
        One row for each replication: ``T``, ``M``, ``delta`` = min(√M, √T), ``rep``,
        and the root mean square errors ``factors``, ``coefficients``, ``forecast``
        and ``forecast_new``. An error that does not apply has no column; a failed
        replication has NaN.
    failures : DataFrame
        The failed replications, each with its ``reason``.
    """

    def __init__(
        self,
        errors: pd.DataFrame,
        failures: pd.DataFrame,
        seed: int,
        covered: bool,
        breaks: list[str] | None = None,
    ) -> None:
        self.errors, self.failures = errors, failures
        self._seed = seed
        self._covered = covered
        self._breaks = breaks  # None if the process does not say
        self._names = [name for name in _THEOREMS if name in errors]
        self._labels = _THEOREMS if covered else {n: n for n in _THEOREMS}

    def _content(self) -> Content:
        parts = [self.errors, self.failures, self._seed, self._covered, self._breaks]
        return {"kind": "rates", "parts": parts}

    def _main_table(self) -> pd.DataFrame:
        return self._slopes.rename(self._labels)

    @cached_property
    def medians(self) -> pd.DataFrame:
        """The median over the replications of each error, at each sample size."""
        return self.errors.groupby(["T", "M", "delta"])[self._names].median()

    @cached_property
    def scaled_errors(self) -> pd.DataFrame:
        """The median errors times δ, which stay bounded if the theorems hold."""
        return self.medians.mul(self.medians.index.get_level_values("delta"), axis=0)

    @cached_property
    def _curves(self) -> Curves:
        return Curves(self.errors, self._names, self._seed)

    @property
    def _slopes(self) -> pd.DataFrame:
        return self._curves.overall()

    @property
    def local_slopes(self) -> pd.DataFrame:
        """The slopes between neighbouring values of δ, labelled by the larger value."""
        return self._curves.local()

    @property
    def slopes(self) -> pd.DataFrame:
        """Slopes of the log median error on log δ, which are −1 in theory.

        The rows are ``factors``, ``coefficients`` and ``forecast``, where they apply.
        ``lower`` and ``upper`` bound a 95% bootstrap interval over replications. All
        are NaN if δ does not vary.
        """
        return self._slopes.drop("forecast_new")

    @property
    def slope_new_rows(self) -> pd.Series:
        """A row like those of `slopes`, for forecasts from rows outside the sample."""
        return self._slopes.loc["forecast_new"]

    def summary(self) -> display.Summary:
        """Give the errors, the slopes, and a verdict on each theorem.

        A theorem holds if its slope is at most −0.8, with an interval below −0.5, and
        its last local slope agrees. A slower fall is "not there yet" if the local slopes
        steepen, or if the process meets the assumptions and they do not flatten.
        Otherwise it fails. No theorem holds for a process that breaks an assumption.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        by_size = {
            "Median error": self.medians,
            "Median error times delta = min(sqrt M, sqrt T)": self.scaled_errors,
        }
        tables = [
            from_frame(table.droplevel("delta"), title, ".3f")
            for title, table in by_size.items()
        ]
        notes = [failure_note(self.failures, len(self.errors))]
        slopes = self._slopes.rename(self._labels)
        if slopes["slope"].isna().all():
            notes.append(
                "No slope exists: delta does not vary over the sizes that have "
                "results. Let both T and M grow to measure a rate."
            )
            return display.summarize(tables, notes)
        if self._covered:
            slopes["verdict"] = self._curves.verdicts(self._breaks)
            notes.append("The theorems give a slope of -1. Intervals are 95%.")
            notes += [f"The process breaks {text}" for text in self._breaks or ()]
        else:
            notes.append(
                "No verdict: the theorems' rate needs a process with known factors, fitted "
                "with the kernel whose features have them."
            )
        if len(self.local_slopes) > 1:
            title = "Slopes between neighbouring sizes"
            tables.insert(0, from_frame(self.local_slopes, title, ".2f"))
        title = "Slope of the log median error on log delta"
        return display.summarize([from_frame(slopes, title, ".2f"), *tables], notes)

    def plot(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot median errors on log scales, against δ and beside the slope −1.

        If δ does not vary, the horizontal axis is whichever of T and M does.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        new = plots.axes(ax)
        table = self.medians.reset_index()
        if table["delta"].nunique() > 1:
            across = "delta"
        elif table["T"].nunique() > 1:
            across = "T"
        else:
            across = "M"
        table = table.sort_values(across)
        for name in self._names:
            new.plot(table[across], table[name], "o-", ms=4, label=self._labels[name])
        if across == "delta" and self._covered:
            theory = table["forecast"].iloc[0] * table["delta"].iloc[0] / table["delta"]
            new.plot(table["delta"], theory, "k--", lw=1, label="slope −1")
        plots.log_axes(new, table[across].unique())
        label = "δ = min(√M, √T)" if across == "delta" else across
        new.set(xlabel=label, ylabel="median error")
        return plots.finish(new, "Convergence")


RESTORERS["rates"] = lambda content: RateStudy(*content["parts"])
