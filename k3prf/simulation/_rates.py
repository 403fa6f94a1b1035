"""Checking the rates of the paper's three theorems."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import RESTORERS, Content, Saveable
from k3prf._core.direct import factor_counts
from k3prf._output import display, plots
from k3prf._output.tables import Table, from_frame
from k3prf._runtime.checks import one_of
from k3prf._runtime.parallel import root_seed
from k3prf._runtime.types import Seed
from k3prf.kernels import as_kernel
from k3prf.simulation._kernel_process import KernelDGP
from k3prf.simulation._processes import FactorDGP
from k3prf.simulation._rate_plots import convergence
from k3prf.simulation._replications import (
    checked_sizes,
    failure_note,
    replicate,
)
from k3prf.simulation._slopes import Curves, binding
from k3prf.simulation._theorems import COLUMNS, THEOREMS, TheoremErrors, examine

# Sizes and replications. A kernel matrix costs far more than a linear fit.
_DEFAULTS = ((200, 400, 800, 1600), 400)
_KERNEL_DEFAULTS = ((100, 200, 400, 800, 1600), 200)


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

    A process of your own is checked against the assumptions, as far as its samples' truth
    allows, and the summary names any that it breaks.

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
        The number of factors; by default that of the proxies or of the relevant factors,
        or 1.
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

    # Our own processes know what they break. Others are examined, at the largest size.
    sizes = checked_sizes(sizes)
    largest = max(sizes, key=lambda size: (min(size), size))
    examined = None if type(process) in (FactorDGP, KernelDGP) else largest
    measure = TheoremErrors(proxies, kernel, n_factors, examined)
    table = replicate(process, measure, COLUMNS, sizes, reps, root, n_jobs, progress)
    table, breaks, renormalized = examine(table, getattr(process, "breaks", None))

    # The forecasts' errors always have a column, and the others if they were measured.
    names = [n for n in THEOREMS if "forecast" in n or table[n].notna().any()]
    table["delta"] = np.sqrt(table[["T", "M"]].min(axis=1))
    return RateStudy(
        table[["T", "M", "delta", "rep", *names]],
        table.loc[table["reason"].notna(), ["T", "M", "rep", "reason"]],
        root,
        bool(table["covered"].dropna().all()),
        breaks,
        renormalized,
    )


def _numbers_of(breaks: list[str]) -> str:
    """Return the numbers of the assumptions that some texts begin with."""
    found = re.findall(r"\d", " ".join(text.partition(":")[0] for text in breaks))
    return "A" + ", ".join(sorted(set(found))) if found else "see note"


def _why_no_rate(sizes: pd.DataFrame) -> str:
    """Say what keeps δ, or one of the sizes, from growing."""
    varying = [size for size in "TM" if sizes[size].nunique() > 1]
    if len(varying) != 1:
        return "No slope exists: delta does not vary over the sizes that have results."
    grows, fixed = ("T", "M") if varying == ["T"] else ("M", "T")
    level = sizes[fixed].iloc[0]
    if sizes[grows].max() <= level:
        return f"Only {grows} varies, and it binds, with {fixed} at {level}."
    where = "at every size" if sizes[grows].min() >= level else f"beyond {grows} = {level}"
    return (
        f"Only {grows} varies, while {fixed} = {level} binds {where}: there the theorems "
        f"promise no gain from a larger {grows}."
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
        renormalized: bool = False,
    ) -> None:
        self.errors, self.failures = errors, failures
        self._seed = seed
        self._covered = covered
        self._breaks = breaks  # None if neither the process nor its samples say
        self._renormalized = renormalized
        self._names = [name for name in THEOREMS if name in errors]
        self._labels = THEOREMS if covered else {n: n for n in THEOREMS}

    def _content(self) -> Content:
        parts = [self.errors, self.failures, self._seed, self._covered, self._breaks]
        return {"kind": "rates", "parts": [*parts, self._renormalized]}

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
        """Slopes of the log median error on the log size, which are −1 in theory.

        The size is 1 / √(1/T + 1/M). It is within √2 of δ, and gives the same slopes
        where M = T. The rows are ``factors``, ``coefficients`` and ``forecast``, where they
        apply. ``lower`` and ``upper`` bound a 95% bootstrap interval over replications.
        All are NaN if δ does not vary.
        """
        return self._slopes.drop("forecast_new")

    @property
    def partial_slopes(self) -> pd.DataFrame:
        """Each error's slope on √T at the largest M, and on √M at the largest T.

        The rows are ``(error, "T")`` and ``(error, "M")``, and the columns those of
        `slopes`. A slope is near −1 while its size is what limits the error, and near 0
        once the other does. It is NaN unless that size varies beside the other's largest.
        """
        return self._curves.partial()

    @property
    def slope_new_rows(self) -> pd.Series:
        """A row like those of `slopes`, for forecasts from rows outside the sample."""
        return self._slopes.loc["forecast_new"]

    def summary(self) -> display.Summary:
        """Give the errors, the slopes, and a verdict on each theorem.

        A theorem holds if its slope is at most −0.8, with an interval below −0.5, and
        its last local slope agrees. A slower fall is "not there yet" if the local slopes
        steepen, or if the process meets the assumptions and they do not flatten.
        Otherwise it fails. No theorem holds for a process that breaks an assumption, and
        none is judged unless both T and M grow.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        slopes, partial = (
            self._slopes.rename(self._labels),
            self.partial_slopes.dropna(how="all"),
        )
        if self._covered and self._curves.both_grow:
            if self._breaks:
                slopes["breaks"] = _numbers_of(self._breaks)
            slopes["verdict"] = self._curves.verdicts(self._breaks)

        tables = []
        if slopes["slope"].notna().any():
            title = "Slope of the log median error on log 1 / sqrt(1/T + 1/M)"
            tables.append(from_frame(slopes, title, ".2f"))
        if len(partial):
            title = "Slope on sqrt T at the largest M, and on sqrt M at the largest T"
            tables.append(from_frame(partial.rename(self._labels), title, ".2f"))
        if len(self.local_slopes) > 1:
            tables.append(
                from_frame(self.local_slopes, "Slopes between neighbouring sizes", ".2f")
            )
        notes = [*self._notes(), failure_note(self.failures, len(self.errors))]
        return display.summarize([*tables, *self._by_size()], notes)

    def _by_size(self) -> list[Table]:
        medians = self.medians.droplevel("delta")
        t, m = (medians.index.get_level_values(size) for size in "TM")
        if (t != m).any():
            medians = medians.assign(binds=binding(t, m))
        scaled = self.scaled_errors.droplevel("delta")
        return [
            from_frame(medians, "Median error", ".3f"),
            from_frame(scaled, "Median error times delta = min(sqrt M, sqrt T)", ".3f"),
        ]

    def _notes(self) -> list[str]:
        breaks = self._breaks if self._covered else None
        notes = [f"The process breaks {text}" for text in breaks or ()]
        if self._renormalized:
            notes.append(
                "The loadings or the factors are not normalized as Assumption 4 asks. Each "
                "sample was brought to that before Theorems 1 and 2 were measured."
            )
        if not self._curves.both_grow:
            why = _why_no_rate(self.medians.dropna().reset_index())
            return [*notes, f"{why} Let both T and M grow to judge the theorems."]
        if not self._covered:
            return [
                "No verdict: the theorems' rate needs a process with known factors, fitted "
                "with the kernel whose features have them."
            ]
        if self.partial_slopes.notna().any(axis=None):
            notes.append(
                "The smaller size binds, since it decides delta. The other may still "
                "matter more: that shows in the slope on each."
            )
        return [*notes, "The theorems give a slope of -1. Intervals are 95%."]

    def plot(self, ax: plots.Axes | None = None) -> plots.Figure:
        """Plot median errors on log scales, beside the slope −1.

        There is a panel for `slopes`, and one for each of the `partial_slopes` that the
        sizes allow. They mark where T or M binds, by being the smaller.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the first panel alone.

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels = {name: self._labels[name] for name in self._names}
        return convergence(self.medians, labels, self._covered, ax)


RESTORERS["rates"] = lambda content: RateStudy(*content["parts"])
