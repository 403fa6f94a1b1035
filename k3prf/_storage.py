"""What each kind of results saves, and how it is rebuilt.

The keys and their meanings are format 1. To change them, raise `_archive.FORMAT`,
migrate older content in `load`, and add a fixture.
"""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Mapping
from os import PathLike
from types import ModuleType
from typing import Any

import numpy as np

from k3prf import _archive, kernels
from k3prf._checks import listing
from k3prf._core.direct import DirectFit
from k3prf._data import ModelData
from k3prf._inputs import Block, as_block
from k3prf.ensemble import Ensemble, EnsembleResults
from k3prf.model import K3PRF
from k3prf.results import K3PRFResults


def _data_content(data: ModelData) -> dict[str, Any]:
    blocks = {"endog": data.endog, "exog": data.exog, "proxies": data.proxies}
    return {
        "inputs": {
            k: [b.values, b.columns] for k, b in blocks.items() if b is not None
        },
        "index": data.exog.index,
        "options": {
            "horizon": data.horizon,
            "aggregate": data.aggregate,
            "missing": data.missing,
        },
    }


def _kernel_content(kernel: kernels._Kernel) -> list[Any]:
    names = {kind: name for name, kind in kernels._NAMED.items()}
    if type(kernel) not in names:
        raise ValueError(
            "A kernel of your own is code, which cannot be saved without pickle. Use a "
            "built-in kernel, or pickle the results."
        )
    return [names[type(kernel)], kernel._parameters()]


def _formula_content(formula: Any) -> dict[str, Any]:
    values, modules, others = {}, {}, []
    for name, value in formula.namespace.items():
        if isinstance(value, ModuleType):
            modules[name] = value.__name__
            continue
        try:
            _archive.encode(value, [])
        except _archive.Unsavable:
            others.append(name)
        else:
            values[name] = value
    texts = {"text": formula.text, "proxies": formula.proxies, "data": formula.data}
    return {**texts, "values": values, "modules": modules, "from_caller": others}


def save_model(results: Any, path: str | PathLike[str]) -> None:
    """Save the results of `K3PRF` or `Ensemble`."""
    model, data = results.model, results._data
    content = {"kind": "ensemble", **_data_content(data)}
    if isinstance(results, K3PRFResults):
        counts = model._counts
        content["options"] |= {
            "lags": data.lags,
            "standardize": data.scaler.scale is not None,
            "n_factors": counts[0] if len(counts) == 1 else "cv",
        }
        content |= {
            "kind": "k3prf",
            "kernel": _kernel_content(model._kernel),
            "candidates": list(map(_kernel_content, results._kernels)),
            "cv": results._cv,
            "fit": vars(results._fit),
            "formula": model._formula and _formula_content(model._formula),
        }
    _archive.write(path, content)


def _restore_model(content: dict[str, Any]) -> K3PRFResults | EnsembleResults:
    inputs = {
        role: Block(role, values, content["index"], columns)
        for role, (values, columns) in content["inputs"].items()
    }
    if content["kind"] == "ensemble":
        return Ensemble(**inputs, **content["options"]).fit()  # type: ignore[arg-type]
    kernel, *candidates = (
        kernels._NAMED[name](**parameters)
        for name, parameters in [content["kernel"], *content["candidates"]]
    )
    model = K3PRF(**inputs, kernel=kernel, **content["options"])  # type: ignore[arg-type]
    return K3PRFResults(model, DirectFit(**content["fit"]), candidates, content["cv"])


def _restore_formula(
    saved: dict[str, Any], data: ModelData, scope: Mapping[str, Any]
) -> Any:
    from k3prf.formula import Formula

    if absent := [name for name in saved["from_caller"] if name not in scope]:
        raise ValueError(
            f"The formula uses {listing(absent)}, which the file cannot hold. Define or "
            "import the same before load, or pass it in eval_env."
        )
    namespace = {
        **{name: importlib.import_module(m) for name, m in saved["modules"].items()},
        **{name: scope[name] for name in saved["from_caller"]},
        **saved["values"],
    }
    formula = Formula(saved["text"], saved["proxies"], saved["data"], namespace)
    for frame, block in zip(formula.inputs()[:2], (data.endog, data.exog), strict=True):
        again = as_block(frame, block.role).values
        same_shape = again.shape == block.values.shape
        if not same_shape or not np.allclose(again, block.values, 1e-9, 1e-12, True):
            raise ValueError(
                "The formula no longer gives the data that it gave when it was saved. "
                f"Check the definitions of: {listing(namespace)}."
            )
    return formula


def restore_model(
    content: dict[str, Any], path: Any, trusted: bool, scope: Mapping[str, Any]
) -> K3PRFResults | EnsembleResults:
    """Rebuild what `save_model` saved."""
    formula = content.get("formula")
    if formula and trusted is not True:
        raise ValueError(
            f"{path} holds a formula, which is Python code that loading would run. If "
            "you trust the file's source, pass trusted=True."
        )
    with _archive.as_damage(path), warnings.catch_warnings():
        # The user saw this when the model was made.
        warnings.filterwarnings("ignore", "Constant or empty predictors")
        results = _restore_model(content)
    if formula:
        results.model._formula = _restore_formula(formula, results._data, scope)
    return results
