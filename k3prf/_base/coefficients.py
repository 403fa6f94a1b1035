"""Coefficients with their covariance: standard errors, intervals and tests."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from k3prf._output.tables import Table
from k3prf._runtime.checks import between, listing, true_or_false
from k3prf._runtime.types import Array, Mask

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


@dataclass(frozen=True)
class Coefficients:
    """Estimates with their covariance. A pickled rotation holds these fields by name.

    A covariance that is a mean of `df` independent outer products gives t and Hotelling
    distributions. Without `use_t` it counts as known, and only an F test uses `df`.
    """

    values: Array
    cov: Array  # NaN for a coefficient that has no standard error
    names: Sequence[Hashable]
    df: int
    use_t: bool
    untestable: Sequence[str]  # for each, why no test of it is valid, or ""
    labelled: bool = True  # or else results are arrays
    terms: Sequence[str] | None = None  # the names in text, where they differ
    hint: str = ""  # for a hypothesis that names something else

    def _labelled(self, values: Array, columns: Sequence[Hashable] | None = None) -> Any:
        if not self.labelled:
            return values.copy()
        if columns is None:
            return pd.Series(values, self.names, copy=True)
        return pd.DataFrame(values, self.names, columns, copy=True)

    @property
    def _terms(self) -> list[str]:
        return list(map(str, self.terms or self.names))

    @property
    def _errors(self) -> Array:
        return np.sqrt(self.cov.diagonal().clip(0))

    @property
    def _valid_errors(self) -> Array:
        valid = np.array([not why for why in self.untestable]) & (self._errors > 0)
        return np.where(valid, self._errors, np.nan)

    def bse(self) -> Any:
        return self._labelled(self._errors)

    def tvalues(self) -> Any:
        return self._labelled(self.values / self._valid_errors)

    def pvalues(self) -> Any:
        from scipy.special import ndtr, stdtr  # slow to import

        below = -np.abs(self.values / self._valid_errors)
        return self._labelled(2 * (stdtr(self.df, below) if self.use_t else ndtr(below)))

    def conf_int(self, alpha: float) -> Any:
        from scipy.special import ndtri, stdtrit  # slow to import

        tail = between(alpha, "alpha", 0, 1) / 2
        quantile = -stdtrit(self.df, tail) if self.use_t else -ndtri(tail)
        reach = quantile * np.where(self._errors == 0, 0, self._valid_errors)
        return self._labelled(np.c_[self.values - reach, self.values + reach], [0, 1])

    def cov_params(self) -> Any:
        return self._labelled(self.cov, self.names)

    def in_basis(self, matrix: Array, names: Sequence[Hashable]) -> Coefficients:
        """Replace the first coefficients b by ``matrix @ b``, which have these `names`."""
        first = slice(len(matrix))
        values, cov = self.values.copy(), self.cov.copy()
        values[first] = matrix @ values[first]
        cov[first] = matrix @ cov[first]
        cov[:, first] = cov[:, first] @ matrix.T
        return replace(
            self, values=values, cov=cov, names=[*names, *self.names[len(names) :]]
        )

    def table(self, alpha: float, title: str | None = None) -> Table:
        """Return statsmodels' familiar table, with blanks for what is not valid."""
        letter = "t" if self.use_t else "z"
        header = ["", "coef", "std err", letter, f"P>|{letter}|"]
        header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        columns = self.values, self._errors, self.tvalues(), self.pvalues()
        rows = [
            [name, *map(_cell, numbers, (4, 4, 3, 3, 4, 4), _ESTIMATES)]
            for name, numbers in zip(
                self._terms, np.c_[*columns, self.conf_int(alpha)], strict=True
            )
        ]
        symbols = [
            "",
            "coef",
            "s.e.",
            f"${letter}$",
            "$p$",
            *(f"{{}}{h}" for h in header[5:]),
        ]
        return Table(rows, "lrrrrrr", header, title, symbols)

    def _restrictions(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        """Return R b and q of the hypothesis R b = q, and the covariance of R b."""
        r, q = _read_hypothesis(r_matrix, self.names, self._terms, self.hint)
        involved: Mask = np.asarray(r.any(axis=0))
        for k in np.flatnonzero(involved).tolist():
            if self.untestable[k]:
                raise ValueError(
                    f"No test of {self._terms[k]} is valid. {self.untestable[k]}"
                )
        if not r.any(axis=1).all():
            raise ValueError("A restriction involves no coefficient. Leave it out.")
        r, cov = r[:, involved], self.cov[np.ix_(involved, involved)]
        sizes = np.sqrt(cov.diagonal()).clip(1e-150)
        if np.linalg.eigvalsh(cov / np.outer(sizes, sizes))[0] < -1e-8:
            raise ValueError(
                "The covariance of these coefficients gives a negative variance. Use the "
                'HAC kernel "bartlett".'
            )
        return r @ self.values[involved], q, r @ cov @ r.T

    def t_test(self, r_matrix: Any) -> ContrastResults:
        from statsmodels.stats.contrast import ContrastResults  # slow to import

        effect, q, cov = self._restrictions(r_matrix)
        sd = np.sqrt(cov.diagonal())
        found = {"effect": effect, "sd": sd, "df_denom": self.df}
        if self.use_t:
            return ContrastResults(t=(effect - q) / sd, **found)
        return ContrastResults(statistic=(effect - q) / sd, distribution="norm", **found)

    def wald_test(self, r_matrix: Any, use_f: bool | None, scalar: bool) -> ContrastResults:
        from statsmodels.stats.contrast import ContrastResults  # slow to import

        effect, q, cov = self._restrictions(r_matrix)
        count = len(q)
        if self.use_t and count > self.df:
            raise ValueError(
                f"The covariance has {self.df} degrees of freedom, too few for {count} "
                "restrictions at once. Test fewer."
            )
        # As t values and correlations, the restrictions' units cannot matter.
        sd = np.sqrt(cov.diagonal())
        t, correlations = (effect - q) / sd, cov / np.outer(sd, sd)
        if np.linalg.matrix_rank(correlations, 1e-10) < count:
            raise ValueError("Some restrictions follow from the others. Leave those out.")
        wald: Any = float(t @ np.linalg.solve(correlations, t))
        if not true_or_false(scalar, "scalar"):
            wald = np.array([[wald]])

        if not true_or_false(self.use_t if use_f is None else use_f, "use_f"):
            found = {"chi2": wald, "statistic": wald, "df_denom": count}
            return ContrastResults(distribution="chi2", distargs=(count,), **found)
        # Hotelling: (df − q + 1) / df × W / q is F with q and df − q + 1 degrees.
        df = self.df - count + 1 if self.use_t else self.df
        return ContrastResults(F=wald / count * df / self.df, df_num=count, df_denom=df)


_ESTIMATES = (True, True, False, False, True, True)  # the columns in the data's units


def _cell(value: float, decimals: int, has_units: bool) -> str:
    """Write a number with fixed decimals, unless its units would leave too few digits."""
    if np.isnan(value):
        return ""
    if abs(value) >= 1e5 or (has_units and 0 < abs(value) < 1e-3):
        return f"{value:.2e}"
    return f"{value:.{decimals}f}"


def _by_name(weights: pd.DataFrame, names: Sequence[Hashable]) -> Array:
    if unknown := [name for name in weights if name not in names]:
        raise ValueError(
            f"The hypothesis names {listing(unknown)}, and the coefficients are "
            f"{listing(names, 12)}. Label it with those, or pass an array."
        )
    return weights.reindex(columns=list(names), fill_value=0).to_numpy(float)


def _read_hypothesis(
    given: Any, names: Sequence[Hashable], labels: list[str], hint: str
) -> tuple[Array, Array]:
    """Return R and q, from any form that statsmodels takes."""
    import patsy  # slow to import

    is_pair = isinstance(given, tuple)
    r = given[0] if is_pair and given else given
    if isinstance(r, pd.Series | pd.DataFrame):
        r = _by_name(r.to_frame().T if r.ndim == 1 else r, names)
        given = (r, *given[1:]) if is_pair else r
    # Of two coefficients with one name, text can mean neither.
    labels = [f"{v}#{k}" if labels.count(v) > 1 else v for k, v in enumerate(labels)]
    try:
        found = patsy.DesignInfo(labels).linear_constraint(given)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The hypothesis cannot be read: {getattr(error, 'message', error)}. Write it "
            f'like "{labels[-1]} = 0" with the coefficients\' names, which are '
            f"{listing(labels, 12)}, or give a matrix with a column for each.{hint}"
        ) from error
    return found.coefs, found.constants[:, 0]
