"""Loading any saved results."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

from k3prf import _archive
from k3prf._checks import namespace
from k3prf._storage import restore_model
from k3prf.evaluation._results import BacktestResults


def load(
    path: str | PathLike[str],
    *,
    trusted: bool = False,
    eval_env: int | Mapping[str, Any] = 0,
) -> Any:
    """Load results that were written by their ``save`` method.

    The file holds no pickle, and loading runs none of it unless it has a formula.

    Parameters
    ----------
    path : path-like
    trusted : bool, default False
        A formula is Python code, so a file that holds one loads only if this is True.
    eval_env : int or mapping, default 0
        Where to find functions of your own that the formula calls, as in
        `K3PRF.from_formula`.

    Returns
    -------
    K3PRFResults, EnsembleResults or BacktestResults
    """
    content = _archive.read(path)
    if content.get("kind") != "backtest":
        return restore_model(content, path, trusted, namespace(eval_env))
    with _archive.as_damage(path):
        return BacktestResults._restore(content)
