"""What every model has in common."""

from collections.abc import Hashable
from copy import copy
from typing import TypeVar

from k3prf._core.pairs import Pairs
from k3prf._input.model_data import ModelData
from k3prf._runtime.types import Array, read_only

M = TypeVar("M", bound="Model")


class Model:
    """Data, paired at one horizon."""

    _data: ModelData
    _pairs: Pairs

    @property
    def horizon(self) -> int:
        """The number of periods between the predictors and the target."""
        return self._data.horizon

    @property
    def endog_names(self) -> Hashable:
        """The target's name."""
        return self._data.endog.names[0]

    @property
    def exog_names(self) -> list[Hashable]:
        """The names of the predictors in use."""
        return self._data.names

    @property
    def endog(self) -> Array:
        """The target at every date, oldest first and not shifted. Read-only."""
        return read_only(self._data.y)

    @property
    def exog(self) -> Array:
        """The predictors of `exog_names` at those dates, neither filled nor scaled."""
        return read_only(self._data.scaler.select(self._data.exog.values))

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.endog_names} on {len(self.exog_names)} "
            f"predictors, horizon {self.horizon}>"
        )


def with_data(model: M, data: ModelData) -> M:
    """Return the same specification on other data."""
    new = copy(model)
    vars(new).update(_data=data, _pairs=data.pairs(data.horizon))
    return new
