"""The empirical study of Jat and Padha, with and without look-ahead."""

from k3prf.replication._panel import paper_panel, placebo
from k3prf.replication._study import Replication

__all__ = ["Replication", "paper_panel", "placebo"]
