"""The paper's estimator, `K3PRF`."""

from k3prf.model._model import K3PRF

__all__ = ["K3PRF"]
