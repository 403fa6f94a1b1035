"""The ensemble's results."""

from __future__ import annotations

from k3prf._base.combined import Combined
from k3prf._base.storage import Content
from k3prf._core.pairs import Pairs
from k3prf._output import display
from k3prf._output.tables import facts


class EnsembleResults(Combined):
    """The results of `Ensemble.fit`.

    An ensemble has four lags of the target, no proxies or controls, and nothing to tune.

    Attributes
    ----------
    model : Ensemble
        The model that was fitted.
    """

    def _stored(self) -> Content:
        # It is fitted again on loading, so the ensemble's design is part of the format.
        return {}

    def _typical_error(self, pairs: Pairs) -> float:
        # On persistent FRED-MD series, held-out errors are 1.4 to 2 times as large.
        return 1.4 * super()._typical_error(pairs)

    def summary(self) -> display.Summary:
        """Describe the fit, with each member's weight and forecast.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        right, note = self._fit_facts()
        members, problem = self._member_table()
        notes = [note, problem]
        notes.append(
            "ar is an iterated AR(4); filter is a mean of Gaussian filters; ar+filter is "
            "a direct AR(4) plus filters of its residual. The weights are fixed."
        )
        top = facts("Ensemble", self._data.facts(self._pairs), right)
        return display.summarize([top, members], notes + self._data.notes(self._pairs))
