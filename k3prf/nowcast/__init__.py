"""Nowcasting: a quarterly or annual target from more frequent, ragged predictors."""

from k3prf.nowcast._model import Nowcast
from k3prf.nowcast._results import NowcastResults

__all__ = ["Nowcast", "NowcastResults"]
