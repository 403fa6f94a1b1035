"""A combination forecast built on the filter, with a design that never changes."""

from k3prf.ensemble._model import Ensemble
from k3prf.ensemble._results import EnsembleResults

__all__ = ["Ensemble", "EnsembleResults"]
