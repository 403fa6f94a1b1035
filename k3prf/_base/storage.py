"""Saving and loading. Each kind of results says what it stores, and how it comes back."""

import warnings
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, TypeAlias

from k3prf._output import archive
from k3prf._runtime.checks import namespace

Content: TypeAlias = dict[str, Any]
# From a file's ``kind`` to what rebuilds its results from the file's content.
RESTORERS: dict[str, Callable[[Content], Any]] = {}


class Saveable:
    """Results that can be written to a file."""

    def _content(self) -> Content:
        """Return plain values, with a ``kind`` that is among the `RESTORERS`."""
        raise NotImplementedError

    def save(self, path: str | PathLike[str]) -> None:
        """Save the results, with a model's data, for `k3prf.load`.

        The file is versioned, holds no pickle, and replaces an older one only once it
        is complete. A kernel of your own is not in it: give that again to `load`.

        Parameters
        ----------
        path : path-like
        """
        archive.write(path, self._content())


def load(
    path: str | PathLike[str],
    *,
    trusted: bool = False,
    eval_env: int | Mapping[str, Any] = 0,
    kernel: Callable[..., Any] | None = None,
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
    kernel : callable, optional
        The model's kernel, if it was a function of your own. It must give the values
        that it gave when the results were saved.

    Returns
    -------
    results
        Of the class that was saved.
    """
    content = archive.read(path)
    if content.get("formula") and trusted is not True:
        raise ValueError(
            f"{path} holds a formula, which is Python code that loading would run. If "
            "you trust the file's source, pass trusted=True."
        )
    if ("kernel_values" in content) != (kernel is not None):
        raise ValueError(
            f"{path} has a kernel of your own. Pass the same function as kernel=."
            if kernel is None
            else f"{path} has no kernel of your own. Leave out kernel=."
        )
    content |= {"scope": namespace(eval_env), "own_kernel": kernel}
    with archive.as_damage(path), warnings.catch_warnings():
        # The user saw these when the model was made.
        warnings.simplefilter("ignore", UserWarning)
        results = RESTORERS[content["kind"]](content)
        return results.append(**content["appended"]) if content.get("appended") else results
