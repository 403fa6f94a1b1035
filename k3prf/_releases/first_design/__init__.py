"""What no settings can give of `AutoK3PRF`'s first design: its lags and its members."""

from k3prf._releases.first_design.estimator import FirstDesign
from k3prf.auto._storage import ESTIMATORS


def install() -> None:
    ESTIMATORS[FirstDesign.name] = FirstDesign
