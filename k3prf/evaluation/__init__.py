"""Forecasting methods, and their evaluation out of sample."""

from k3prf.evaluation._fluctuation import FluctuationTest
from k3prf.evaluation._methods import (
    AR,
    PCA,
    Autoencoder,
    DiffusionIndex,
    KernelFilter,
    KernelPCA,
)
from k3prf.evaluation._nowcasts import backtest_nowcasts, pseudo_vintages
from k3prf.evaluation._results import BacktestResults
from k3prf.evaluation._task import Method, Task

__all__ = [
    "AR",
    "PCA",
    "Autoencoder",
    "BacktestResults",
    "DiffusionIndex",
    "FluctuationTest",
    "KernelFilter",
    "KernelPCA",
    "Method",
    "Task",
    "backtest_nowcasts",
    "pseudo_vintages",
]
