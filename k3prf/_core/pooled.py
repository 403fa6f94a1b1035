"""The rows of a pooled panel, in which many units share each date."""

from typing import NamedTuple

from k3prf._runtime.types import Rows


class Pooled(NamedTuple):
    """Where each row lies in time. The rows themselves stay in the order they came in."""

    dates: Rows  # the number of each row's date, from 0
    ranks: Rows  # each row's place, were they sorted by date and then by unit

    def in_order(self, rows: Rows) -> Rows:
        """Return the places that sort `rows`, the same for any order of the panel."""
        return self.ranks[rows].argsort()
