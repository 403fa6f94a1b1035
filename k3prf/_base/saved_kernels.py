"""Kernels, to and from plain content. Ours go by name; a user's is given again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from k3prf._base.storage import Content
from k3prf._output import archive
from k3prf._runtime.types import Array
from k3prf.kernels import NAMED, Custom, Kernel, as_kernel

_NAMES = {kind: name for name, kind in NAMED.items()}


def kernel_entry(kernel: Kernel) -> list[Any]:
    """Return a kernel's name, which is None for a user's, and its parameters."""
    return [_NAMES.get(type(kernel)), kernel.parameters()]


def kernel_code(kernel: Kernel | None) -> Content:
    """Return a user's kernel for a pickle, as it would be given to `load`."""
    if kernel is None or type(kernel) in _NAMES:
        return {}
    return {"own_kernel": kernel.function if type(kernel) is Custom else kernel}


def _some_values(kernel: Kernel, x: Array) -> Array:
    rows = x[:: max(1, len(x) // 16)]
    return kernel(rows, rows)


def grid_content(candidates: Sequence[Kernel], x: Array) -> Content:
    """Return the candidates. Of a user's, store some values to know it again by."""
    content: Content = {"candidates": [kernel_entry(kernel) for kernel in candidates]}
    if type(candidates[0]) not in _NAMES:
        content["kernel_values"] = _some_values(candidates[0], x)
    return content


def restore_kernel(content: Content, entry: list[Any]) -> Kernel:
    """Undo `kernel_entry`."""
    name, parameters = entry
    if name is None:
        return replace(as_kernel(content["own_kernel"]), **parameters)
    return NAMED[name](**parameters)


def restore_grid(content: Content, x: Array) -> list[Kernel]:
    """Return the candidates, once a user's kernel has proved to be the same."""
    kernels = [restore_kernel(content, entry) for entry in content["candidates"]]
    if "kernel_values" in content:
        now = _some_values(kernels[0], x)
        if not np.allclose(now, content["kernel_values"], 1e-9, 1e-12):
            raise archive.Mismatch(
                "The kernel does not give the values that it gave when the results were "
                "saved. Pass the same function, with the same parameters."
            )
    return kernels
