"""The effect of one variable on another, given hundreds of others."""

from k3prf.projections._model import LocalProjections
from k3prf.projections._results import LocalProjectionsResults

__all__ = ["LocalProjections", "LocalProjectionsResults"]
