"""Monte Carlo tools: processes with a known truth, and studies on them."""

from k3prf.simulation._comparison import Comparison, compare_estimators
from k3prf.simulation._kernel_process import KernelDGP
from k3prf.simulation._processes import FactorDGP, NonlinearDGP
from k3prf.simulation._rates import RateStudy, rate_study
from k3prf.simulation._sample import Sample
from k3prf.simulation._study import MonteCarlo, monte_carlo

__all__ = [
    "Comparison",
    "FactorDGP",
    "KernelDGP",
    "MonteCarlo",
    "NonlinearDGP",
    "RateStudy",
    "Sample",
    "compare_estimators",
    "monte_carlo",
    "rate_study",
]
