"""A model's data, formula and kernels, to and from the content of a file."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from k3prf._base.storage import Content
from k3prf._input.blocks import Block, as_block
from k3prf._input.model_data import ModelData
from k3prf._output import archive
from k3prf._runtime.checks import listing
from k3prf._runtime.types import Array
from k3prf.kernels import NAMED, Kernel, as_kernel


def data_content(data: ModelData, **options: Any) -> Content:
    """Return the inputs and the options from which a model can be made again."""
    later, data = _appended_content(data), data.fitted_on or data
    shared = {name: getattr(data, name) for name in ("horizon", "aggregate", "missing")}
    return {
        "inputs": {block.role: [block.values, block.columns] for block in data.blocks},
        "index": data.exog.index,
        "appended": later,
        "options": shared | options,
        "formula": data.formula and _formula_content(data.formula),
    }


def _appended_content(data: ModelData) -> Content | None:
    """Return the arguments of `append` that lead from the fit's data to these."""
    if data.fitted_on is None:
        return None
    if data.formula:
        return {"endog": data.formula.later}
    count = len(data.fitted_on.y)
    if data.timeline is None:
        return {block.role: block.values[count:] for block in data.blocks}
    frames = {b.role: pd.DataFrame(b.values, b.index, b.columns) for b in data.blocks}
    late = frames["endog"].iloc[np.flatnonzero(~np.isnan(data.fitted_on.y))[-1] + 1 :]
    return {role: frame.iloc[count:] for role, frame in frames.items()} | {"endog": late}


def model_arguments(content: Content) -> dict[str, Any]:
    """Return what `data_content` saved, as the arguments of the model."""
    return content["options"] | {
        role: Block(role, values, content["index"], columns, saved=True)
        for role, (values, columns) in content["inputs"].items()
    }


def _formula_content(formula: Any) -> Content:
    values, modules, others = {}, {}, []
    for name, value in formula.namespace.items():
        if isinstance(value, ModuleType):
            modules[name] = value.__name__
            continue
        try:
            archive.encode(value, [])
        except archive.Unsavable:
            others.append(name)
        else:
            values[name] = value
    texts = {"text": formula.text, "proxies": formula.proxies, "data": formula.data}
    texts["controls"] = formula.controls
    return {**texts, "values": values, "modules": modules, "from_caller": others}


def restore_formula(content: Content, data: ModelData) -> None:
    """Give `data` its saved formula, if it had one."""
    if not (saved := content.get("formula")):
        return
    from k3prf._input.formula import Formula  # patsy is slow to import

    scope = content["scope"]
    if absent := [name for name in saved["from_caller"] if name not in scope]:
        raise archive.Mismatch(
            f"The formula uses {listing(absent)}, which the file cannot hold. Define or "
            "import the same before load, or pass it in eval_env."
        )
    namespace = {
        **{name: importlib.import_module(m) for name, m in saved["modules"].items()},
        **{name: scope[name] for name in saved["from_caller"]},
        **saved["values"],
    }
    data.formula = Formula(
        saved["text"], saved["proxies"], saved["data"], namespace, saved.get("controls")
    )
    try:
        for frame, block in zip(
            data.formula.inputs().values(), (data.endog, data.exog), strict=False
        ):
            again = as_block(frame, block.role).values
            # Format 1 has False for some comparisons with a gap.
            again = np.where(np.isnan(again), block.values, again)
            np.testing.assert_allclose(again, block.values, 1e-9, 1e-12)
    except (ValueError, AssertionError) as error:
        raise archive.Mismatch(
            "The formula no longer gives the data that it gave when it was saved. "
            f"Check the definitions of: {listing(namespace)}."
        ) from error


def _kernel_values(kernel: Kernel, x: Array) -> Array:
    rows = x[:: max(1, len(x) // 16)]
    return kernel(rows, rows)


def kernel_content(family: Kernel, candidates: Sequence[Kernel], x: Array) -> Content:
    """Return kernels by name. Of a user's, store some values to know it again by."""
    names = {kind: name for name, kind in NAMED.items()}
    first, *rest = ([names.get(type(k)), k.parameters()] for k in (family, *candidates))
    own = {} if first[0] else {"kernel_values": _kernel_values(candidates[0], x)}
    return {"kernel": first, "candidates": rest, **own}


def saved_kernel(content: Content, name: str | None, parameters: Content) -> Kernel:
    """Return one of the kernels of `kernel_content`."""
    own = content["own_kernel"]
    return NAMED[name](**parameters) if name else replace(as_kernel(own), **parameters)


def restore_kernels(content: Content, x: Array) -> list[Kernel]:
    """Return the candidates, once a user's kernel has proved to be the same."""
    kernels = [saved_kernel(content, *entry) for entry in content["candidates"]]
    saved = content.get("kernel_values")
    if saved is not None and not np.allclose(
        _kernel_values(kernels[0], x), saved, 1e-9, 1e-12
    ):
        raise archive.Mismatch(
            "The kernel does not give the values that it gave when the results were "
            "saved. Pass the same function, with the same parameters."
        )
    return kernels
