"""The first design of `AutoK3PRF`, with which its saved fits keep their numbers."""

from k3prf._releases.first_design.estimator import FirstDesign
from k3prf.auto._storage import DESIGNS


def install() -> None:
    DESIGNS[1] = FirstDesign
