"""The Kernel Three-Pass Regression Filter of Jat and Padha.

The public interface is what the ``__all__`` lists name. The rest may change.
"""

from k3prf import datasets, evaluation, kernels, replication, simulation
from k3prf._version import __version__
from k3prf.evaluation._backtest import backtest
from k3prf.model import K3PRF
from k3prf.results import K3PRFResults

__all__ = [
    "K3PRF",
    "K3PRFResults",
    "__version__",
    "backtest",
    "datasets",
    "evaluation",
    "kernels",
    "replication",
    "simulation",
]
