"""How results show themselves."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from k3prf._output.tables import Table

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def summarize(tables: Sequence[Table], notes: Iterable[str]) -> Summary:
    """Return a statsmodels summary."""
    from k3prf._output.report import Report  # statsmodels is slow to import

    return Report(tables, filter(None, notes))


class Summarized:
    """An object that is displayed as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()
