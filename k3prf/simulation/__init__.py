"""Monte Carlo tools: processes with a known truth, and studies on them."""

from k3prf.simulation._comparison import Comparison, compare_estimators
from k3prf.simulation._processes import FactorDGP, NonlinearDGP, Sample
from k3prf.simulation._rates import RateStudy, rate_study

__all__ = [
    "Comparison",
    "FactorDGP",
    "NonlinearDGP",
    "RateStudy",
    "Sample",
    "compare_estimators",
    "rate_study",
]
