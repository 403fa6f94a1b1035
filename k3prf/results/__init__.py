"""The fitted filter: its fits, factors, inference and summary, each built on the last."""

from k3prf.results._summary import K3PRFResults

__all__ = ["K3PRFResults"]
