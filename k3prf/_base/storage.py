"""Saving, loading and pickling. All three go through an object's plain content."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any, Self, TypeAlias

from k3prf._output import archive
from k3prf._runtime.checks import collected_warnings, namespace

Content: TypeAlias = dict[str, Any]
# From a content's ``kind`` to what rebuilds its object.
RESTORERS: dict[str, Callable[[Content], Any]] = {}
# From a format to what turns its content into that of the next.
UPGRADES: dict[int, Callable[[Content], Content]] = {}


def is_ours(code: Any) -> bool:
    """Whether a class or a method is the package's own, and no user's."""
    return bool(code.__module__.startswith("k3prf."))


class Storable(ABC):
    """An object whose pickle holds its content, and so names none of our classes."""

    @abstractmethod
    def _content(self) -> Content:
        """Return plain values, with a ``kind`` that is among the `RESTORERS`."""

    def _own_code(self) -> Content:
        """Return the user's code that `load` must be given, and that a pickle holds."""
        return {}

    def _attributes(self) -> dict[str, Any]:
        """Return the public attributes, to which a user may have added."""
        return {
            name: value
            for name, value in vars(self).items()
            if not name.startswith("_") and not hasattr(type(self), name)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        content = self._content() | self._own_code()
        subclass = None if is_ours(type(self)) else type(self)
        return _unpickle, (archive.FORMAT, content, subclass, self._attributes())

    def __copy__(self) -> Self:
        # The usual shallow copy, which `__reduce__` would turn into a whole restoration.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin


class Saveable(Storable):
    """Results that can be written to a file."""

    def save(self, path: str | PathLike[str]) -> None:
        """Save the results to a file that `k3prf.load` reads.

        The file holds no pickle, and later releases can read it. It replaces an existing
        file only once it is complete. The file of a fitted model includes the model's
        data. If a `K3PRF` or a `Nowcast` has a kernel of your own, that is not saved:
        pass it again to `load`.

        Parameters
        ----------
        path : path-like
            The file to write.
        """
        content = self._content()
        self._require_plain()
        archive.write(path, content)

    def _require_plain(self) -> None:
        """Refuse what a user's class adds to the content, if no file can hold it."""


def upgraded(content: Content, version: int) -> Content:
    """Bring content in the format `version` up to date."""
    for older in range(version, archive.FORMAT):
        content = UPGRADES[older](content)
    return content


def restore(content: Content, version: int) -> Any:
    """Rebuild an object from content in the format `version`."""
    content = upgraded(content, version)
    if content["kind"] not in RESTORERS and "defined_in" in content:
        raise archive.Mismatch(
            f"The model is of the kind {content['kind']!r}, which is not defined yet. "
            f"First import or run the code that defines it: {content['defined_in']}."
        )
    with collected_warnings():  # the user saw these when the model was made
        return RESTORERS[content["kind"]](content)


def _unpickle(
    version: int, content: Content, subclass: type | None, attributes: dict[str, Any]
) -> Any:
    archive.require_known_format(version, "The pickle")
    restored = restore(content, version)
    if subclass is not None:
        restored.__class__ = subclass
    for name, value in attributes.items():
        setattr(restored, name, value)
    return restored


# The one name that pickles hold. The package exports it, wherever this file may move.
_unpickle.__module__ = "k3prf"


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
        The file to read.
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

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import k3prf
    >>> sample = k3prf.simulation.NonlinearDGP().sample(100, 10, seed=0)
    >>> res = k3prf.K3PRF(sample.y, sample.x, horizon=0).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     res.save(pathlib.Path(folder) / "fit.k3prf")
    ...     again = k3prf.load(pathlib.Path(folder) / "fit.k3prf")
    >>> round(res.rsquared, 3), round(again.rsquared, 3)
    (0.541, 0.541)
    """
    content, version = archive.read(path)
    if content.get("formula") and trusted is not True:
        raise ValueError(
            f"{path} holds a formula, which is Python code that loading would run. If "
            "you trust the file's source, pass trusted=True."
        )
    needs_kernel = "kernel_values" in content
    if needs_kernel and kernel is None:
        raise ValueError(
            f"{path} has a kernel of your own. Pass the same function as kernel=."
        )
    if kernel is not None and not needs_kernel:
        raise ValueError(f"{path} has no kernel of your own. Leave out kernel=.")
    # These say where a user's code comes from, so no file may bring them along.
    content |= {"scope": namespace(eval_env), "own_kernel": kernel, "pickled_scope": None}
    with archive.as_damage(path):
        return restore(content, version)
